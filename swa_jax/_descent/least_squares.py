"""The descent on a sum of squares: Levenberg and Marquardt's, in a trust region within the box.

A step minimises |r + J d|^2 + damping |d|^2. As in Moré's method, that is solved again and again
to find the damping at which d is as long as the radius. Here a tick makes a fixed number of those
passes, and the next goes on from the damping that they have reached. So no run of a batch waits for
another.

Each variable has a unit, in which its step is measured. That is the width of its range, unless its
column of the Jacobian shows that the range is far too wide for it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box, Point
from swa_jax._descent import descent as descents
from swa_jax._descent.descent import SUFFICIENT_DECREASE, Descent
from swa_jax._linalg.arrays import (
    choose,
    comparable,
    divide,
    finite_or_zero,
    peak,
    rounding,
    small_product,
)
from swa_jax._linalg.gram_schmidt import damped_solution
from swa_jax._xla.control import short_loop

# On hard fits, more passes than these save no evaluations. The fewer cost a tenth more.
THOROUGH, QUICK = 6, 2
# The radius over the last step: if most of the predicted decrease came true, little, or none.
GOOD, POOR, FAILED = 3.0, 0.5, 0.3
# A step along a curved valley ends up its side. From there, one of this share of its length is
# tried if it would save this share of the predicted decrease. Then the radius can grow a little.
DETOUR, SAVES, AFTER_DETOUR = 0.5, 0.3, 1.5
OVERSHOOT = 1.4  # The damping is only an estimate, so a step may exceed the radius by this factor.
# A variable's unit changes the residuals by at most this many times the model's largest term.
TERMS = 64.0


class Damping(NamedTuple):
    """What the last solve has shown of how the length of a step depends on the damping."""

    value: Array  # For a Jacobian whose largest entry is 1.
    length: Array
    curvature: Array

    def for_radius(self, radius: Array) -> Array:
        """Return the damping after one Newton step on 1 / length, which is nearly linear in it.

        It never falls to 0, so where the Jacobian is rank-deficient the step is the shortest.
        """
        eps = jnp.finfo(radius.dtype).eps
        newton = self.value + self.curvature * (self.length / radius - 1)
        return jnp.fmax(jnp.fmax(newton, eps * self.curvature), eps**2)


class Fit(NamedTuple):
    """What the descent keeps from tick to tick."""

    residuals: Array  # (n,), at the descent's point.
    jacobian: Array  # (n, n), per unit.
    units: Array
    step: Array  # The last step from that point, in its units and before the box has cut it.
    damping: Damping
    detour: Array  # The trial is a step from the one before, which failed.


class _Base(NamedTuple):
    """A point from which to step."""

    x: Array
    residuals: Array
    jacobian: Array
    units: Array

    @staticmethod
    def at(point: Point, box: Box) -> "_Base":
        """Return an evaluated point in its own units. A variable's term is |x| times its column."""
        assert point.linear is not None
        jacobian = finite_or_zero(point.linear.jacobian)
        columns = peak(jacobian.T)
        units = TERMS * peak(columns * point.x) / columns
        units = jnp.where((units > 0) & (units < box.width), units, box.width)
        residuals = finite_or_zero(point.linear.residuals)
        return _Base(point.x, residuals, finite_or_zero(jacobian * units[None]), units)

    def room(self, box: Box) -> tuple[Array, Array]:
        """Return the least and the greatest step of each variable."""
        return divide(box.lower - self.x, self.units), divide(box.upper - self.x, self.units)

    def predicted_decrease(self, step: Array) -> Array:
        """Return the fall in the sum of squares that the linear model predicts for a step."""
        change = small_product(self.jacobian, step)
        return -jnp.sum(change * (2 * self.residuals + change))


class _Pass(NamedTuple):
    step: Array  # It may leave the box.
    inside: Array  # As far as the steps could be followed within the box.
    held: Array  # The variables that stay where that has put them.
    damping: Damping


def begin(x: Array) -> Descent:
    """Return a descent that is about to begin at x. It learns no curvature: J gives that."""
    zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
    notes = Fit(zeros, jnp.outer(zeros, zeros), zeros, zeros, Damping(zero, zero, zero), zero > 0)
    return descents.begin(x, notes=notes)._replace(curvature=None)


