"""The search with noise, in epochs that grow threefold.

In each, the usual search runs on the mean over a few fixed keys, and CMA-ES on fresh ones. What
they find is refined, and compared with the incumbent, which is the answer so far. That is refined
in turn, and then measured on keys that have decided nothing. Only that measurement is reported.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._adaptive import inner as usual
from swa_jax._adaptive.nesting import Inner, joined, nested, own_progress
from swa_jax._core.points import Box, Point, reflect
from swa_jax._core.progress import NEVER, Progress, part
from swa_jax._core.task import DONE, Batch, Phase, Schedule, Task
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose, comparable, finite_or_zero, rows, take_row
from swa_jax._models import cma
from swa_jax._noisy import averaging, epochs
from swa_jax._noisy import evolution as evolving
from swa_jax._noisy import refinement as refining
from swa_jax._noisy.averaging import Averaging
from swa_jax._noisy.blocks import Blocks
from swa_jax._noisy.epochs import BEST, EVOLUTION, INCUMBENT, MEASURE, SCREENING, SEARCH, Epoch
from swa_jax._noisy.evolution import Evolution
from swa_jax._noisy.hazards import Hazards, is_uneven
from swa_jax._noisy.refinement import Refinement
from swa_jax._search.adaptive import Adaptive
from swa_jax._search.state import window

COMPARISON = 0.3  # Of a candidate's turn.
COMPARED, MEASURED = 16, 64  # Blocks.
SCREENED = 8  # The points among which a screening picks the runner-up: the minima after the best,
ANYWHERE = 2  # and so many uniform points, which show whether the minima are only the noisiest.
EXHAUSTED = 20  # Descents without a new best minimum.
MORE_KEYS, FEWEST_POINTS = 4, 200  # A search that was fooled gets more keys, if it keeps so many.


class Search(NamedTuple):
    """It is `Outer` to the usual search."""

    epoch: Epoch
    incumbent: Array
    inner: Inner
    keys: Array  # Its seed of keys,
    samples: Array  # and their number.
    before: Array  # Its best value when the epoch began.
    mark: Array  # The run's count of samples before the present batch.
    evolution: Evolution
    averaging: Averaging
    runner_up: Array
    candidate: Array
    refinement: Refinement

    def asked(self, batch: Batch) -> Batch:
        return batch._replace(seeds=self.keys, samples=self.samples)

    def told(self, points: Point) -> Point:
        return points

    def with_inner(self, inner: Inner, points: Point | None = None) -> "Search":
        return self._replace(inner=inner)


def start(seed: Array, task: Task, starts: Point, progress: Progress, method: Adaptive) -> Search:
    """Return a new search. The starts had one key, from this seed."""
    inner, x = _inner(seed, task, starts, progress, method), progress.best.x
    epoch = epochs.before_all(random_bits.fold(seed, NEVER), Hazards.none(jnp.zeros_like(x[0])))
    evolution = evolving.start(
        random_bits.dice(random_bits.fold(seed, NEVER - 2), x.shape, x.dtype)
    )
    searching = inner, seed, jnp.int32(1), jnp.full_like(x[0], jnp.nan)
    drifting = evolution, averaging.start(x, task.box.around(x))
    return Search(epoch, x, *searching, jnp.int32(0), *drifting, x, x, refining.start(x, task))


def _inner(seed: Array, task: Task, starts: Point, progress: Progress, method: Adaptive) -> Inner:
    own = own_progress(starts, 0, NEVER, progress)
    return Inner(usual.start(random_bits.fold(seed, NEVER - 1), task, method, starts, own), own)


class Rounds(NamedTuple):
    """The phases of the search."""

    task: Task
    method: Adaptive

    def schedule(self) -> Schedule:
        def drifting(search: Search, progress: Progress) -> Array:
            return evolving.generations_left(search.evolution, search.epoch, progress.spent) > 0

        def over(search: Search, progress: Progress) -> Array:
            last = search.epoch.ends[MEASURE] == progress.max_evals
            return last | progress.reached | progress.stalled

        evolution = {"generation": drifting, "screening": None}
        refine = {
            "step": lambda search, progress: refining.going(search.refinement, progress.spent),
            "level": lambda search, _: search.refinement.level < len(refining.LEVELS),
            "comparison": None,
        }
        onward = {"measure": lambda search, _: search.epoch.turn == MEASURE, "level": None}
        own = {
            "screening": Phase(
                self.tell_screening, {"level": None}, self.ask_screening, SCREENED**2
            ),
            "generation": Phase(self.tell_evolution, evolution, self.ask_evolution, cma.SIZE),
            "level": Phase(self.tell_level, refine, self.ask_level, refining.MANY),
            "step": Phase(self.tell_step, refine, self.ask_step, refining.FEW),
            "comparison": Phase(self.tell_comparison, onward, self.ask_comparison, 3 * COMPARED),
            "measure": Phase(self.report, {DONE: over, "epoch": None}, self.measure, MEASURED),
        }
        phases = joined(
            {"epoch": Phase(self.begin_epoch, {"plan": None}, stage=1)},
            nested(lambda _: usual.Rounds(*self).phases(), {DONE: "searched"}),
            {name: each._replace(stage=1, shares="samples") for name, each in own.items()},
            {"searched": Phase(lambda *both: both, evolution, stage=1)},
        )
        return Schedule(phases, {"epoch": None})

    def begin_epoch(self, search: Search, progress: Progress) -> tuple[Search, Progress]:
        """Let the inner search go on if it still gains, and else begin it anew on other keys."""
        last, epoch = search.epoch, epochs.following(search.epoch, progress)
        allowance, keys = epoch.ends[SEARCH] - progress.spent, random_bits.fold(epoch.seed, 2)
        more = jnp.minimum(search.samples * MORE_KEYS, allowance // FEWEST_POINTS)
        inner, own = search.inner
        stale = last.fooled | (comparable(own.best.merit) >= search.before)
        # A search that has run out of minima has no better use for its samples.
        spare = (inner.failures > EXHAUSTED) & ~jnp.isfinite(inner.minima.fun[-1])
        spare &= stale & (progress.error != 0)
        samples = jnp.maximum(jnp.where(last.fooled | spare, more, 0), search.samples)
        anew = _inner(keys, self.task, _unevaluated(progress.best), progress, self.method)
        search = choose(stale, search._replace(inner=anew, keys=keys, samples=samples), search)
        inner, own = search.inner
        own = own._replace(max_evals=own.spent + allowance // samples)
        box = self._box(search)
        centre, afresh = box.to_unit(search.incumbent), averaging.start(search.incumbent, box)
        return search._replace(
            epoch=epoch,
            inner=Inner(inner, own),
            before=comparable(own.best.merit),
            evolution=evolving.renewed(search.evolution, last.strayed, centre, self.task.eps),
            averaging=choose(last.averages & ~last.strayed, search.averaging, afresh),
        ), progress

    def ask_evolution(self, search: Search, progress: Progress) -> tuple[Search, Batch]:
        search = _on_fresh_keys(search, progress)
        epoch, box = search.epoch, self._box(search)
        ranked = evolving.ask(search.evolution, epoch, box)
        averaged = averaging.ask(search.averaging, epoch.seed, ranked.samples, box)
        assert ranked.seeds is not None
        x, seeds = choose(
            epoch.averages, (averaged.x, averaged.seeds), (ranked.x, ranked.seeds[None])
        )
        return search, ranked._replace(x=x, seeds=seeds)

    def tell_evolution(
        self, search: Search, progress: Progress, points: Point
    ) -> tuple[Search, Progress]:
        epoch, task = search.epoch, self.task.within(self._box(search))
        evolution = evolving.tell(search.evolution, epoch, progress.spent, points, task)
        given = evolving.samples(search.evolution, epoch), epoch.hazards, epoch.size(EVOLUTION)
        averaged = averaging.tell(search.averaging, points, *given, task)
        hazards = epoch.hazards._replace(hidden=averaged.gradients_are_biased)
        by_means = search._replace(averaging=averaged, epoch=epoch._replace(hazards=hazards))
        return choose(epoch.averages, by_means, search._replace(evolution=evolution)), progress

    def ask_screening(self, search: Search, progress: Progress) -> tuple[Search, Batch]:
        search = _on_fresh_keys(
            search._replace(epoch=search.epoch._replace(turn=SCREENING)), progress
        )
        table = search.inner.search.minima.archive()
        later, shape = slice(1, 1 + SCREENED - ANYWHERE), (ANYWHERE, self.task.size)
        known, dice = jnp.isfinite(table.fun[later]), random_bits.fold(search.epoch.seed, 3)
        anywhere = self._box(search).from_unit(random_bits.dice(dice, shape, table.x.dtype))
        x = jnp.vstack([choose(known, table.x[later], search.incumbent[None]), anywhere])
        wanted = jnp.pad(known, (0, ANYWHERE), constant_values=True)
        return search, self._screened(search).at(x, wanted)

    def _screened(self, search: Search) -> Blocks:
        minima = jnp.clip(search.inner.search.minima.filled - 1, 0, SCREENED - ANYWHERE)
        return self._blocks(search, minima + ANYWHERE, SCREENED)

    def tell_screening(
        self, search: Search, progress: Progress, points: Point
    ) -> tuple[Search, Progress]:
        blocks, fun = self._screened(search), points.fun.reshape(SCREENED, SCREENED)
        means, errors = (comparable(jax.vmap(each)(fun)) for each in (blocks.mean, blocks.error))
        lowest, quietest = jnp.argmin(means), jnp.argmin(errors)
        lucky = is_uneven(blocks, fun[lowest], fun[quietest])
        winner = take_row(points.x[::SCREENED], jnp.where(lucky, quietest, lowest))
        return self._next_turn(search._replace(runner_up=winner), BEST), progress

    def _next_turn(self, search: Search, turn: Any) -> Search:
        centre = self._box(search).from_unit(reflect(search.evolution.centre))
        centre = jnp.where(search.epoch.averages, search.averaging.average, centre)
        candidates = jnp.stack(
            [search.inner.progress.best.x, search.runner_up, centre, search.incumbent]
        )
        x = self.task.rounded(take_row(candidates, jnp.asarray(turn - BEST)))
        epoch, refinement = search.epoch._replace(turn=turn), refining.turn_to(search.refinement, x)
        return search._replace(epoch=epoch, candidate=x, refinement=refinement)

    def ask_level(self, search: Search, progress: Progress) -> tuple[Search, Batch]:
        epoch = (search := _on_fresh_keys(search, progress)).epoch
        end = epoch.ends[epoch.turn] - part(epoch.size(epoch.turn), COMPARISON)
        left = jnp.maximum(end - progress.spent, 0)
        refinement, batch = refining.ask_level(search.refinement, epoch.seed, progress.spent, left)
        return search._replace(refinement=refinement), batch

    def tell_level(
        self, search: Search, progress: Progress, points: Point
    ) -> tuple[Search, Progress]:
        refinement = refining.tell_level(search.refinement, points, *self._near(search))
        epoch = search.epoch
        hazards = epoch.hazards.after(refinement.blocks, points, self.task.eps)
        epoch = choose(epoch.turn == INCUMBENT, epoch._replace(hazards=hazards), epoch)
        return search._replace(refinement=refinement, epoch=epoch), progress

    def ask_step(self, search: Search, progress: Progress) -> tuple[Search, Batch]:
        return search, refining.ask_step(search.refinement)

    def tell_step(
        self, search: Search, progress: Progress, points: Point
    ) -> tuple[Search, Progress]:
        refinement = refining.tell_step(search.refinement, points, *self._near(search))
        return search._replace(refinement=refinement), progress

    def _near(self, search: Search) -> tuple[Progress, Task]:
        x = search.candidate
        return search.inner.progress, self.task.within(self.task.reals(x).around(x))

    def _blocks(self, search: Search, points: Any, size: int) -> Blocks:
        """Return what is left of the turn, shared among so many points."""
        epoch = search.epoch
        return Blocks.of(epoch.seed, (epoch.ends[epoch.turn] - search.mark) // points, size)

    def ask_comparison(self, search: Search, progress: Progress) -> tuple[Search, Batch]:
        search = _on_fresh_keys(search, progress)
        x = jnp.stack([search.candidate, search.refinement.descent.x, search.incumbent])
        wanted = (jnp.arange(3) < 2) | (search.epoch.turn != INCUMBENT)
        return search, self._blocks(search, 3, COMPARED).at(x, wanted)

    def tell_comparison(
        self, search: Search, progress: Progress, points: Point
    ) -> tuple[Search, Progress]:
        each = (rows(points, slice(i * COMPARED, (i + 1) * COMPARED)) for i in range(3))
        epoch, incumbent = epochs.compare(search.epoch, self._blocks(search, 3, COMPARED), *each)
        search = search._replace(epoch=epoch, incumbent=incumbent)
        return self._next_turn(search, epoch.turn + 1), progress

    def measure(self, search: Search, progress: Progress) -> tuple[Search, Batch]:
        search = _on_fresh_keys(search, progress)
        return search, self._blocks(search, 1, MEASURED).at(search.incumbent[None])

    def report(self, search: Search, progress: Progress, points: Point) -> tuple[Search, Progress]:
        blocks = self._blocks(search, 1, MEASURED)
        hazards = search.epoch.hazards.after(blocks, points, self.task.eps)
        search = search._replace(epoch=search.epoch._replace(hazards=hazards))
        error = hazards.widened(blocks.error(points.fun), blocks)
        samples = progress.spent - search.mark
        progress = choose(
            samples > 0, progress._replace(best=blocks.pooled(points), error=error), progress
        )
        scatter = finite_or_zero(error * jnp.sqrt(samples.astype(error.dtype)))
        search = search._replace(evolution=search.evolution._replace(scatter=scatter))
        return search, progress.reviewed(search.epoch.gained, jnp.int32(0))

    def _box(self, search: Search) -> Box:
        return window(self.task, search.inner.search.memory.reach)


def _on_fresh_keys(search: Search, progress: Progress) -> Search:
    epoch = search.epoch._replace(seed=random_bits.fold(search.epoch.seed, 0))
    return search._replace(epoch=epoch, mark=progress.spent)


def _unevaluated(point: Point) -> Point:
    """Return the point without its values, as a batch of one."""
    blank = jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), point)._replace(x=point.x)
    if (limits := blank.constraints) is not None:
        blank = blank._replace(
            constraints=limits._replace(excess=jnp.full_like(point.fun, jnp.inf))
        )
    return rows(blank, None)
