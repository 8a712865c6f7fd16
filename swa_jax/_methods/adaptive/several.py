"""The search for several objectives: find the basins, fill the front, and settle the rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.adaptive import anchors as anchoring
from swa_jax._methods.adaptive import plans
from swa_jax._methods.adaptive.anchors import Anchors
from swa_jax._methods.base import Found, Task
from swa_jax._operators import crew as crews
from swa_jax._operators import front, noise, polish, spread
from swa_jax._operators.archive import Kept
from swa_jax._operators.crew import Crew
from swa_jax._operators.ledger import Ledger, when
from swa_jax._operators.point import Point, choose, finite_or_zero
from swa_jax._operators.polish import Rows
from swa_jax._operators.tchebycheff import best_for_each

NUM_STARTS = 8  # Enough to gauge the units of the objectives.
ROUND_TICKS = 8  # Plans go stale as the front fills, and planning is dear.
TRIED = 192  # A gap where a blend failed is left alone for this many blends.
TRADE_OFF = 1e-4  # Steeper trade-offs than this are not worth a place in the archive.


class Search(NamedTuple):
    anchors: Anchors
    units: Array  # A typical change in each objective across the box.
    placing: Array  # A mask of the variables that only move a point along the front.
    kept: Kept
    crew: Crew
    tried: Array  # The places that the latest blends aimed at, newest first.
    rows: Rows
    over: Array


def start(seed: Array, task: Task, starts: Point, ledger: Ledger, lanes: int) -> Search:
    objective, weights = task.objective, task.weights
    assert weights is not None
    count, m = weights.shape
    sound = jnp.isfinite(starts.fun).all(axis=1)
    steepest = jnp.max(
        finite_or_zero(jnp.abs(starts.grad) * objective.box.width[None, None]), axis=(0, 2)
    )
    low, high = front.extent(starts.fun, sound)
    units = jnp.maximum(steepest, finite_or_zero(high - low))
    units = jnp.where(units > 0, units, 1)
    budget = anchoring.share(ledger, anchoring.ALL) - ledger.num_evals
    first, section = anchoring.cross_section(starts, objective.box)
    anchors = anchoring.start(
        seed, objective, section, first, units, jnp.int32(0), jnp.maximum(budget, 1), lanes
    )
    anchors = anchors._replace(turn=jnp.where(budget > 1, anchors.turn, m + 1))
    x, fun = jnp.tile(starts.x[0], (count, 1)), jnp.tile(starts.fun[0], (count, 1))
    return Search(
        anchors,
        units,
        section.width < objective.box.width,
        front.start(starts.x, starts.fun, count),
        crews.hire(starts.x[0], m, lanes),
        jnp.full((TRIED, m), jnp.nan, fun.dtype),
        polish.unpolished(x, fun, weights),
        jnp.zeros((), bool),
    )


def step(seed: Array, search: Search, task: Task, ledger: Ledger) -> tuple[Search, Ledger]:
    objective, (count, m), lanes = task.objective, search.rows.fun.shape, len(search.crew.slot)
    reserve = polish.reserve_for_rows(ledger, count, task.spread)

    def anchor(search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        anchors, best, ledger = anchoring.step(
            seed, search.anchors, search.units, objective, ledger
        )
        return search._replace(anchors=anchors, kept=_offer(search, best.x, best.fun)), ledger

    def fill(search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        kept, scale, size = search.kept, front.scale(search.kept, search.units), ROUND_TICKS * lanes
        queue, is_blend = plans.plan(
            seed, kept, scale, search.tried, search.placing, objective.box, size
        )
        anywhere = objective.box.from_unit(
            noise.uniform(noise.bits(seed, queue.x.shape), scale.dtype)
        )
        queue = queue._replace(x=choose(kept.valid.any(), queue.x, anywhere))
        budget = jnp.minimum(size, ledger.remaining - reserve)
        crew, out, begun, ledger = crews.work(
            search.crew,
            queue,
            size,
            objective,
            ledger,
            budget,
            crews.Survey(lambda fun: front.depth(kept, fun, scale), search.placing),
        )
        aimed = is_blend & (jnp.arange(size) < begun)
        newest = jnp.argsort(~jnp.concatenate([aimed, jnp.ones(TRIED, bool)]))[:TRIED]
        tried = jnp.concatenate([queue.reference, search.tried])[newest]
        kept = _offer(search, out.x, choose(out.ended, out.fun, jnp.nan))
        return search._replace(kept=kept, crew=crew, tried=tried), ledger

    def settle(search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        rows, scale = (
            _rows(search, task, ledger, evenly=task.spread),
            front.scale(search.kept, search.units),
        )
        rows, ledger = polish.polish_rows(rows, task.spread, scale, search.crew, objective, ledger)
        kept = front.offer(search.kept, rows.x, rows.fun)
        return search._replace(kept=kept, rows=rows, over=~search.over), ledger

    anchoring_on = search.anchors.turn <= m
    search, ledger = when(anchoring_on, anchor, search, ledger)
    search, ledger = when(~anchoring_on, fill, search, ledger)
    return when(
        (ledger.remaining - reserve < lanes) & (search.anchors.turn > m), settle, search, ledger
    )


def finish(search: Search, task: Task, ledger: Ledger) -> Found:
    rows = choose(search.over, search.rows, _rows(search, task, ledger, evenly=False))
    return Found(*rows, search.kept, search.over)


def _offer(search: Search, x: Array, fun: Array) -> Kept:
    return front.offer(search.kept, x, fun, TRADE_OFF)


def _rows(search: Search, task: Task, ledger: Ledger, evenly: bool) -> Rows:
    """The archive's answer for each weight vector, or an even choice from it."""
    kept, rows = search.kept, search.rows
    if evenly:
        chosen = spread.representatives(
            front.normalised(kept.fun, kept.valid), kept.valid, len(rows.x)
        )
    else:
        if task.spread:
            rows = rows._replace(
                weights=rows.weights / front.scale(search.kept, search.units)[None]
            )
        chosen = best_for_each(rows.weights, ledger.best.fun, kept.blanked().fun)
    return choose(kept.valid.any(), rows._replace(x=kept.x[chosen], fun=kept.fun[chosen]), rows)
