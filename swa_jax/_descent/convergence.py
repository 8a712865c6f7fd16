"""Whether a descent has ended at a minimum."""

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box, Point
from swa_jax._descent.descent import Descent, resolution
from swa_jax._linalg.arrays import along, length, rounding


def has_converged(
    before: Descent,
    after: Descent,
    point: Point,
    box: Box,
    eps: float,
    margin: Array | float,
    differenced: Array,
) -> Array:
    """Return whether a descent that has just tried this point is at the end of its own test.

    Its next step must predict no more than to round x would change. If it has settled, or if that
    step is negligible, it may also predicted the `margin`. One that was given up predicts more.

    Slopes that are `differenced` have half of the digits, so a step within those is enough too.
    """
    at_rest = after.settled | (box.separation(after.trial, after.x) <= eps**0.75)
    enough = resolution(after, box, eps) + jnp.where(at_rest, margin + rounding(after.fun, eps), 0)
    ended = (jnp.abs(after.gain) <= enough) | (
        differenced & box.agree(after.x, after.trial, eps**0.5)
    )
    ended &= jnp.isfinite(after.fun)
    # At the tip of a cusp there is no gradient, but there was one a negligible step away.
    unknown = ~jnp.isfinite(point.grad) & ~box.blocks(point.x, -point.grad)
    at_cusp = jnp.any(unknown & (before.slope.reshape(-1, len(point.x))[0] != 0)) & (before.age > 0)
    at_cusp &= box.separation(point.x, before.x) <= eps**0.5
    return ended & (~unknown.any() | at_cusp)


def has_moved(start: Array, end: Array, box: Box, eps: float) -> Array:
    """Return the variables that a descent has changed by more than rounding would."""
    step = box.shortest((end - start) * along(box.per_width, end))
    return jnp.abs(step) > eps**0.5


def is_switched_off(point: Point, box: Box, eps: float) -> Array:
    """Return the variables of a fit whose whole range would hardly change its residuals here."""
    assert point.linear is not None
    return length(box.slope(point.linear.jacobian).T) < eps**0.5 * jnp.sqrt(point.fun)


def with_trial(descent: Descent, now: Array, x: Array) -> Descent:
    """If `now`, have a descent try x before it ends."""
    trial, calm = jnp.where(now, x, descent.trial), jnp.where(now, 0, descent.calm)
    return descent._replace(trial=trial, calm=calm)
