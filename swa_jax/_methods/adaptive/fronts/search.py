"""The search for several objectives: find the basins, fill the front, and settle the rows."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.adaptive import search as single
from swa_jax._methods.adaptive.fronts import anchors, plans, spread
from swa_jax._methods.adaptive.fronts.anchors import Anchor
from swa_jax._methods.archive import Kept
from swa_jax._methods.constraints import Limits
from swa_jax._methods.fronts import front, jobs
from swa_jax._methods.fronts import rows as settling
from swa_jax._methods.fronts.jobs import FILL, Survey, Work
from swa_jax._methods.fronts.rows import Polish, Rows
from swa_jax._methods.fronts.tchebycheff import best_for_each
from swa_jax._methods.ledger import Ledger
from swa_jax._methods.points import Point
from swa_jax._methods.protocol import (
    DONE,
    Batch,
    Findings,
    Found,
    Loop,
    Phase,
    Schedule,
    Shared,
    Task,
)
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose, finite_or_zero, rows

NUM_STARTS = 8  # Enough to gauge the units of the objectives.
ROUND_TICKS = 8  # Plans go stale as the front fills, and planning is dear.
TRIED = 192  # A gap where a blend failed is left alone for this many blends.


class Filling(NamedTuple):
    seed: Array
    is_blend: Array  # For each job of the queue.
    tried: Array  # The places that the latest blends aimed at, newest first.


class Search(NamedTuple):
    anchor: Anchor
    units: Array  # A typical change in each objective across the box; 0 while none is known.
    placing: Array  # A mask of the variables that only move a point along the front.
    kept: Kept
    scale: Array  # The extent of the front, or the units while it has none.
    level: Array  # A mask of the objectives that do not vary along it.
    filling: Filling
    work: Work
    rows: Rows


def start(seed: Array, task: Task, starts: Point, ledger: Ledger, lanes: int) -> Search:
    assert task.weights is not None
    (count, m), (units, sound) = task.weights.shape, anchors.gauge(starts, task.box)
    starts = starts._replace(fun=choose(sound, starts.fun, jnp.nan))
    budget = ledger.share(anchors.ALL) - ledger.spent
    first, section, placing = anchors.cross_section(starts, task.box, units > 0)
    turn, scale = jnp.where(budget > 1, 0, jnp.int32(m + 1)), _or_size(units, first.fun[0])
    within = task.within(section)
    anchor = anchors.start(noise.fold(seed, 0), within, first, scale, turn, budget, ledger, lanes)
    x, fun = jnp.tile(starts.x[0], (count, 1)), jnp.tile(starts.fun[0], (count, 1))
    answer = settling.unpolished(x, fun, task.weights)
    if task.kinds.total:
        unknown = jnp.full((count, task.kinds.total), jnp.nan, x.dtype)
        answer = answer._replace(limits=Limits(unknown[:, 0], unknown))
    kept = front.start(starts.x, starts.value, count, starts.violation)
    size, tried = ROUND_TICKS * lanes, jnp.full((TRIED, m), jnp.nan, units.dtype)
    filling = Filling(noise.fold(seed, 1), jnp.zeros(size, bool), tried)
    work = jobs.idle(answer.x[0], m, lanes, max(size, count, m), task)
    return Search(anchor, units, placing, kept, *_measured(kept, units), filling, work, answer)


def with_findings(search: Search, found: Findings) -> Search:
    """Return a new search with the archive and the rows of an earlier one."""
    kept, scale, least = found.archive, found.scale, found.least_violation
    assert kept is not None and scale is not None and least is not None
    anchor, level = search.anchor._replace(best=least), front.level(kept, scale)
    return search._replace(anchor=anchor, kept=kept, scale=scale, level=level, rows=found.rows)


ORDER = (
    "plan",
    Shared(("rain", "cloud")),
    "bowl",
    "reshape",
    "queue fill",
    "queue ends",
    Loop((Shared(("streams", "work")), "record", "queue rows")),
    *single.ORDER[-3:],
    "review anchor",
    "review fill",
    "accept rows",
)


class Rounds(NamedTuple):
    """The phases of the search. Those of an anchor are the ones for one objective."""

    task: Task
    lanes: int

    def schedule(self) -> Schedule:
        def filling(search: Search, ledger: Ledger) -> Array:
            return ledger.remaining - self._reserve(ledger) >= self.lanes

        onward = {"plan": self._anchoring, "queue fill": filling, "queue ends": None}
        phases = {
            name: self._on_weighted_sum(name, phase)
            for name, phase in single.Rounds(self.task, self.lanes).schedule().phases.items()
        }
        phases["queue fill"] = Phase(self.queue_fill, {"work": None}, stage=1)
        phases["review anchor"] = Phase(self.review_anchor, onward, stage=1)
        phases["review fill"] = Phase(self.review_fill, onward, stage=1)
        polish = Polish(
            self.task, self.lanes, self._last_rows, self.task.spread, _survey, "review fill"
        )
        return Schedule(phases | polish.phases(stage=1), onward, ORDER)

    def _on_weighted_sum(self, name: str, phase: Phase) -> Phase:
        """A phase of the search for one objective, as one of this search."""

        def inner(anchor: Anchor) -> Any:
            task = dataclasses.replace(self.task, box=anchor.box, weights=None)
            return single.Rounds(task, self.lanes).schedule().phases[name]

        def ask(search: Search, _: Ledger) -> tuple[Search, Batch]:
            anchor = search.anchor
            own, batch = inner(anchor).ask(anchor.search, anchor.ledger)
            return search._replace(anchor=anchor._replace(search=own)), batch

        def tell(search: Search, ledger: Ledger, *points: Point) -> tuple[Search, Ledger]:
            anchor, own = search.anchor, search.anchor.ledger
            sums = [anchors.weighted(each, anchor.weights) for each in points]
            own = own.charge(ledger.spent - anchor.offset - own.spent) if points else own
            found, own = inner(anchor).tell(anchor.search, own, *sums)
            anchor = anchor._replace(search=found, ledger=own)
            anchor = anchors.follow_best(anchor, *points) if points else anchor
            return search._replace(anchor=anchor), ledger

        # Where a round of that search ends, this one takes stock.
        renamed = {"plan": "review anchor", DONE: None}
        return phase.nested(lambda s: (s.anchor.search, s.anchor.ledger), ask, tell, renamed)

    def queue_fill(self, search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        (seed, is_blend, tried), box = search.filling, settling.window(self.task.box, ledger)
        seed, size = noise.fold(seed, 1), len(is_blend)
        queue, is_blend = plans.plan(
            seed, search.kept, search.scale, tried, search.placing, box, size
        )
        anywhere = box.from_unit(noise.dice(seed, queue.x.shape, queue.x.dtype))
        queue = queue._replace(x=choose(search.kept.valid.any(), queue.x, anywhere))
        queue = queue._replace(weights=front.without(search.level, queue.weights))
        budget = jnp.minimum(size, ledger.remaining - self._reserve(ledger))
        work = jobs.assign(search.work, FILL, queue, ledger, budget)
        return search._replace(filling=Filling(seed, is_blend, tried), work=work), ledger

    def review_anchor(self, search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        """Each anchor has its own patience, so the run's begins anew."""
        best = search.anchor.best
        ledger = ledger.enter(best).reviewed(jnp.ones((), bool), self._reserve(ledger))
        # The starts may have shown a penalty alone, or another window of the box.
        stale = (search.units == 0) | jnp.isfinite(self.task.box.reach(self.task.box.least)).any()
        seen = anchors.gauge(best, self.task.box)[0]
        units = jnp.maximum(search.units, jnp.where(stale, seen, 0))
        scale = _or_size(units, best.fun[0])
        anchor = anchors.reviewed(search.anchor, scale, self.task, ledger, self.lanes)
        search = search._replace(anchor=anchor, units=units)
        return offer(search, best.x, best.value, best.violation), ledger

    def review_fill(self, search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        filling, work, size = search.filling, search.work, len(search.filling.is_blend)
        aimed = filling.is_blend & (jnp.arange(size, dtype=jnp.int32) < work.begun)
        newest = jnp.argsort(~jnp.concatenate([aimed, jnp.ones(TRIED, bool)]))[:TRIED]
        tried = jnp.concatenate([work.queue.reference[:size], filling.tried])[newest]
        out = rows(work.outcomes, slice(self.lanes + size))
        fun = choose(out.ended, out.fun, jnp.nan)
        gained = front.gains(search.kept, fun, search.scale, len(search.rows.x))
        search = search._replace(filling=filling._replace(tried=tried))
        search = offer(search, out.x, fun, out.limits and out.limits.violation)
        return search, ledger.reviewed(gained, self._reserve(ledger))

    def _anchoring(self, search: Search, _: Ledger) -> Array:
        return search.anchor.turn <= self.task.num_objectives

    def _reserve(self, ledger: Ledger) -> Array:
        assert self.task.weights is not None
        return settling.reserve(ledger, len(self.task.weights), self.task.spread)

    def _last_rows(self, search: Search, ledger: Ledger) -> Rows:
        return _rows(search, self.task, ledger, evenly=self.task.spread)


def finish(search: Search, task: Task, ledger: Ledger, done: Array) -> Found:
    answer = choose(done, search.rows, _rows(search, task, ledger, evenly=False))
    return Found(*answer[:4], search.kept, answer.limits)


def offer(search: Search, x: Array, fun: Array, violation: Array | None) -> Search:
    """Return the search with those of these points in its archive that nothing dominates."""
    kept = front.offer(search.kept, x, fun, search.units, violation)
    scale, level = _measured(kept, search.units)
    return search._replace(kept=kept, scale=scale, level=level)


def _measured(kept: Kept, units: Array) -> tuple[Array, Array]:
    scale = front.scale(kept, _or_size(units, front.extent(kept.fun, kept.valid)[0]))
    return scale, front.level(kept, scale)


def _or_size(units: Array, fun: Array) -> Array:
    return jnp.where(units > 0, units, jnp.maximum(jnp.abs(finite_or_zero(fun)), 1))


def _survey(search: Search) -> Survey:
    """Final jobs start on the front, whatever the archive holds."""
    filling = search.work.purpose == FILL

    def depth(fun: Array) -> Array:
        return jnp.where(filling, front.depth(search.kept, fun, search.scale, search.level), 0)

    return Survey(depth, search.placing)


def _rows(search: Search, task: Task, ledger: Ledger, evenly: bool) -> Rows:
    """The archive's answer for each weight vector, or an even choice from it."""
    kept, answer = search.kept, search.rows
    if evenly:
        places = front.normalised(kept.fun, kept.valid)
        chosen = spread.representatives(places, kept.valid, len(answer.x))
    else:
        if task.spread:
            answer = answer._replace(weights=answer.weights / search.scale[None])
        chosen = best_for_each(answer.weights, ledger.best.fun, kept.blanked().fun)
    held = answer._replace(x=kept.x[chosen], fun=kept.fun[chosen])
    if (limits := answer.limits) is not None:
        assert kept.violation is not None
        held = held._replace(limits=limits._replace(violation=kept.violation[chosen]))
        least = search.anchor.best
        limits = limits._replace(violation=least.violation)
        answer = answer._replace(x=least.x, fun=least.fun, limits=limits)
    return choose(kept.valid.any(), held, answer)
