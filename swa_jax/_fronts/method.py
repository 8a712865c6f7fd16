"""`Adaptive` for several objectives: find the basins, fill the front, and polish the rows.

A round goes either to the search for one objective on a weighted sum, which is an anchor, or to
streams of minimax descents, whose jobs each carry a weight vector. The review keeps the archive.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import Batch, Task
from swa_jax._descent import subproblem
from swa_jax._fronts import anchors, jobs, pareto
from swa_jax._fronts.anchors import Candidates, Log
from swa_jax._fronts.plans import JOBS_PER_STREAM, Planner
from swa_jax._fronts.review import review
from swa_jax._fronts.rows import Front
from swa_jax._fronts.state import ANCHOR, JOBS, STARTS, Core, best_rows
from swa_jax._linalg.arrays import choose, rows
from swa_jax._search.around import AroundAdaptive
from swa_jax._search.findings import Findings, Found
from swa_jax._search.gathering import Gathering
from swa_jax._search.protocol import Search, Ticked
from swa_jax._search.state import Offer
from swa_jax._xla.control import when

NUM_STARTS = 8  # Enough to gauge the units of the objectives.
DEFAULT_STREAMS = 8  # They share the cost of a tick, and the end of the run cuts few jobs short.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ForFronts(AroundAdaptive):
    def points_at_once(self, task: Task) -> int:
        """Return the number of streams for jobs. An anchor has no more than that."""
        return self.inner.num_streams or DEFAULT_STREAMS

    def num_starts(self, task: Task) -> int:
        return NUM_STARTS

    def draw_starts(self, task: Task, u: Array, seed: Array) -> Array:
        """Return the starts. In a very wide box, only the first half are spread over all of it."""
        box, half = task.box, len(u) // 2
        return jnp.vstack([box.from_unit(u[:half]), box.around(box.least).from_unit(u[half:])])

    def footprint(self, task: Task, m: int, rows: int) -> int:
        n, streams, count = task.size, self.points_at_once(task), task.kinds.total
        numbers = self.inner.footprint(task, m, rows) + (50 + 30 * streams + 10 * streams * m) * n
        if not task.is_plain:  # Jacobians, of a batch and of the streams, and whole matrices.
            numbers += (60 + 6 * streams) * count * n + 5 * min(count, n) * count
            numbers += (20 + 3 * streams) * n**2 * subproblem.is_dense(n, count)
        planned = JOBS_PER_STREAM * streams
        return numbers + pareto.numbers(rows, n) + planned * (7 * n + 4 * planned)

    def init(self, seed: Array, task: Task, starts: Point, progress: Progress) -> Search:
        x, streams, first = starts.x[0], self.points_at_once(task), rows(starts, slice(1))
        front, zero = Front.empty(task, x, streams, JOBS_PER_STREAM * streams), jnp.int32(0)
        # The first review begins the anchor, so until then only its shapes matter.
        given = seed, task, progress, first, front.scale, zero, zero
        shapes = jax.eval_shape(lambda a, b, *rest: anchors.start(a, b, self.preset, *rest), *given)
        anchor, offers, entries = jax.tree.map(jnp.zeros_like, shapes)
        blank, places = rows(Candidates.of(first, task.box), 0), entries.ended.shape
        log = Log(entries, jax.tree.map(lambda a: jnp.zeros((*places, *a.shape), a.dtype), blank))
        request = Batch(starts.x, jnp.ones(len(starts.x), bool))
        core = Core(
            stage=jnp.int32(STARTS),
            seed=seed,
            starts=Gathering.of(request, rows(starts, 0), len(starts.x)),
            anchor=anchor._replace(best=first),
            front=front,
            slopes=jnp.zeros_like(front.kept.fun),
            units=jnp.zeros_like(front.scale),
            placing=jnp.zeros(len(x), bool),
            level=front.level,
            planner=Planner.init(front),
        )
        batch = core.starts.batch(streams)._replace(
            sloped=jnp.ones((), bool) if self.hosted else None
        )
        return Search(batch, core, offers, log)

    def _batch(self, task: Task, progress: Progress, core: Core, of_streams: Batch) -> Batch:
        size, own, stage = len(of_streams.x), core.anchor.inner.batch, core.stage
        batch = choose(stage == ANCHOR, own._replace(sloped=None).padded(size), of_streams)
        batch = choose(stage == STARTS, core.starts.batch(size).within(progress.remaining), batch)
        batch = batch._replace(x=task.rounded(batch.x))
        return batch._replace(sloped=own.sloped | (stage != ANCHOR)) if self.hosted else batch

    def tick(
        self, task: Task, progress: Progress, core: Core, points: Point, wanted: Array, offer: Offer
    ) -> Ticked:
        progress, stage = progress.enter(points), jnp.where(wanted.any(), core.stage, -1)

        def of_streams(old: tuple[jobs.Work, Batch]) -> tuple[jobs.Work, Batch]:
            return jobs.ask(jobs.tell(old[0], points, task, progress, core.survey()), progress)

        work, batch = when(
            stage == JOBS, of_streams, (core.front.work, Batch(points.x, jnp.zeros_like(wanted)))
        )
        anchor, entry = core.anchor.ticked(stage == ANCHOR, task, self.preset, points, offer)
        starts = when(stage == STARTS, lambda old: old.told(points, wanted), core.starts)
        core = core._replace(front=core.front._replace(work=work), anchor=anchor, starts=starts)
        seen = Candidates.of(
            rows(points, slice(self.preset.streams)), jobs.window(task.box, progress)
        )
        return Ticked(progress, core, self._batch(task, progress, core, batch), Log(entry, seen))

    def review(self, task: Task, progress: Progress, search: Search) -> tuple[Progress, Search]:
        """Review the round, if that is due.

        An anchor is reviewed after each round, and all else once it wants no more points.
        """

        def reviewed(_: tuple[Progress, Search]) -> tuple[Progress, Search]:
            given = search.core, search.offers, search.log
            new, core, offers = review(task, self.preset, progress, *given)
            work, batch = jobs.ask(core.front.work, new)
            core = core._replace(front=core.front._replace(work=work))
            return new, Search(self._batch(task, new, core, batch), core, offers)

        is_due = (search.core.stage == ANCHOR) | ~search.batch.wanted.any()
        after, new = when(
            is_due & ~search.core.front.is_polished, reviewed, (progress, search._replace(log=None))
        )
        return after, new._replace(log=jax.tree.map(jnp.zeros_like, search.log))

    def finish(self, search: Search, task: Task, progress: Progress) -> Found:
        front = search.core.front
        held = best_rows(search.core, task, progress, evenly=False)
        return choose(front.is_polished, front.rows, held).found(front.kept)

    def findings(self, search: Search) -> Findings:
        return search.core.front.findings()._replace(least_violation=search.core.anchor.best)

    def with_findings(
        self, search: Search, task: Task, progress: Progress, found: Findings
    ) -> Search:
        core = search.core
        front = core.front.with_findings(found, done=~search.batch.wanted.any())
        anchor = core.anchor._replace(best=found.least_violation)
        return search._replace(core=core._replace(front=front, anchor=anchor, level=front.level))

    def with_points(self, search: Search, points: Point) -> Search:
        seen = Candidates(points.x, points.value, points.violation, jnp.zeros_like(points.fun))
        return search._replace(core=search.core.offered(seen))
