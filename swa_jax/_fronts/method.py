"""`Adaptive` for several objectives: find the basins, fill the front, and polish the rows.

A round goes either to the search for one objective on a weighted sum, which is an anchor, or to
lanes of minimax descents, whose jobs each carry a weight vector. The review keeps the archive.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box, Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import Batch, Task
from swa_jax._descent import subproblem
from swa_jax._fronts import anchors, jobs, pareto, spread
from swa_jax._fronts import rows as settling
from swa_jax._fronts.anchors import Anchor
from swa_jax._fronts.jobs import FILL, Survey
from swa_jax._fronts.plans import JOBS_PER_LANE, Planner
from swa_jax._fronts.rows import Front, Rows
from swa_jax._fronts.tchebycheff import best_for_each
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose, finite_or_zero, peak, rows
from swa_jax._search.around import AroundAdaptive
from swa_jax._search.findings import Findings, Found
from swa_jax._search.gathering import Gathering
from swa_jax._search.protocol import Search, Ticked
from swa_jax._search.state import Entry, Offer
from swa_jax._xla.control import when

STARTS, ANCHOR, LANES = range(3)  # What a round is for.

NUM_STARTS = 8  # Enough to gauge the units of the objectives.
DEFAULT_LANES = 8


class Core(NamedTuple):
    stage: Array
    seed: Array
    starts: Gathering
    anchor: Anchor
    front: Front
    slopes: Array  # At each kept point, the steepest of each objective per width; 0 if unknown.
    units: Array  # A typical change in each objective across the box; 0 while none is known.
    placing: Array  # A mask of the variables that only move a point along the front.
    level: Array  # That of the front, as of the last review.
    planner: Planner

    def survey(self) -> Survey:
        """Return what jobs may know of the front. Final jobs start on it, whatever is archived."""
        front = self.front

        def depth(fun: Array) -> Array:
            depth = pareto.depth(front.kept, fun, front.scale, self.level)
            return jnp.where(front.work.purpose == FILL, depth, 0)

        return Survey(depth, self.placing)

    def offered(self, x: Array, fun: Array, violation: Array | None, slopes: Array) -> "Core":
        """Return it with those of these points in its archive that nothing dominates."""
        slopes = jnp.vstack([self.slopes, slopes])
        kept, slopes = pareto.offer_strictly(self.front.kept, x, fun, violation, self.units, slopes)
        sizes = _or_size(self.units, pareto.extent(kept.fun, kept.valid)[0])
        front = self.front._replace(kept=kept, scale=pareto.scale(kept, sizes, slopes))
        return self._replace(front=front, slopes=slopes, level=front.level)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ForFronts(AroundAdaptive):
    def points_at_once(self, task: Task) -> int:
        """Return the number of lanes, which is no less than that of the anchor's streams."""
        return self.inner.num_streams or DEFAULT_LANES

    def num_starts(self, task: Task) -> int:
        return NUM_STARTS

    def draw_starts(self, task: Task, u: Array, seed: Array) -> Array:
        """In a very wide box, only the first half are spread over all of it."""
        box, half = task.box, len(u) // 2
        return jnp.vstack([box.from_unit(u[:half]), box.around(box.least).from_unit(u[half:])])

    def footprint(self, task: Task, m: int, rows: int) -> int:
        n, lanes, count = task.size, self.points_at_once(task), task.kinds.total
        numbers = self.inner.footprint(task, m, rows) + (50 + 30 * lanes + 10 * lanes * m) * n
        if not task.is_plain:  # Jacobians, of a batch and of the lanes, and whole matrices.
            numbers += (60 + 6 * lanes) * count * n + 5 * min(count, n) * count
            numbers += (20 + 3 * lanes) * n**2 * subproblem.is_dense(n, count)
        planned = JOBS_PER_LANE * lanes
        return numbers + pareto.numbers(rows, n) + planned * (5 * n + 4 * planned)

    def init(self, seed: Array, task: Task, starts: Point, progress: Progress) -> Search:
        x, lanes, first = starts.x[0], self.points_at_once(task), rows(starts, slice(1))
        front, zero = Front.empty(task, x, lanes, JOBS_PER_LANE * lanes), jnp.int32(0)
        # The first review begins the anchor, so until then only its shapes matter.
        given = seed, task, progress, first, front.scale, zero, zero
        shapes = jax.eval_shape(lambda a, b, *rest: anchors.start(a, b, self.preset, *rest), *given)
        anchor, offers, log = jax.tree.map(jnp.zeros_like, shapes)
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
        batch = core.starts.batch(lanes)._replace(
            sloped=jnp.ones((), bool) if self.hosted else None
        )
        return Search(batch, core, offers, log)

    def _batch(self, task: Task, progress: Progress, core: Core, of_lanes: Batch) -> Batch:
        size, own, stage = len(of_lanes.x), core.anchor.inner.batch, core.stage
        batch = choose(stage == ANCHOR, own._replace(sloped=None).padded(size), of_lanes)
        batch = choose(stage == STARTS, core.starts.batch(size).within(progress.remaining), batch)
        batch = batch._replace(x=task.rounded(batch.x))
        return batch._replace(sloped=own.sloped | (stage != ANCHOR)) if self.hosted else batch

    def tick(
        self, task: Task, progress: Progress, core: Core, points: Point, wanted: Array, offer: Offer
    ) -> Ticked:
        progress, stage = progress.enter(points), jnp.where(wanted.any(), core.stage, -1)

        def of_lanes(old: tuple[jobs.Work, Batch]) -> tuple[jobs.Work, Batch]:
            return jobs.ask(jobs.tell(old[0], points, task, progress, core.survey()), progress)

        work, batch = when(
            stage == LANES, of_lanes, (core.front.work, Batch(points.x, jnp.zeros_like(wanted)))
        )
        anchor, entry = core.anchor.ticked(stage == ANCHOR, task, self.preset, points, offer)
        starts = when(stage == STARTS, lambda old: old.told(points, wanted), core.starts)
        core = core._replace(front=core.front._replace(work=work), anchor=anchor, starts=starts)
        return Ticked(progress, core, self._batch(task, progress, core, batch), entry)

    def review(self, task: Task, progress: Progress, search: Search) -> tuple[Progress, Search]:
        """An anchor is reviewed after each round, and all else once it wants no more points."""

        def work(old: tuple[Progress, Search]) -> tuple[Progress, Search]:
            progress, core, offers = self._reviewed(
                task, old[0], search.core, search.offers, search.log
            )
            work, batch = jobs.ask(core.front.work, progress)
            core = core._replace(front=core.front._replace(work=work))
            return progress, Search(self._batch(task, progress, core, batch), core, offers)

        is_due = (search.core.stage == ANCHOR) | ~search.batch.wanted.any()
        progress, new = when(
            is_due & ~search.core.front.is_polished, work, (progress, search._replace(log=None))
        )
        return progress, new._replace(log=search.log.emptied())

    def _reviewed(
        self, task: Task, progress: Progress, core: Core, offers: Offer, log: Entry
    ) -> tuple[Progress, Core, Offer]:
        was, fills = core.stage, core.front.work.purpose == FILL
        core = when(was == STARTS, lambda old: _gauged(task, old), core)
        anchor = core.anchor
        inner, offers = when(
            was == ANCHOR,
            lambda old: old[0].reviewed(anchor.task(task), self.preset, old[1], log),
            (anchor.inner, offers),
        )
        anchor, is_over = anchors.reviewed(anchor._replace(inner=inner), task, progress)
        has_news = fills & ((was != ANCHOR) | (anchor.improved == inner.progress.spent) | is_over)
        core = core._replace(anchor=anchor)
        core, gained = when(
            has_news, lambda old: _archived(task, progress, old[0]), (core, was != LANES)
        )
        # An anchor has its own patience, so the run's begins anew.
        reserve = settling.reserve(progress, len(core.front.rows.x), task.spread)
        progress = choose(fills, progress.reviewed(gained | (was != LANES), reserve), progress)

        first = progress.share(anchors.ALL) - progress.spent
        budget = jnp.where(was == STARTS, first, anchors.next_budget(anchor, task, progress))
        begins = (budget > 1) & ((was == STARTS) | ((was == ANCHOR) & is_over))
        core, offers = when(
            begins, lambda old: self._next_anchor(task, progress, old[0], budget), (core, offers)
        )
        stage = jnp.where(begins | ((was == ANCHOR) & ~is_over), ANCHOR, jnp.int32(LANES))

        allowance = jnp.minimum(
            progress.remaining - reserve, JOBS_PER_LANE * self.points_at_once(task)
        )
        plans_more = fills & (stage == LANES) & (allowance >= self.points_at_once(task))
        core = when(plans_more, lambda old: _planned(task, progress, old, allowance), core)

        def polishing(front: Front) -> Front:
            return settling.begin_polish(front, _rows(core, task, progress, task.spread), progress)

        front = when(fills & (stage == LANES) & ~plans_more, polishing, core.front)
        front = settling.reviewed(front, task, progress, movable=task.spread)
        return progress, core._replace(stage=stage, front=front), offers

    def _next_anchor(
        self, task: Task, progress: Progress, core: Core, budget: Array
    ) -> tuple[Core, Offer]:
        """The first one keeps to the section that the starts have shown."""
        old, is_first = core.anchor, core.stage == STARTS
        turn, seed = jnp.where(is_first, 0, old.turn + 1), random_bits.fold(core.seed, 10)
        weights = anchors.favouring(turn, _or_size(core.units, old.best.fun[0]))
        within = task.within(choose(is_first, task.box.with_sides(*old.box), task.box))
        anchor, offers, _ = anchors.start(
            seed, within, self.preset, progress, old.best, weights, turn, budget
        )
        return core._replace(anchor=anchor, seed=seed), offers

    def finish(self, search: Search, task: Task, progress: Progress) -> Found:
        front = search.core.front
        held = _rows(search.core, task, progress, evenly=False)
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
        unknown = jnp.zeros_like(points.fun)
        return search._replace(
            core=search.core.offered(points.x, points.value, points.violation, unknown)
        )


