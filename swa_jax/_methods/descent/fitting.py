"""The descent on a sum of squares: Levenberg and Marquardt's, in a trust region within the box.

The Jacobian gives the curvature at once, so nothing is learned from step to step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods.descent import descent as descents
from swa_jax._methods.descent.descent import SUFFICIENT_DECREASE, Descent
from swa_jax._methods.points import Box, Point
from swa_jax._numerics.arrays import (
    choose,
    comparable,
    divide,
    finite_or_zero,
    length,
    peak,
    rounding,
    small_product,
)
from swa_jax._numerics.factors import one_at_a_time

# The radius over the last step: after one that kept most of its promise, little of it, or none.
GOOD, POOR, FAILED = 3.0, 0.5, 0.3
# A step along a curved valley ends up its side. From there, one of up to this share of its length
# is tried if it would save this share of the promise. Then the radius can grow a little.
DETOUR, SAVES, AFTER_DETOUR = 0.5, 0.3, 1.5
BOUND_PASSES = 4  # Each may bring one more variable to rest on a bound.


class Fit(NamedTuple):
    residuals: Array  # (n,), at the descent's point.
    jacobian: Array  # (n, n), per width.
    stride: Array  # The length of the last step from that point.
    detour: Array  # The trial is a step from the one before, which failed.


class _Base(NamedTuple):
    """A point from which to step."""

    x: Array
    residuals: Array
    jacobian: Array
    radius: Array


def begin(x: Array) -> Descent:
    zeros = jnp.zeros((len(x), len(x)), x.dtype)
    return descents.begin(x, notes=Fit(zeros[0], zeros, zeros[0, 0], jnp.zeros((), bool)))


def advance(descent: Descent, point: Point, box: Box, eps: float) -> Descent:
    """As `descent.advance`."""
    assert point.linear is not None
    notes, landing, fun = descent.notes, descent.age == 0, comparable(point.fun)
    residuals, jacobian = finite_or_zero(point.linear.residuals), box.slope(point.linear.jacobian)
    kept = divide(descent.fun - fun, descent.gain)
    # Where the values differ by rounding alone, the part that a step can remove shows progress.
    level = fun <= descent.fun + rounding(descent.fun, eps)
    level &= length(residuals) < length(notes.residuals) / 2
    accepted = landing | level | (kept > SUFFICIENT_DECREASE)
    growth = jnp.where(kept > 0.7, GOOD, jnp.where(kept > 0.25, 1, POOR))
    growth = jnp.where(accepted, jnp.where(notes.detour, AFTER_DETOUR, growth), FAILED)
    radius = jnp.where(landing, descent.radius, growth * notes.stride)

    tried = _Base(point.x, residuals, jacobian, DETOUR * notes.stride)
    old = _Base(descent.x, notes.residuals, notes.jacobian, radius)
    own = choose(accepted, tried._replace(radius=radius), old)
    may = ~accepted & ~notes.detour & jnp.isfinite(fun)
    needed = fun - descent.fun + SAVES * descent.gain
    detour, trial, gain, stride = one_at_a_time(_next, own, tried, may, needed, box)
    gain -= jnp.where(detour, fun - descent.fun, 0)

    fun, slope = choose(accepted, (fun, box.slope(point.grad)), (descent.fun, descent.slope))
    moves = (box.separation(trial, own.x) > eps**1.5) & jnp.isfinite(fun) & (gain > 0)
    return descent._replace(
        x=own.x,
        fun=fun,
        slope=slope,
        trial=trial,
        radius=radius,
        gain=jnp.where(moves, gain, 0),
        age=descent.age + 1,
        notes=Fit(own.residuals, own.jacobian, jnp.where(detour, notes.stride, stride), detour),
    )


def _next(own: _Base, tried: _Base, may: Array, needed: Array, box: Box) -> tuple[Array, ...]:
    """The step from the trial if it `may` be taken and promises what is `needed`, or else our own.

    Returns which it is, where it ends, the fall that it promises, and its length.
    """

    def attempt(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        detour = loop[1]
        trial, gain, stride = _step(choose(detour, tried, own), box)
        return detour & ~(gain > needed), detour & (gain > needed), trial, gain, stride

    first = jnp.ones((), bool), may, own.x, needed, needed
    return jax.lax.while_loop(lambda loop: loop[0], attempt, first)[1:]


def _step(base: _Base, box: Box) -> tuple[Array, Array, Array]:
    """Go toward the model's least point. Where a bound is met, hold that variable and aim anew."""
    x, residuals, jacobian, radius = base
    lower, upper = ((side - x) * box.per_width for side in box)

    def aim(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, held, d = loop
        rest = residuals + small_product(jacobian, jnp.where(held, d, 0))
        free = _damped(jnp.where(held[None], 0, jacobian), rest, radius)
        move = jnp.where(held, 0, free - d)
        wall = jnp.where(move > 0, upper, lower)
        room = jnp.where(move == 0, jnp.inf, (wall - d) / move)
        share = jnp.minimum(room.min(), 1)
        d = jnp.where(room <= share, wall, d + share * move)
        return jnp.where(share < 1, left - 1, 0), held | (room <= share), d

    downhill = -small_product(jacobian.T, divide(residuals, peak(residuals)))
    first = jnp.int32(BOUND_PASSES), box.blocks(x, downhill), 0 * x
    d = jax.lax.while_loop(lambda loop: loop[0] > 0, aim, first)[2]
    trial = jnp.where(d == upper, box.upper, jnp.where(d == lower, box.lower, x + d * box.width))
    change = small_product(jacobian, d)
    return box.clip(trial), -jnp.sum(change * (2 * residuals + change)), length(d)


def _damped(jacobian: Array, residuals: Array, radius: Array) -> Array:
    """The d of least |residuals + jacobian d| that is about as short as the radius, or shorter."""
    size, eps = peak(jacobian.ravel()), jnp.finfo(jacobian.dtype).eps
    left, values, right = jnp.linalg.svd(finite_or_zero(jacobian / size))
    pulls = finite_or_zero(values * small_product(left.T, residuals / size))

    def refine(_: Array, damping: Array) -> Array:
        """Newton's method on 1 / |d|, which is nearly linear in the damping."""
        d = pulls / (values**2 + damping)
        rate = jnp.sum(divide(d, length(d)) ** 2 / (values**2 + damping))
        return damping + jnp.maximum(divide(length(d) / radius - 1, rate), 0)

    least = jnp.maximum(jnp.max(jnp.abs(pulls) / radius - values**2), (10 * eps) ** 2)
    damping = jax.lax.fori_loop(0, 5, refine, least)
    return finite_or_zero(-small_product(right.T, pulls / (values**2 + damping)))
