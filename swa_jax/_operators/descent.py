"""Downstream to the bottom: a projected quasi-Newton descent that takes one evaluation a tick.

The functions handle one stream. There is no inner line search, so under `vmap` no lane waits
for another. Steps and gradients are measured in units of the box's width.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._operators import curvature as curvatures
from swa_jax._operators.curvature import Curvature
from swa_jax._operators.line_search import SUFFICIENT_DECREASE
from swa_jax._operators.passes import alone, peak, stored, together, total
from swa_jax._operators.point import Box, Point, choose, comparable, divide, finite_or_zero

FIRST_RADIUS = 0.1  # Of the box. A longer first step would forget where the stream landed.
RADIUS_GROWTH = 4.0  # Faster growth is mostly undone by failed trials.
# A failed trial still teaches curvature, which is what gets a stream along a kink, unless it
# rose by more than this many times the promised fall: then it hit a wall.
WALL = 30.0
# After a landing the inherited curvature is trusted for this many steps, or until one fails.
# The first steps cross hilltops, and what they would teach is wrong for the bottom.
TRUSTED_STEPS = 3
SETTLED = 2  # Calm ticks that end a descent. One alone may only show a poor estimate of H.


class Descent(NamedTuple):
    x: Array  # The lowest point so far.
    fun: Array
    slope: Array  # Its gradient, per width.
    trial: Array  # The point to evaluate next.
    radius: Array  # No variable moves further than this in one step.
    shortened: Array  # The trial is this share of the full step.
    gain: Array  # The fall that the trial promises. If negative, the curvature is to be reset.
    age: Array  # Ticks since the landing; 0 while `trial` is the landing itself.
    trusting: Array
    curvature: Curvature


def begin(x: Array) -> Descent:
    """A descent that is about to land at x, and knows no curvature."""
    inf, age = jnp.full((), jnp.inf, x.dtype), jnp.zeros((), jnp.int32)
    unknown = curvatures.unknown(len(x), x.dtype)
    return Descent(x, inf, jnp.zeros_like(x), x, inf, inf, -inf, age, age > 0, unknown)


def land(descent: Descent, now: Array, x: Array, nearby: Array) -> Descent:
    """Begin again at x, if `now`. All the curvature carries over to a place `nearby`."""
    gain = jnp.where(now, jnp.where(nearby, 1, -1), descent.gain)
    return descent._replace(trial=choose(now, x, descent.trial), age=descent.age * ~now, gain=gain)


def advance(descent: Descent, point: Point, box: Box, eps: float) -> Descent:
    """Judge the evaluated trial, learn from it, and propose x - H g, within the radius."""
    landing = descent.age == 0
    fun, slope = comparable(point.fun), finite_or_zero(point.grad * box.width)
    step = (point.x - descent.x) * box.per_width
    held = (step == 0) & box.blocks(point.x, step)
    stride = curvatures.measure(step, descent.slope, slope, held)
    before, after, length, rise = stride.before, stride.after, stride.length, fun - descent.fun

    # Where the values differ by rounding alone, a flatter slope is the evidence of progress.
    level = (rise <= rounding(descent.fun, eps)) & (jnp.abs(after) < -0.5 * before)
    accepted = landing | level | ((rise < 0) & (rise <= SUFFICIENT_DECREASE * before))
    trusting = accepted & descent.trusting & (descent.age <= TRUSTED_STEPS)
    trusting = jnp.where(landing, descent.curvature.axes.scale > 0, trusting)
    learn = ~landing & ~trusting & (accepted | ((rise < -WALL * before) & (after > 0)))
    grown = jnp.maximum(RADIUS_GROWTH * length, descent.radius / 2)
    radius = jnp.where(accepted, grown, length * _backtrack(rise, before, after))
    radius = jnp.where(landing, FIRST_RADIUS, radius)
    fun = jnp.where(accepted, fun, descent.fun)
    accepted, trusting, learn, radius, fun = stored((accepted, trusting, learn, radius, fun))
    x, slope = choose(accepted, (point.x, stride.new), (descent.x, descent.slope))
    curvature = descent.curvature.learn(learn, stride, descent.shortened)

    blocked = box.blocks(x, -slope)
    downhill = jnp.where(blocked, 0, -slope)
    # Rounding can cost H its positive definiteness, which shows as a step that promised a rise.
    curvature = curvature.reset(~(descent.gain >= 0), FIRST_RADIUS / alone(peak(downhill)))
    direction = finite_or_zero(jnp.where(blocked, 0, curvature.times(downhill)))
    # While H is diagonal, one soft variable need not hold back the others.
    direction = jnp.where(
        accepted & (curvature.pairs == 0), jnp.clip(direction, -radius, radius), direction
    )
    reach, fall = together(peak(direction), total(downhill * direction))
    trial, shortened, moves = stride_out(x, direction, reach, radius, box, eps)
    gain = jnp.where(moves & jnp.isfinite(fun), shortened * fall, 0)
    return Descent(
        x, fun, slope, trial, radius, shortened, gain, descent.age + 1, trusting, curvature
    )


def stride_out(
    x: Array, direction: Array, reach: Array, radius: Array, box: Box, eps: float
) -> tuple[Array, Array, Array]:
    """Shorten a step, whose largest component is `reach`, to the radius.

    Returns the trial, the share of the step that is left, and whether it is worth taking.
    """
    shortened = jnp.minimum(1, divide(radius, reach))
    return box.clip(x + shortened * direction * box.width), shortened, shortened * reach > eps**1.5


def count_calm(calm: Array, gain: Array, enough: Array) -> Array:
    """Count the ticks in a row that promise no more than `enough`. No move at all settles it."""
    return jnp.where(gain == 0, SETTLED, jnp.where(jnp.abs(gain) <= enough, calm + 1, 0))


def rounding(fun: Array, eps: float) -> Array:
    """A difference in value too small to mean anything."""
    return 4 * eps * jnp.abs(finite_or_zero(fun))


def _backtrack(rise: Array, before: Array, after: Array) -> Array:
    """Where along a failed step the cubic through both ends' values and slopes is least."""
    rise, after = rise / jnp.abs(before), after / jnp.abs(before)  # So that `before` is -1.
    bend = after - 1 - 3 * rise
    root = jnp.sqrt(bend**2 + after)
    share = 1 - (after + root - bend) / (after + 1 + 2 * root)
    return jnp.where(share > 0.1, jnp.minimum(share, 0.5), 0.1)