def _gauged(task: Task, core: Core) -> Core:
    """Return it with what the starts show: the units, and where the first anchor is to search."""
    starts = core.starts.points
    units, sound = anchors.gauge(starts, task.box)
    starts = starts._replace(fun=choose(sound, starts.fun, jnp.nan))
    first, section, placing = anchors.cross_section(starts, task.box, units > 0)
    anchor = core.anchor._replace(best=first, box=Box(*section))
    return core._replace(
        starts=core.starts._replace(points=starts), anchor=anchor, units=units, placing=placing
    )


def _archived(task: Task, progress: Progress, core: Core) -> tuple[Core, Array]:
    """Offer the archive what this round has found. Also return whether that extends the front."""
    stage, front, best, starts = core.stage, core.front, core.anchor.best, core.starts.points
    # The starts may have shown a penalty alone, or another window of the box.
    stale = (core.units == 0) | jnp.isfinite(task.box.reach(task.box.least)).any()
    seen = jnp.where(stale & (stage == ANCHOR), anchors.gauge(best, task.box)[0], 0)
    core = core._replace(units=jnp.maximum(core.units, seen))

    lanes = len(front.work.lanes.slot)
    out = rows(front.work.outcomes, slice(lanes + JOBS_PER_LANE * lanes))
    slopes = peak(jobs.window(task.box, progress).slope(best.grad))
    sources = [
        (
            starts.x,
            jnp.where(stage == STARTS, starts.value, jnp.nan),
            starts.violation,
            0 * finite_or_zero(starts.fun),
        ),
        (best.x, jnp.where(stage == ANCHOR, best.value, jnp.nan), best.violation, slopes),
        (
            out.x,
            choose(out.ended & (stage == LANES), out.fun, jnp.nan),
            out.limits and out.limits.violation,
            out.slopes,
        ),
    ]
    x, fun, violation, slopes = jax.tree.map(lambda *each: jnp.concatenate(each), *sources)
    advances = pareto.advances(front.kept, fun, front.scale)
    planner = choose(
        stage == LANES,
        core.planner.after(front, progress, out, advances[-len(out.x) :]),
        core.planner,
    )
    gained = advances.max() > pareto.least_gain(*front.rows.fun.shape)
    return core._replace(planner=planner).offered(x, fun, violation, slopes), gained


