"""`Adaptive` with noise, in epochs that grow threefold.

In each, the usual search runs on the mean over a few fixed keys, and CMA-ES on fresh ones. What
they find is refined, and compared with the incumbent, which is the answer so far. That is refined
in turn, and then measured on keys that have decided nothing. Only that measurement is reported.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.minima import Minima
from swa_jax._core.points import Point, unevaluated
from swa_jax._core.progress import NEVER, Progress
from swa_jax._core.task import Batch, Task
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose, comparable, rows
from swa_jax._noisy import averaging, epochs, evolution, stages
from swa_jax._noisy.blocks import sampled
from swa_jax._noisy.stages import MEASURE, SEARCH, STARTS, Course, Stages
from swa_jax._search import embedded
from swa_jax._search.around import AroundAdaptive
from swa_jax._search.embedded import Embedded
from swa_jax._search.findings import Findings, Found
from swa_jax._search.gathering import Gathering
from swa_jax._search.protocol import Search, Ticked
from swa_jax._search.state import Offer, window
from swa_jax._xla.control import when

# A batch has about so many numbers. More rows take a stage in fewer ticks, but most of them are
# idle during the usual search.
NUMBERS, FEWEST_ROWS = 2**11, 8
EXHAUSTED = 20  # Descents without a new best minimum.
MORE_KEYS, FEWEST_POINTS = 4, 200  # A search that was fooled gets more keys, if it keeps so many.


class Usual(NamedTuple):
    """The usual search, on the mean over fixed keys."""

    search: Embedded
    seed: Array  # Of those keys,
    samples: Array  # and their number.
    before: Array  # Its best value when the epoch began.


class Core(NamedTuple):
    usual: Usual
    course: Course


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ForNoise(AroundAdaptive):
    def points_at_once(self, task: Task) -> int:
        return max(
            self.preset.streams, min(max(NUMBERS // task.size, FEWEST_ROWS), stages.MOST_POINTS)
        )

    def num_starts(self, task: Task) -> int:
        return 1

    def draw_starts(self, task: Task, u: Array, seed: Array) -> Array:
        return self.inner.draw_starts(task, u, seed)

    def footprint(self, task: Task, m: int, rows: int) -> int:
        # The refinement is one more descent, and a stage's points have their constraints.
        points = (6 + task.kinds.total) * stages.MOST_POINTS * task.size
        return 2 * self.inner.footprint(task, m, rows) + points

    def init(self, seed: Array, task: Task, starts: Point, progress: Progress) -> Search:
        inner, offers, log = embedded.begin(
            random_bits.fold(seed, NEVER - 1), task, self.preset, starts, progress
        )
        one, size = jnp.int32(1), max(len(starts.x), stages.MOST_POINTS)
        gathering = Gathering.of(sampled(starts.x, seed, one), rows(starts, 0), size)
        usual = Usual(inner, seed, one, before=jnp.full((), jnp.nan, starts.x.dtype))
        core = Core(usual, Course.begin(seed, task, gathering))
        return Search(self._batch(task, progress, core), core, offers, log)

    def _batch(self, task: Task, progress: Progress, core: Core) -> Batch:
        (usual, course), size = core, self.points_at_once(task)
        own, is_searching = usual.search.batch, course.stage == SEARCH
        searched = sampled(own.x, usual.seed, usual.samples)._replace(wanted=own.wanted)
        gathered = course.gathering.batch(size).within(progress.remaining)
        batch = choose(is_searching, searched.padded(size), gathered)
        return batch._replace(sloped=own.sloped | ~is_searching) if self.hosted else batch

    def tick(
        self, task: Task, progress: Progress, core: Core, points: Point, wanted: Array, offer: Offer
    ) -> Ticked:
        usual, course = core
        is_searching = course.stage == SEARCH
        inner, entry = usual.search.ticked(
            is_searching & wanted.any(), task, self.preset, points, offer
        )
        course = course._replace(gathering=course.gathering.told(points, wanted & ~is_searching))
        # Until a mean has been measured, the best start stands for it.
        is_start = (course.stage == STARTS) & (usual.before != -jnp.inf)
        progress = choose(is_start, progress.enter(points), progress)
        core = Core(usual._replace(search=inner), course)
        return Ticked(progress, core, self._batch(task, progress, core), entry)

    def review(self, task: Task, progress: Progress, search: Search) -> tuple[Progress, Search]:
        usual, course = search.core
        inner, offers = when(
            course.stage == SEARCH,
            lambda old: old[0].reviewed(task, self.preset, old[1], search.log),
            (usual.search, search.offers),
        )
        has_ended = ~course.is_waiting(progress)
        progress, course = when(
            has_ended & (course.stage == MEASURE),
            lambda old: stages.measured(task, *old),
            (progress, course),
        )
        (usual, course), offers = when(
            has_ended & (course.stage == STARTS),
            lambda old: self._next_epoch(task, progress, *old),
            (Core(usual._replace(search=inner), course), offers),
        )
        core = Core(usual, Stages(task, progress, usual.search).advanced(course))
        return progress, Search(
            self._batch(task, progress, core), core, offers, search.log.emptied()
        )

    def _next_epoch(
        self, task: Task, progress: Progress, core: Core, offers: Offer
    ) -> tuple[Core, Offer]:
        """Let the usual search go on if it still gains, and else begin it anew on other keys."""
        usual, course = core
        last, epoch = course.epoch, epochs.following(course.epoch, progress)
        allowance, seed = (
            epoch.ends[epochs.SEARCH] - progress.spent,
            random_bits.fold(epoch.seed, 2),
        )
        stale = last.fooled | (comparable(usual.search.progress.best.merit) >= usual.before)
        # A search that has run out of minima has no better use for its samples.
        spare = (usual.search.failures > EXHAUSTED) & jnp.isinf(usual.search.memory.minima.fun[-1])
        spare &= stale & (progress.error != 0)
        more = jnp.minimum(usual.samples * MORE_KEYS, allowance // FEWEST_POINTS)
        samples = jnp.maximum(jnp.where(last.fooled | spare, more, 0), usual.samples)

        start = rows(unevaluated(progress.best), None)
        anew, first, _ = embedded.begin(
            random_bits.fold(seed, NEVER - 1), task, self.preset, start, progress
        )
        anew = anew.with_queue_like(usual.search)
        usual, offers = choose(
            stale, (Usual(anew, seed, samples, usual.before), first), (usual, offers)
        )
        inner = usual.search.with_budget(allowance // samples)
        usual = usual._replace(search=inner, before=comparable(inner.progress.best.merit))

        x, box = progress.best.x, window(task, inner.memory.reach)
        course = course._replace(
            stage=jnp.int32(SEARCH),
            epoch=epoch,
            incumbent=x,
            evolution=evolution.renewed(course.evolution, last.strayed, box.to_unit(x), task.eps),
            averaging=choose(
                last.averages & ~last.strayed, course.averaging, averaging.start(x, box)
            ),
        )
        return Core(usual, course), offers

    def finish(self, search: Search, task: Task, progress: Progress) -> Found:
        best = progress.best  # No other point has an honest value.
        table = Minima.empty(best.x).led_by(best.x, comparable(best.value), task.box)
        return Found.with_archive(task, progress, table.archive())

    def findings(self, search: Search) -> Findings:
        return Findings()

    def with_findings(
        self, search: Search, task: Task, progress: Progress, found: Findings
    ) -> Search:
        """Return a search that goes on from the stored best point.

        The usual search then begins anew from the best point.
        """
        usual = search.core.usual
        usual = usual._replace(before=jnp.full_like(usual.before, -jnp.inf))
        return search._replace(core=search.core._replace(usual=usual))
