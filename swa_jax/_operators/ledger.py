"""The account of a run: evaluations spent, the best point, and its history."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._operators.passes import anywhere, together
from swa_jax._operators.point import Point, Tree, choose, comparable, rows

# Slots are spaced geometrically up to the budget: 3% apart for a million evaluations.
TRAIL_SLOTS = 512
POLISH_PAST_TARGET = 20  # A quasi-Newton descent that is already near needs about this many.


class Trail(NamedTuple):
    """The last entry that fell in each slot. An empty slot has no evaluations."""

    num_evals: Array  # (TRAIL_SLOTS,)
    fun: Array  # (TRAIL_SLOTS,) or (TRAIL_SLOTS, m)


class Ledger(NamedTuple):
    num_evals: Array
    max_evals: Array
    target: Array
    # With m objectives, row j is the best point for objective j, so `fun` is the ideal point.
    best: Point
    trail: Trail | None
    searched: Array  # Evaluations made before the target was reached.

    @property
    def remaining(self) -> Array:
        return self.max_evals - self.num_evals

    @property
    def reached(self) -> Array:
        return jnp.all(jnp.isfinite(self.best.fun) & (self.best.fun <= self.target))

    @property
    def may_polish(self) -> Array:
        """Past the target, the best point is polished only for a few evaluations more."""
        return self.num_evals - self.searched < POLISH_PAST_TARGET + self.searched // 8

    def enter(self, points: Point, cost: Array | int) -> "Ledger":
        """Charge `cost` evaluations, and keep the best of a batch of points."""
        new = _best_of(points)
        best = choose(comparable(new.fun) < comparable(self.best.fun), new, self.best)
        # A tie goes to the later point, which a descent has made more stationary. The same
        # point again may bring the gradient that it lacked.
        differs, sloped = together(anywhere(new.x != best.x), anywhere(~jnp.isnan(new.grad)))
        tied = ((new.fun == best.fun) | ~differs) & sloped
        best = choose(tied, new._replace(fun=best.fun), best)
        num_evals = self.num_evals + jnp.asarray(cost, jnp.int32)
        searched = jnp.where(self.reached, self.searched, num_evals)
        return self._replace(num_evals=num_evals, best=best, searched=searched).marked()

    def marked(self) -> "Ledger":
        """Write the present count and best value to the trail."""
        if self.trail is None:
            return self
        spent, budget = (jnp.log1p(n.astype(jnp.float32)) for n in (self.num_evals, self.max_evals))
        slot = jnp.clip((spent / budget * TRAIL_SLOTS).astype(jnp.int32), 1, TRAIL_SLOTS - 1)
        num_evals, fun = self.trail
        trail = Trail(num_evals.at[slot].set(self.num_evals), fun.at[slot].set(self.best.fun))
        return self._replace(trail=trail)


def start(points: Point, cost: Array, max_evals: Array, target: Array, history: bool) -> Ledger:
    best, cost = _best_of(points), cost.astype(jnp.int32)
    trail = None
    if history:
        counts = jnp.zeros(TRAIL_SLOTS, jnp.int32).at[0].set(cost)
        trail = Trail(counts, jnp.broadcast_to(best.fun, (TRAIL_SLOTS, *best.fun.shape)))
    return Ledger(cost, max_evals, target, best, trail, cost)


def repeat(
    times: Array,
    work: Callable[[Array, Tree, Ledger], tuple[Tree, Ledger]],
    state: Tree,
    ledger: Ledger,
) -> tuple[Tree, Ledger]:
    """Call `work(i, state, ledger)` for i below `times`, or until the target is reached."""
    _, state, ledger = jax.lax.while_loop(
        lambda loop: (loop[0] < times) & ~loop[2].reached,
        lambda loop: (loop[0] + 1, *work(*loop)),
        (jnp.int32(0), state, ledger),
    )
    return state, ledger


def when(
    due: Array, work: Callable[[Tree, Ledger], tuple[Tree, Ledger]], state: Tree, ledger: Ledger
) -> tuple[Tree, Ledger]:
    """Call `work` if it is due. Unlike a `cond`, it is free under `vmap` until a run needs it."""
    return jax.lax.while_loop(
        lambda loop: loop[0], lambda loop: (~loop[0], *work(*loop[1:])), (due, state, ledger)
    )[1:]


def read_trail(trail: Trail) -> Trail:
    """Fill each empty slot with the entry before it."""
    return rows(trail, jax.lax.cummax(jnp.where(trail.num_evals > 0, jnp.arange(TRAIL_SLOTS), 0)))


def _best_of(points: Point) -> Point:
    if points.fun.ndim == 1:
        return rows(points, jnp.argmin(comparable(points.fun)) if len(points.x) > 1 else 0)
    # A point with one undefined objective is no candidate for the others either.
    fun = choose(jnp.isfinite(points.fun).all(axis=1), points.fun, jnp.nan)
    best, each = jnp.argmin(comparable(fun), axis=0), jnp.arange(fun.shape[1])
    return Point(points.x[best], fun[best, each], points.grad[best, each])