def _planned(task: Task, progress: Progress, core: Core, allowance: Array) -> Core:
    """Return it with a new queue for the lanes, which may spend so many points on that."""
    front, seed, box = core.front, random_bits.fold(core.seed, 1), jobs.window(task.box, progress)
    queue = core.planner.plan(seed, front, progress, core.placing, box)
    work = jobs.assign(front.work, FILL, queue, progress, allowance)
    return core._replace(seed=seed, front=front._replace(work=work))


def _or_size(units: Array, fun: Array) -> Array:
    return jnp.where(units > 0, units, jnp.maximum(jnp.abs(finite_or_zero(fun)), 1))


def _rows(core: Core, task: Task, progress: Progress, evenly: bool) -> Rows:
    """Return the archive's answer for each weight vector, or an even choice from it."""
    kept, answer = core.front.kept, core.front.rows
    if evenly:
        places = pareto.normalised(kept.fun, kept.valid)
        chosen = spread.representatives(places, kept.valid, len(answer.x))
    else:
        if task.spread:
            answer = answer._replace(weights=answer.weights / core.front.scale[None])
        chosen = best_for_each(answer.weights, progress.best.fun, kept.blanked().fun)
    held = answer._replace(x=kept.x[chosen], fun=kept.fun[chosen])
    if (limits := answer.limits) is not None:
        assert kept.violation is not None
        held = held._replace(limits=limits._replace(violation=kept.violation[chosen]))
        least = core.anchor.best
        limits = limits._replace(violation=least.violation)
        answer = answer._replace(x=least.x, fun=least.fun, limits=limits)
    return choose(kept.valid.any(), held, answer)
