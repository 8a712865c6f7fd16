"""How far a run has come: the evaluations spent, the best point, its history, and when to stop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.archive import SAME_MINIMUM
from swa_jax._core.confirmations import Confirmations
from swa_jax._core.points import Box, Point
from swa_jax._linalg.arrays import choose, comparable, peak, rounding, rows, take_row

NEVER = 2**31 - 1  # Evaluations are counted in int32.
# Slots are spaced geometrically up to the budget: 3% apart for a million evaluations.
TRAIL_SLOTS = 512
POLISH_PAST_TARGET = 20  # A quasi-Newton descent that is already near needs about this many.
GAIN = 10  # A fall of fewer roundings than this may come from the order of a sum.
SURE = 2  # A mean is below another value if it is so by this many standard errors.


class Trail(NamedTuple):
    """The last entry that fell in each slot. An empty slot has no evaluations."""

    num_evals: Array  # (TRAIL_SLOTS,)
    fun: Array  # (TRAIL_SLOTS,) or (TRAIL_SLOTS, m)


class Patience(NamedTuple):
    evals: Array  # How long a run may go without a gain.
    since: Array  # The count of evaluations at the last gain,
    x: Array  # and the best point then.
    fun: Array
    deadline: Array  # The count of points at which a run that has stalled must end.


class Convergence(NamedTuple):
    """The best point as it was when a descent last converged there."""

    x: Array
    fun: Array  # Infinite if none has.
    only_rounding: Array  # The best value is rounding error; see `cancellation`.


class Progress(NamedTuple):
    """Methods plan in points. With finite differences, one of those takes several evaluations."""

    spent: Array  # Points.
    num_evals: Array
    max_evals: Array
    price: Array  # Evaluations for a point with its gradient.
    target: Array
    # With m objectives, row j is the best point for objective j, so `fun` is the ideal point.
    best: Point
    searched: Array  # Points spent before the target was reached.
    patience: Patience
    trail: Trail | None
    tolerance: Any = None  # With constraints, the most that any may be violated.
    wanted_minima: Array | None = None  # Their values in order, if the user wants several.
    error: Array | None = None  # With noise, the standard error of the best value.
    confirmations: Confirmations | None = None  # If the search counts them.
    tolerances: Any = None  # That of each constraint. They only grow; see `constraints.widened`.
    convergence: Any = None  # A `Convergence`.

    @property
    def budget(self) -> Array:
        """In points, if all that are to come have gradients."""
        return self.spent + jax.lax.div(self.max_evals - self.num_evals, self.price)

    @property
    def remaining(self) -> Array:
        return jnp.minimum(self.budget, self.patience.deadline) - self.spent

    @property
    def on_target(self) -> Array:
        value = self.best.value if self.error is None else self.best.value + SURE * self.error
        return jnp.all(jnp.isfinite(self.best.fun) & (value <= self.target))

    @property
    def confirmed(self) -> Array:
        own = self.confirmations
        return jnp.zeros((), bool) if own is None else own.total >= own.wanted

    @property
    def all_on_target(self) -> Array:
        """Whether each minimum that is wanted is on target."""
        wanted = self.wanted_minima
        return self.on_target & (wanted is None or wanted[-1] <= self.target)

    @property
    def reached(self) -> Array:
        """Whether the search may stop."""
        return self.all_on_target | self.confirmed

    def margin(self, eps: float) -> Array:
        """Return the most by which two values of the best minimum may differ."""
        assert self.confirmations is not None
        return self.confirmations.margin(self.best.merit, eps)

    def has_converged(self, box: Box, eps: float) -> Array:
        """Return whether the best point is on target, or only adds digits to a descent's end."""
        best, counted, last = self.best, self.confirmations, self.convergence
        box = box.around(best.x)
        near = box.separation(best.x, last.x) <= SAME_MINIMUM
        margin = 0 if counted is None else counted.margin(best.value, eps, near)
        # With differences, a descent crawls on within their error long after it has converged.
        crawled = (self.price > 1) & (last.fun < jnp.inf) & box.agree(best.x, last.x, eps**0.3)
        ended = jnp.isfinite(best.value) & ((best.value >= last.fun - margin) | crawled)
        return (self.on_target | ended) & ~last.only_rounding

    def with_convergence(self, now: Array) -> "Progress":
        """If `now`, take note that a descent has converged at the best point."""
        best, last = self.best, self.convergence
        x, fun = choose(now & best.feasible, (best.x, best.fun), (last.x, last.fun))
        return self._replace(convergence=last._replace(x=x, fun=fun))

    def tolerates(self, violation: Array) -> Array | bool:
        """Return False for a largest violation that no constraint may have."""
        return self.tolerances is None or violation <= self.tolerances.max()

    def or_worse(self, fun: Array) -> Array:
        """Return what a minimum must beat to be of use, if it is otherwise `fun`."""
        if self.wanted_minima is None:
            return fun
        return jnp.where(self.best.feasible, jnp.maximum(fun, self.wanted_minima[-1]), fun)

    @property
    def stalled(self) -> Array:
        return self.patience.deadline < NEVER

    @property
    def may_polish(self) -> Array:
        """Past the target, the best point is polished only for a few evaluations more."""
        return self.spent - self.searched < POLISH_PAST_TARGET + self.searched // 8

    def share(self, share: float) -> Array:
        """Return this share of the budget, in points."""
        return part(self.budget, share)

    def reserve(self, n: int) -> Array:
        """Return points held back from the search to polish one answer of n variables."""
        return jnp.minimum(jax.lax.div(self.budget, jnp.int32(10)), 60 + 2 * min(n, 100))

    def charge(self, points: Array | int, gradients: Array | bool = False) -> "Progress":
        points = jnp.asarray(points, jnp.int32)
        return self._replace(
            spent=self.spent + points,
            num_evals=self.num_evals + jnp.where(gradients, points * self.price, points),
            searched=jnp.where(self.reached, self.searched, self.spent + points),
        )

    def enter(self, points: Point) -> "Progress":
        """Keep the best of a batch of points."""
        new = best_of(points)
        if new.constraints is not None:
            return self._enter_judged(new)
        best = choose(comparable(new.fun) < comparable(self.best.fun), new, self.best)
        # A tie goes to the later point, which a descent has made more stationary, unless it is
        # clearly steeper. The same point again may bring the gradient that it lacked.
        same, sloped = jnp.all(new.x == best.x, axis=-1), jnp.any(~jnp.isnan(new.grad), axis=-1)
        tied = ((new.fun == best.fun) | (same & ~jnp.isnan(new.fun))) & sloped
        tied &= ~(peak(new.grad) > 2 * peak(best.grad))
        return self._replace(best=choose(tied, new._replace(fun=best.fun), best))

    def _enter_judged(self, new: Point) -> "Progress":
        """Keep the point with the lesser violation, or among feasible ones the lower merit."""
        old, sloped = self.best, jnp.any(~jnp.isnan(new.grad), axis=-1)
        ours, theirs = comparable(new.merit), comparable(old.merit)
        tied = ((ours == theirs) | jnp.all(new.x == old.x, axis=-1)) & sloped & jnp.isfinite(ours)
        wins = jnp.where(new.feasible == old.feasible, (ours < theirs) | tied, new.feasible)
        first = new.feasible & ~old.feasible  # What it has gained so far was of another kind.
        patience = self.patience._replace(fun=jnp.where(first, jnp.inf, self.patience.fun))
        return self._replace(best=choose(wins, new, old), patience=patience)

    def has_gained(self, box: Box, eps: float) -> Array:
        """Return whether the best point has done more since the last gain than add digits.

        A very wide box must be narrowed to the window round that point.
        """
        best, last = self.best, self.patience
        fell = comparable(best.merit) < comparable(last.fun) - GAIN * rounding(last.fun, eps)
        return fell & ~(box.separation(best.x, last.x) <= eps**0.5)

    def reviewed(self, gained: Array, reserve: Array) -> "Progress":
        """Take note of a round. A run whose patience is at an end has only the `reserve` left."""
        last = self.patience
        now = last._replace(since=self.num_evals, x=self.best.x, fun=self.best.merit)
        last = choose(gained, now, last)
        stalls = (self.num_evals - last.since >= last.evals) & (reserve < self.remaining)
        deadline = jnp.where(stalls, self.spent + reserve, last.deadline)
        return self._replace(patience=last._replace(deadline=deadline))

    def marked(self) -> "Progress":
        """Write the present count and best value to the trail. The starts have the first slot."""
        if self.trail is None:
            return self
        (num_evals, fun), now = self.trail, self.num_evals
        spent, budget = (jnp.log1p(n.astype(jnp.float32)) for n in (now, self.max_evals))
        slot = jnp.clip((spent / budget * TRAIL_SLOTS).astype(jnp.int32), 1, TRAIL_SLOTS - 1)
        slot = jnp.where(num_evals[0] == 0, 0, slot)
        trail = Trail(num_evals.at[slot].set(now), fun.at[slot].set(self.best.value))
        return self._replace(trail=trail)


