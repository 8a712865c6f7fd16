"""Global searches on weighted sums of the objectives, which find the basins of the front.

The subproblems of a front share nearly all of the hard part, so it is solved once, by the method
for one objective. Each objective then gets a search of its own, in case its basin is elsewhere.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods.adaptive import single
from swa_jax._objective import Objective
from swa_jax._operators import ledger as ledgers
from swa_jax._operators import noise
from swa_jax._operators.ledger import Ledger
from swa_jax._operators.point import Box, Point, choose, comparable, contract, rows

# Shares of the budget. The first search gets FIRST and the others SIDE between them. Any goes
# on while it still improves, up to ALL in total.
FIRST, SIDE, ALL = 0.42, 0.08, 0.6
SIDE_WEIGHT = 1e-2  # Of the other objectives in one objective's search, to stay on the front.
STANDS_OUT = 3.0  # A placing variable pits the objectives against each other this much oftener.
SHORTEST = 250  # A search with fewer evaluations than this would find nothing.
# Where this many descents have led to just one minimum, the search is over.
SINGLE_BASIN = 20


class WeightedSum(NamedTuple):
    objective: Objective
    weights: Array
    box: Box

    @property
    def eps(self) -> float:
        return self.objective.eps

    def value(self, x: Array) -> Array:
        return jnp.sum(self.weights * self.objective.value(x))

    def point(self, x: Array) -> Point:
        return Point(x, *jax.value_and_grad(self.value)(x))


class Anchors(NamedTuple):
    turn: Array  # 0 for the sum of all objectives, j + 1 for objective j; past m when over.
    weights: Array
    box: Box
    search: single.Search
    ledger: Ledger  # This search's own, on the weighted sum. It counts from 0.
    improved: Array  # Its count at the last improvement.


def cross_section(starts: Point, box: Box) -> tuple[Point, Box]:
    """One start, and the box with the variables that only trade objectives off fixed at it.

    A Pareto set has m - 1 dimensions, so a section that fixes no more than that still crosses it.
    A weighted sum would drive those variables to an end of the front, where slopes are often
    singular and tell nothing about the rest.
    """
    m, n = starts.grad.shape[1:]
    conflicts = jnp.any(starts.grad > 0, axis=1) & jnp.any(starts.grad < 0, axis=1)
    often = conflicts.mean(axis=0, dtype=starts.x.dtype)
    ranked = jnp.argsort(-often)
    others = often[ranked[m - 1 :]].sum() / max(n - m + 1, 1)
    fixed = jnp.zeros(n, bool).at[ranked[: min(m, n) - 1]].set(True) & (often > STANDS_OUT * others)
    votes = jnp.where(
        jnp.isfinite(starts.fun).all(axis=1), jnp.sum(conflicts & fixed[None], axis=1), -1
    )
    start = rows(starts, jnp.argmax(votes)[None])
    return start, Box(*(jnp.where(fixed, start.x[0], side) for side in box))


def start(
    seed: Array,
    objective: Objective,
    box: Box,
    first: Point,
    scale: Array,
    turn: Array,
    budget: Array,
    lanes: int,
) -> Anchors:
    """Begin search number `turn` at `first`, a batch of one point."""
    own = (turn == 0) | (turn - 1 == jnp.arange(len(scale)))
    weights = jnp.where(own, 1, SIDE_WEIGHT) / scale
    sums = Point(
        first.x, contract("kj,j->k", first.fun, weights), contract("kjn,j->kn", first.grad, weights)
    )
    ledger = ledgers.start(sums, jnp.int32(0), budget, jnp.full_like(weights[0], -jnp.inf), False)
    search = single.start(seed, WeightedSum(objective, weights, box), sums, lanes)
    return Anchors(turn, weights, box, search, ledger, ledger.num_evals)


def share(ledger: Ledger, part: float) -> Array:
    return (part * ledger.max_evals).astype(jnp.int32)


def step(
    seed: Array, anchors: Anchors, scale: Array, objective: Objective, ledger: Ledger
) -> tuple[Anchors, Point, Ledger]:
    """One step of the present search. Also returns its best point."""
    m, lanes = len(scale), len(anchors.search.pack.streams.descent.x)
    land = WeightedSum(objective, anchors.weights, anchors.box)
    search, own = single.step(seed, anchors.search, land, anchors.ledger)
    before = anchors.ledger.best.fun
    gained = comparable(own.best.fun) < comparable(before) - 1e-6 * (1 + jnp.abs(own.best.fun))
    improved = jnp.where(gained, own.num_evals, anchors.improved)
    stale = jnp.where(
        anchors.turn == 0,
        (own.num_evals > share(ledger, FIRST)) & (3 * improved < 2 * own.num_evals),
        (own.num_evals > share(ledger, SIDE) // m) & (3 * improved < own.num_evals),
    )
    simple = (search.pack.odds.drought > SINGLE_BASIN) & (search.pack.table.filled == 1)
    ends = search.over | stale | simple

    # The search knows only the sum, so its best point is evaluated again for the front.
    best = objective.points(own.best.x[None])
    ledger = ledger.enter(best, own.num_evals - anchors.ledger.num_evals + 1)

    budget = (share(ledger, ALL) - ledger.num_evals) // jnp.maximum(m - anchors.turn, 1)
    budget = jnp.minimum(budget, 2 * own.num_evals)
    turn = jnp.where(budget < SHORTEST, m + 1, anchors.turn + 1)
    following = start(
        noise.fold(seed, 3), objective, objective.box, best, scale, turn, budget, lanes
    )
    return (
        choose(ends, following, anchors._replace(search=search, ledger=own, improved=improved)),
        best,
        ledger,
    )