def advance(descent: Descent, point: Point, box: Box, eps: float, passes: int) -> Descent:
    """Judge the evaluated trial and propose the next, with so many `passes` over the step."""
    notes, at_start, fun = descent.notes, descent.age == 0, comparable(point.fun)
    tried = _Base.at(point, box)
    removable, stride = jnp.sum(tried.residuals**2), jnp.sqrt(jnp.sum(notes.step**2))
    kept = divide(descent.fun - fun, descent.gain)
    # Where the values differ by rounding alone, the part that a step can remove shows progress.
    level = fun <= descent.fun + rounding(descent.fun, eps)
    level &= removable < jnp.sum(notes.residuals**2) / 4
    accepted = at_start | level | (kept > SUFFICIENT_DECREASE)
    growth = jnp.where(kept > 0.7, GOOD, jnp.where(kept > 0.25, 1, POOR))
    growth = jnp.where(accepted, jnp.where(notes.detour, AFTER_DETOUR, growth), FAILED)
    radius = jnp.where(at_start, descent.radius, growth * stride)

    own = choose(accepted, tried, _Base(descent.x, notes.residuals, notes.jacobian, notes.units))
    needed = fun - descent.fun + SAVES * descent.gain
    may_detour = ~accepted & ~notes.detour & (removable > needed)
    base, reach = choose(may_detour, (tried, DETOUR * stride), (own, radius))
    step, damping = _step(base, reach, notes.damping, at_start, box, passes)
    # If the detour does not predict enough, the step that failed is tried again, but shorter.
    detour = may_detour & (base.predicted_decrease(jnp.clip(step, *base.room(box))) > needed)
    base, step = choose(may_detour & ~detour, (own, FAILED * notes.step), (base, step))

    lower, upper = base.room(box)
    trial = jnp.where(step <= lower, box.lower, box.clip(base.x + step * base.units))
    trial = jnp.where(step >= upper, box.upper, trial)
    # A step that the box has spoiled will fail, but must not pass for the end of the descent.
    gain = base.predicted_decrease(jnp.clip(step, lower, upper))
    gain = jnp.where(gain > 0, gain, base.predicted_decrease(step))
    gain -= jnp.where(detour, fun - descent.fun, 0)
    fun, slope = choose(accepted, (fun, box.slope(point.grad)), (descent.fun, descent.slope))
    moves = (peak(divide(trial - own.x, own.units)) > eps**1.5) & jnp.isfinite(fun) & (gain > 0)
    return descent._replace(
        x=own.x,
        fun=fun,
        slope=slope,
        trial=trial,
        radius=radius,
        gain=jnp.where(moves, gain, 0),
        age=descent.age + 1,
        notes=Fit(
            own.residuals,
            own.jacobian,
            own.units,
            jnp.where(detour, notes.step, step),
            damping,
            detour,
        ),
    )


def _step(
    base: _Base, radius: Array, last: Damping, first: Array, box: Box, passes: int
) -> tuple[Array, Damping]:
    """Return a step of about the radius or less. A variable that meets a bound is held there.

    The `first` step of a descent has no `last` solve to go by.
    """
    scale, (lower, upper) = divide(1, peak(base.jacobian.ravel())), base.room(box)
    jacobian, residuals = scale * base.jacobian, scale * base.residuals
    downhill = -small_product(jacobian.T, residuals)
    blocked = box.blocks(base.x, downhill)
    # With this damping the step is surely within the radius.
    cautious = jnp.sqrt(jnp.sum(jnp.where(blocked, 0, downhill) ** 2)) / radius
    last = choose(first, Damping(cautious, radius, 0 * radius), last)

    def solve(_: int, before: _Pass) -> _Pass:
        inside, held, last = before.inside, before.held, before.damping
        moved, value = jnp.where(held, inside, 0), last.for_radius(radius)
        rest = residuals + small_product(jacobian, moved)
        free, curvature = damped_solution(jnp.where(held[None], 0, jacobian), rest, value)
        free = finite_or_zero(free)
        length = jnp.sqrt(jnp.sum(free**2))
        step = moved + jnp.minimum(1, divide(OVERSHOOT * radius, length)) * free
        # Once the damping is right, follow the step to the first bound that it meets.
        move = step - inside
        wall = jnp.where(move > 0, upper, lower)
        room = jnp.where(held | (move == 0), jnp.inf, (wall - inside) / move)
        meets, met = (room.min() < 1) & (length < OVERSHOOT * radius), room <= room.min()
        inside = jnp.where(meets, jnp.where(met, wall, inside + room.min() * move), inside)
        return _Pass(step, inside, held | (meets & met), Damping(value, length, curvature))

    zeros = jnp.zeros_like(base.x)
    end = short_loop(passes, solve, _Pass(zeros, zeros, blocked, last))
    return end.step, end.damping
