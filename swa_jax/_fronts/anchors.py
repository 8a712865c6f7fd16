"""Global searches on weighted sums of the objectives, which find the basins of the front.

The subproblems of a front share nearly all of the hard part, so it is solved once, by the method
for one objective. Each objective then gets a search of its own, in case its basin is elsewhere.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box, Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import Task
from swa_jax._fronts import pareto
from swa_jax._linalg.arrays import choose, comparable, contract, count, peak, rows
from swa_jax._search import embedded
from swa_jax._search.embedded import Embedded
from swa_jax._search.preset import Preset
from swa_jax._search.state import Entry, Offer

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


class Candidates(NamedTuple):
    """Points for the archive. One whose values are not finite is none."""

    x: Array
    fun: Array
    violation: Array | None
    slopes: Array  # The steepest of each objective, per width.

    @staticmethod
    def of(points: Point, box: Box) -> "Candidates":
        return Candidates(points.x, points.value, points.violation, peak(box.slope(points.grad)))

    def only(self, mask: Array) -> "Candidates":
        return self._replace(fun=choose(mask, self.fun, jnp.nan))


class Log(NamedTuple):
    """The log of an anchor's search, with its points in all their objectives."""

    entry: Entry
    points: Candidates

    @property
    def minima(self) -> Candidates:
        """The last point of each descent that has found one. It may lie on another branch."""
        found = self.points.only(self.entry.ended & jnp.isfinite(self.entry.minimum))
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), found)


class Anchor(NamedTuple):
    turn: Array  # 0 for the sum of all objectives, j + 1 for objective j.
    weights: Array
    box: Box  # Its sides alone. The task's box says which variables are periodic.
    inner: Embedded  # The search on the weighted sum.
    best: Point  # The same best point with all its objectives, as a batch of one.
    before: Array  # Its sum when this round began.
    improved: Array  # The count at the last improvement.

    def task(self, whole: Task) -> Task:
        """Return its own task, given that of the front."""
        return dataclasses.replace(whole, box=whole.box.with_sides(*self.box), weights=None)

    def ticked(
        self, due: Array, task: Task, preset: Preset, points: Point, offer: Offer
    ) -> tuple["Anchor", Entry]:
        """If it is `due`, take a tick with the first of these points. Also return its entry."""
        points = rows(points, slice(preset.streams))
        inner, entry = self.inner.ticked(
            due, self.task(task), preset, weighted(points, self.weights), offer
        )
        is_best = due & jnp.all(points.x == inner.progress.best.x[None], axis=1)
        is_best &= jnp.isfinite(points.fun).all(axis=1)
        best = choose(is_best.any(), rows(points, jnp.argmax(is_best)[None]), self.best)
        return self._replace(inner=inner, best=best), entry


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
    preset: Preset,
    progress: Progress,
    first: Point,
    weights: Array,
    turn: Array,
    budget: Array,
) -> tuple[Anchor, Offer, Entry]:
    """Return a search that begins at `first`, a batch of one point, with its offers and its log."""
    patience = jnp.maximum(progress.patience.evals // progress.price, 1)
    single, sums = dataclasses.replace(task, weights=None), weighted(first, weights)
    inner, offers, log = embedded.begin(seed, single, preset, sums, progress, patience)
    inner, own = inner.with_budget(budget), inner.progress
    return (
        Anchor(turn, weights, Box(*task.box), inner, first, own.best.merit, own.spent),
        offers,
        log,
    )


def favouring(turn: Array, scale: Array) -> Array:
    """Return the weights of the search with this number, for objectives of these sizes."""
    favoured = (turn == 0) | (turn - 1 == jnp.arange(len(scale), dtype=jnp.int32))
    return jnp.where(favoured, 1, SIDE_WEIGHT) / scale


def weighted(points: Point, weights: Array) -> Point:
    fun, limits = contract("kj,j->k", points.fun, weights), points.constraints
    if limits is not None:
        limits = limits._replace(surcharge=contract("kj,j->k", limits.surcharge, weights))
    return Point(points.x, fun, contract("kjn,j->kn", points.grad, weights), limits)


def reviewed(anchor: Anchor, task: Task, progress: Progress) -> tuple[Anchor, Array]:
    """Return it after a round, and whether it has done what it can."""
    inner, own = anchor.inner, anchor.inner.progress
    gain = 1e-6 * (1 + jnp.abs(own.best.merit))
    gained = comparable(own.best.merit) < comparable(anchor.before) - gain
    improved = jnp.where(gained, own.spent, anchor.improved)

    def idle(share: Array, since: float) -> Array:
        return (own.spent > share) & (improved < since * own.spent)

    first = jnp.clip(PER_VARIABLE * min(task.size, 2**20), *map(progress.share, FIRST))
    side = progress.share(SIDE) // task.num_objectives
    stale = jnp.where(anchor.turn == 0, idle(first, 2 / 3), idle(side, 1 / 3))
    simple = (inner.failures > SINGLE_BASIN) & (inner.memory.minima.filled == 1)
    is_over = inner.is_over | ((stale | simple) & own.best.feasible)
    return anchor._replace(before=own.best.merit, improved=improved), is_over


def next_budget(anchor: Anchor, task: Task, progress: Progress) -> Array:
    """Return the points for the search that follows this one, or 0 if there is to be none."""
    left = task.num_objectives - anchor.turn
    budget = (progress.share(USUAL) - progress.spent) // jnp.maximum(left, 1)
    budget = jnp.minimum(budget, 2 * anchor.inner.progress.spent)
    return jnp.where((budget >= SHORTEST) & (left > 0), budget, 0)
