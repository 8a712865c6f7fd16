"""Global searches on weighted sums of the objectives, which find the basins of the front.

The subproblems of a front share nearly all of the hard part, so it is solved once, by the method
for one objective. Each objective then gets a search of its own, in case its basin is elsewhere.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._adaptive import inner as single
from swa_jax._adaptive.nesting import Inner, own_progress
from swa_jax._core.points import Box, Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import Task
from swa_jax._fronts import pareto
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose, comparable, contract, count, peak, rows
from swa_jax._search.adaptive import Adaptive

# Shares of the budget. The first search gets so many evaluations PER_VARIABLE, within FIRST, and
# goes on up to ALL while it still improves. The others get SIDE between them, and go on likewise
# up to USUAL in total. What a search spends in vain is lost to the filling of the front.
PER_VARIABLE, FIRST, USUAL, ALL, SIDE = 100, (0.15, 0.42), 0.6, 0.75, 0.08
SIDE_WEIGHT = 1e-2  # Of the other objectives in one objective's search, to stay on the front.
STEEPEST = 4.0  # Slopes may gauge an objective at this many times the range of its values.
STANDS_OUT = 3.0  # A placing variable pits the objectives against each other this much oftener.
SHORTEST = 250  # A search with fewer evaluations than this would find nothing.
# Where this many descents have led to just one minimum, the search is over.
SINGLE_BASIN = 20


class Anchor(NamedTuple):
    turn: Array  # 0 for the sum of all objectives, j + 1 for objective j; past m when over.
    weights: Array
    box: Box  # Its sides alone. The task's box says which variables are periodic.
    inner: Inner  # The search on the weighted sum.
    best: Point  # The same best point with all its objectives, as a batch of one.
    before: Array  # Its sum when this round began.
    improved: Array  # The count at the last improvement.


def gauge(points: Point, box: Box) -> tuple[Array, Array]:
    """Return a typical change in each objective, or 0, and which points hold no penalty."""
    finite = jnp.isfinite(points.fun).all(axis=1)
    steepest = peak(jax.vmap(lambda x, grad: box.around(x).slope(grad))(points.x, points.grad))
    gaps = points.fun - pareto.extent(points.fun, finite)[0][None]
    sizes = jnp.maximum(steepest, gaps)
    least = choose(finite, jnp.maximum(sizes, jnp.abs(points.fun)), jnp.inf).min(axis=0)
    sound = pareto.ordinary(sizes, finite, least)
    sizes, gaps = (
        choose(sound, jnp.where(each > 10 * pareto.noise(points.fun), each, 0), 0).max(axis=0)
        for each in (sizes, gaps)
    )
    # Ripples are steep, and yet change an objective little.
    return jnp.where(gaps > 0, jnp.minimum(sizes, STEEPEST * gaps), sizes), sound


def cross_section(starts: Point, box: Box, varies: Array) -> tuple[Point, Box, Array]:
    """Return a start, the box with its trade-off variables fixed there, and a mask of those.

    Where m objectives vary, a Pareto set has m - 1 dimensions, so a section that fixes no more
    than that still crosses it. A weighted sum would drive those variables to an end of the front,
    where slopes are often singular and tell nothing about the rest.
    """
    n, grad = starts.x.shape[1], jnp.where(varies[None, :, None], starts.grad, 0)
    conflicts = jnp.any(grad > 0, axis=1) & jnp.any(grad < 0, axis=1)
    often = conflicts.mean(axis=0, dtype=starts.x.dtype)
    top = jnp.argsort(jnp.argsort(-often)) < jnp.minimum(count(varies), n) - 1
    others = jnp.where(top, 0, often).sum() / (n - count(top))
    fixed = top & (often > STANDS_OUT * others)
    if starts.constraints is not None:  # A section might hold no feasible point.
        return (
            rows(starts, jnp.argmin(starts.constraints.excess)[None]),
            box,
            fixed & (box.width > 0),
        )
    votes = jnp.where(
        jnp.isfinite(starts.fun).all(axis=1), jnp.sum(conflicts & fixed[None], axis=1), -1
    )
    start = rows(starts, jnp.argmax(votes)[None])
    section = Box(*(jnp.where(fixed, start.x[0], side) for side in box))
    return start, section, section.width < box.width


def start(
    seed: Array,
    task: Task,
    first: Point,
    scale: Array,
    turn: Array,
    budget: Array,
    progress: Progress,
    method: Adaptive,
) -> Anchor:
    """Begin search number `turn` at `first`, a batch of one point."""
    favoured = (turn == 0) | (turn - 1 == jnp.arange(len(scale), dtype=jnp.int32))
    weights = jnp.where(favoured, 1, SIDE_WEIGHT) / scale
    sums, patience = (
        weighted(first, weights),
        jnp.maximum(progress.patience.evals // progress.price, 1),
    )
    own = own_progress(sums, budget, patience, progress)
    search = single.start(seed, dataclasses.replace(task, weights=None), method, sums, own)
    return Anchor(
        turn, weights, Box(*task.box), Inner(search, own), first, own.best.merit, own.spent
    )


def weighted(points: Point, weights: Array) -> Point:
    fun, limits = contract("kj,j->k", points.fun, weights), points.constraints
    if limits is not None:
        limits = limits._replace(surcharge=contract("kj,j->k", limits.surcharge, weights))
    return Point(points.x, fun, contract("kjn,j->kn", points.grad, weights), limits)


def follow_best(anchor: Anchor, points: Point) -> Anchor:
    """Return it with its best point in full, if that is one of these, which it has been told of."""
    is_best = jnp.all(points.x == anchor.inner.progress.best.x[None], axis=1)
    is_best &= jnp.isfinite(points.fun).all(axis=1)
    best = choose(is_best.any(), rows(points, jnp.argmax(is_best)[None]), anchor.best)
    return anchor._replace(best=best)


def reviewed(
    anchor: Anchor, scale: Array, task: Task, progress: Progress, method: Adaptive
) -> Anchor:
    """Return the same search after a round, or the next if this one has done what it can."""
    m, (search, own) = len(scale), anchor.inner
    gain = 1e-6 * (1 + jnp.abs(own.best.merit))
    gained = comparable(own.best.merit) < comparable(anchor.before) - gain
    improved = jnp.where(gained, own.spent, anchor.improved)

    def idle(share: Array, since: float) -> Array:
        return (own.spent > share) & (improved < since * own.spent)

    first = jnp.clip(PER_VARIABLE * min(task.size, 2**20), *map(progress.share, FIRST))
    stale = jnp.where(anchor.turn == 0, idle(first, 2 / 3), idle(progress.share(SIDE) // m, 1 / 3))
    simple = (search.failures > SINGLE_BASIN) & (search.minima.filled == 1)
    stale, simple = stale & own.best.feasible, simple & own.best.feasible

    budget = (progress.share(USUAL) - progress.spent) // jnp.maximum(m - anchor.turn, 1)
    budget = jnp.minimum(budget, 2 * own.spent)
    turn = jnp.where(budget < SHORTEST, m + 1, anchor.turn + 1)
    seed = random_bits.fold(search.memory.seed, 10)
    following = start(seed, task, anchor.best, scale, turn, budget, progress, method)
    same = anchor._replace(before=own.best.merit, improved=improved)
    return choose(search.is_over | stale | simple, following, same)