def part(count: Array, share: Any) -> Array:
    return jnp.minimum((share * count.astype(jnp.float32)).astype(jnp.int32), count)


def unspent(
    starts: Point,
    max_evals: Array,
    price: Array,
    target: Array,
    patience: Array,
    history: bool,
    tolerances: Array | None = None,
) -> Progress:
    """Return the progress of a run that has spent nothing.

    Its best point is the best of these, evaluated or not.
    """
    best, zero = best_of(starts), jnp.zeros((), jnp.int32)
    trail = None
    if history:
        values = jnp.broadcast_to(best.fun, (TRAIL_SLOTS, *best.fun.shape))
        trail = Trail(jnp.zeros(TRAIL_SLOTS, jnp.int32), values)
    waiting = Patience(patience, zero, best.x, best.merit, zero + NEVER)
    parts = max_evals, price, target, best, zero, waiting, trail
    never = Convergence(best.x, jnp.full_like(target, jnp.inf), jnp.zeros((), bool))
    return Progress(zero, zero, *parts, tolerances=tolerances, convergence=never)


def read_trail(trail: Trail) -> Trail:
    """Fill each empty slot with the entry before it."""
    return rows(trail, jax.lax.cummax(jnp.where(trail.num_evals > 0, jnp.arange(TRAIL_SLOTS), 0)))


def best_of(points: Point) -> Point:
    if points.fun.ndim == 1:
        lone = len(points.x) == 1
        return rows(points, 0) if lone else take_row(points, jnp.argmin(_scores(points)))
    # A point with one undefined objective is no candidate for the others either.
    points = points._replace(fun=choose(jnp.isfinite(points.fun).all(axis=1), points.fun, jnp.nan))
    best, each = jnp.argmin(_scores(points), axis=0), jnp.arange(points.fun.shape[1])
    if (limits := points.constraints) is not None:
        limits = rows(limits, best)._replace(surcharge=limits.surcharge[best, each])
    return Point(points.x[best], points.fun[best, each], points.grad[best, each], limits)


def _scores(points: Point) -> Array:
    """Return a score for each point, of which the best has the least."""
    if points.constraints is None:
        return comparable(points.fun)
    rivals = points.feasible | ~points.feasible.any()
    return choose(rivals, comparable(points.merit), jnp.inf)
