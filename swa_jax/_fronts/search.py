"""The search for several objectives: find the basins, fill the front, and settle the rows."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._adaptive import inner as single
from swa_jax._adaptive.nesting import Inner, joined, nested
from swa_jax._core.archive import Kept
from swa_jax._core.constraints import Limits
from swa_jax._core.points import Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import DONE, Batch, Findings, Found, Phase, Schedule, Task
from swa_jax._fronts import anchors, jobs, pareto, plans, spread
from swa_jax._fronts import rows as settling
from swa_jax._fronts.anchors import Anchor
from swa_jax._fronts.jobs import FILL, Survey, Work
from swa_jax._fronts.rows import Polish, Rows
from swa_jax._fronts.tchebycheff import best_for_each
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose, finite_or_zero, peak, rows
from swa_jax._search.adaptive import Adaptive

NUM_STARTS = 8  # Enough to gauge the units of the objectives.
ROUND_TICKS = 8  # Plans go stale as the front fills, and planning is dear.
TRIED = 192  # A gap where a blend failed is left alone for this many blends.


class Filling(NamedTuple):
    seed: Array
    is_blend: Array  # For each job of the queue.
    tried: Array  # The places that the latest blends aimed at, newest first.


class Search(NamedTuple):
    """It is `Outer` to the search of its anchor."""

    anchor: Anchor
    units: Array  # A typical change in each objective across the box; 0 while none is known.
    placing: Array  # A mask of the variables that only move a point along the front.
    kept: Kept
    slopes: Array  # At each kept point, the steepest of each objective per width; 0 if unknown.
    scale: Array  # The extent of the front, or the units while it has none.
    level: Array  # A mask of the objectives that do not vary along it.
    filling: Filling
    work: Work
    rows: Rows

    @property
    def inner(self) -> Inner:
        return self.anchor.inner

    def asked(self, batch: Batch) -> Batch:
        return batch

    def told(self, points: Point) -> Point:
        return anchors.weighted(points, self.anchor.weights)

    def with_inner(self, inner: Inner, points: Point | None = None) -> "Search":
        anchor = self.anchor._replace(inner=inner)
        return self._replace(
            anchor=anchor if points is None else anchors.follow_best(anchor, points)
        )


def start(
    seed: Array, task: Task, starts: Point, progress: Progress, method: Adaptive, lanes: int
) -> Search:
    assert task.weights is not None
    (count, m), (units, sound) = task.weights.shape, anchors.gauge(starts, task.box)
    starts = starts._replace(fun=choose(sound, starts.fun, jnp.nan))
    budget = progress.share(anchors.ALL) - progress.spent
    first, section, placing = anchors.cross_section(starts, task.box, units > 0)
    turn, scale = jnp.where(budget > 1, 0, jnp.int32(m + 1)), _or_size(units, first.fun[0])
    within = task.within(section)
    anchor = anchors.start(
        random_bits.fold(seed, 0), within, first, scale, turn, budget, progress, method
    )
    x, fun = jnp.tile(starts.x[0], (count, 1)), jnp.tile(starts.fun[0], (count, 1))
    answer = settling.unpolished(x, fun, task.weights)
    if task.kinds.total:
        unknown = jnp.full((count, task.kinds.total), jnp.nan, x.dtype)
        answer = answer._replace(limits=Limits(unknown[:, 0], unknown))
    kept = pareto.start(starts.x, starts.value, count, starts.violation)
    size, tried = ROUND_TICKS * lanes, jnp.full((TRIED, m), jnp.nan, units.dtype)
    filling = Filling(random_bits.fold(seed, 1), jnp.zeros(size, bool), tried)
    work = jobs.idle(answer.x[0], m, lanes, max(size, count, m), task)
    slopes = jnp.zeros_like(kept.fun)
    archive = kept, slopes, *_measured(kept, units, slopes)
    return Search(anchor, units, placing, *archive, filling, work, answer)


def with_findings(search: Search, found: Findings) -> Search:
    """Return a new search with the archive and the rows of an earlier one."""
    kept, scale, least = found.archive, found.scale, found.least_violation
    assert kept is not None and scale is not None and least is not None
    anchor, level = search.anchor._replace(best=least), pareto.level(kept, scale)
    return search._replace(anchor=anchor, kept=kept, scale=scale, level=level, rows=found.rows)


class Rounds(NamedTuple):
    """The phases of the search. Those of an anchor are the ones for one objective."""

    task: Task
    method: Adaptive
    lanes: int

    def schedule(self) -> Schedule:
        def filling(search: Search, progress: Progress) -> Array:
            return progress.remaining - self._reserve(progress) >= self.lanes

        onward = {"plan": self._anchoring, "queue fill": filling, "queue ends": None}
        given = self.task, self.lanes, self._last_rows, self.task.spread, _survey, "review fill"
        polish = Polish(*given).phases(stage=1)
        queues = {
            "queue fill": Phase(self.queue_fill, {"work": None}, stage=1),
            "queue ends": polish.pop("queue ends"),
        }
        # Where a round of an anchor's search ends, this one takes stock.
        anchor = nested(self._of_anchor, {"plan": "review anchor", DONE: None})
        reviews = {
            "review anchor": Phase(self.review_anchor, onward, stage=1),
            "review fill": Phase(self.review_fill, onward, stage=1),
        }
        phases = joined(queues, anchor, reviews, polish)
        return Schedule(phases, onward)

    def _of_anchor(self, search: Search | None) -> dict[str, Phase]:
        box = self.task.box if search is None else self.task.box.with_sides(*search.anchor.box)
        task = dataclasses.replace(self.task, box=box, weights=None)
        return single.Rounds(task, self.method).phases()

    def queue_fill(self, search: Search, progress: Progress) -> tuple[Search, Progress]:
        (seed, is_blend, tried), box = search.filling, settling.window(self.task.box, progress)
        seed, size = random_bits.fold(seed, 1), len(is_blend)
        queue, is_blend = plans.plan(
            seed, search.kept, progress.best, search.scale, tried, search.placing, box, size
        )
        anywhere = box.from_unit(random_bits.dice(seed, queue.x.shape, queue.x.dtype))
        queue = queue._replace(x=choose(search.kept.valid.any(), queue.x, anywhere))
        queue = queue._replace(weights=pareto.without(search.level, queue.weights))
        budget = jnp.minimum(size, progress.remaining - self._reserve(progress))
        work = jobs.assign(search.work, FILL, queue, progress, budget)
        return search._replace(filling=Filling(seed, is_blend, tried), work=work), progress

    def review_anchor(self, search: Search, progress: Progress) -> tuple[Search, Progress]:
        """Enter the anchor's best point. It has its own patience, so the run's begins anew."""
        best = search.anchor.best
        progress = progress.enter(best).reviewed(jnp.ones((), bool), self._reserve(progress))
        # The starts may have shown a penalty alone, or another window of the box.
        stale = (search.units == 0) | jnp.isfinite(self.task.box.reach(self.task.box.least)).any()
        seen = anchors.gauge(best, self.task.box)[0]
        units = jnp.maximum(search.units, jnp.where(stale, seen, 0))
        scale = _or_size(units, best.fun[0])
        anchor = anchors.reviewed(search.anchor, scale, self.task, progress, self.method)
        search = search._replace(anchor=anchor, units=units)
        slopes = peak(settling.window(self.task.box, progress).slope(best.grad))
        return offer(search, best.x, best.value, best.violation, slopes), progress

    def review_fill(self, search: Search, progress: Progress) -> tuple[Search, Progress]:
        filling, work, size = search.filling, search.work, len(search.filling.is_blend)
        aimed = filling.is_blend & (jnp.arange(size, dtype=jnp.int32) < work.begun)
        newest = jnp.argsort(~jnp.concatenate([aimed, jnp.ones(TRIED, bool)]))[:TRIED]
        tried = jnp.concatenate([work.queue.reference[:size], filling.tried])[newest]
        out = rows(work.outcomes, slice(self.lanes + size))
        fun = choose(out.ended, out.fun, jnp.nan)
        gained = pareto.gains(search.kept, fun, search.scale, len(search.rows.x))
        search = search._replace(filling=filling._replace(tried=tried))
        search = offer(search, out.x, fun, out.limits and out.limits.violation, out.slopes)
        return search, progress.reviewed(gained, self._reserve(progress))

    def _anchoring(self, search: Search, _: Progress) -> Array:
        return search.anchor.turn <= self.task.num_objectives

    def _reserve(self, progress: Progress) -> Array:
        assert self.task.weights is not None
        return settling.reserve(progress, len(self.task.weights), self.task.spread)

    def _last_rows(self, search: Search, progress: Progress) -> Rows:
        return _rows(search, self.task, progress, evenly=self.task.spread)


def finish(search: Search, task: Task, progress: Progress, done: Array) -> Found:
    answer = choose(done, search.rows, _rows(search, task, progress, evenly=False))
    return Found(*answer[:4], search.kept, answer.limits)


def offer(
    search: Search, x: Array, fun: Array, violation: Array | None, slopes: Array | None = None
) -> Search:
    """Return the search with those of these points in its archive that nothing dominates."""
    slopes = jnp.vstack([search.slopes, jnp.zeros_like(fun) if slopes is None else slopes])
    kept, slopes = pareto.offer_strictly(search.kept, x, fun, violation, search.units, slopes)
    scale, level = _measured(kept, search.units, slopes)
    return search._replace(kept=kept, slopes=slopes, scale=scale, level=level)


def _measured(kept: Kept, units: Array, slopes: Array) -> tuple[Array, Array]:
    scale = pareto.scale(kept, _or_size(units, pareto.extent(kept.fun, kept.valid)[0]), slopes)
    return scale, pareto.level(kept, scale)


def _or_size(units: Array, fun: Array) -> Array:
    return jnp.where(units > 0, units, jnp.maximum(jnp.abs(finite_or_zero(fun)), 1))


def _survey(search: Search) -> Survey:
    """Return what jobs may know of the front. Final jobs start on it, whatever is archived."""
    filling = search.work.purpose == FILL

    def depth(fun: Array) -> Array:
        return jnp.where(filling, pareto.depth(search.kept, fun, search.scale, search.level), 0)

    return Survey(depth, search.placing)


def _rows(search: Search, task: Task, progress: Progress, evenly: bool) -> Rows:
    """Return the archive's answer for each weight vector, or an even choice from it."""
    kept, answer = search.kept, search.rows
    if evenly:
        places = pareto.normalised(kept.fun, kept.valid)
        chosen = spread.representatives(places, kept.valid, len(answer.x))
    else:
        if task.spread:
            answer = answer._replace(weights=answer.weights / search.scale[None])
        chosen = best_for_each(answer.weights, progress.best.fun, kept.blanked().fun)
    held = answer._replace(x=kept.x[chosen], fun=kept.fun[chosen])
    if (limits := answer.limits) is not None:
        assert kept.violation is not None
        held = held._replace(limits=limits._replace(violation=kept.violation[chosen]))
        least = search.anchor.best
        limits = limits._replace(violation=least.violation)
        answer = answer._replace(x=least.x, fun=least.fun, limits=limits)
    return choose(kept.valid.any(), held, answer)
