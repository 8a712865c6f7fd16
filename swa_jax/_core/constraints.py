"""How points are compared when there are constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box, Constraints, Point
from swa_jax._linalg.arrays import comparable, divide, finite_or_zero, projections, ranks

# A violation within the tolerance costs this many times what the objective could gain by moving as
# far. So using up the tolerance does not pay, even at a sharp corner.
SURCHARGE = 1e3


class Kinds(NamedTuple):
    """How many constraints there are. The inequalities come first."""

    ineq: int = 0
    eq: int = 0

    @property
    def total(self) -> int:
        return self.ineq + self.eq

    def one_sided(self, array: Array, sign: int = -1) -> Array:
        """Write each equality along the first axis as two inequalities."""
        return jnp.concatenate([array, sign * array[self.ineq :]])

    def folded(self, multipliers: Array) -> Array:
        """Return the multipliers that stand for those of the one-sided constraints."""
        return multipliers[: self.total].at[self.ineq :].add(-multipliers[self.total :])

    def violations(self, values: Array) -> Array:
        return jnp.maximum(values, -values * (jnp.arange(self.total) >= self.ineq))

    def exceed(self, values: Array, tolerances: Array) -> Array:
        """Return whether any of these values of the constraints is beyond its tolerance."""
        return jnp.any(self.violations(values) > tolerances)


class Limits(NamedTuple):
    """What an answer reports of the constraints."""

    violation: Array  # () or (W,)
    multipliers: Array  # (k,) or (W, k)


def blur(x: Array, grad: Array, box: Box, eps: float) -> Array:
    """Return the rounding error to be expected in each constraint."""
    # Near 0 the terms say nothing of the constants that they cancel.
    sizes = jnp.maximum(jnp.abs(x), jnp.minimum(box.width / 8, 1))
    return 2 * eps * projections(jnp.abs(finite_or_zero(grad)), sizes)


def widened(
    tolerances: Array, most: Array, x: Array, values: Array, grad: Array, box: Box, eps: float
) -> Array:
    """Return each constraint's tolerance once these points have shown more of its range.

    It is the share `most` of that range, but no more than `most` and no less than rounding. The
    range is taken to be the largest value that has been seen, or slope across the box.
    """

    def shown(x: Array, values: Array, grad: Array) -> Array:
        window, size = box.around(x), jnp.abs(finite_or_zero(values))
        extent = jnp.maximum(size, jnp.sum(jnp.abs(window.slope(grad)), axis=1))
        return jnp.maximum(most * extent, 4 * blur(x, grad, window, eps))

    return jnp.clip(jax.vmap(shown)(x, values, grad).max(axis=0), tolerances, most)


def judged(
    x: Array, values: Array, grad: Array, kinds: Kinds, tolerances: Array, box: Box, eps: float
) -> Point:
    """Return one point, from its objectives followed by its constraints."""
    m, box = len(values) - kinds.total, box.around(x)
    (fun, limits), (grad, rows) = (jnp.split(each, [m]) for each in (values, grad))
    limits = jnp.where(jnp.isneginf(limits), -(jnp.finfo(x.dtype).max ** 0.5), limits)
    violations = jnp.maximum(kinds.violations(limits), 0)
    violation = jnp.where(jnp.isnan(limits).any(), jnp.nan, violations.max())
    fun = jnp.where(jnp.isfinite(violation), fun, jnp.nan)
    excess = jnp.where(jnp.all(violations <= tolerances), 0, violation)
    excess = jnp.where(jnp.isfinite(fun).all(), excess, jnp.inf)

    # Without gradients, nothing shows whether a small violation is a short way.
    beyond = jnp.maximum(violations - blur(x, rows, box, eps), 0)
    lengths, steepness = (jnp.sum(jnp.abs(box.slope(each)), axis=1) for each in (rows, grad))
    distance = jnp.max(divide(beyond, lengths + beyond))
    unknown = jnp.isnan(grad).all(axis=1) & (distance > 0)
    surcharge = jnp.where(unknown, jnp.finfo(x.dtype).max ** 0.5, SURCHARGE * steepness * distance)
    if m == 1:
        fun, grad, surcharge = fun[0], grad[0], surcharge[0]
    return Point(x, fun, grad, Constraints(limits, rows, violation, excess, surcharge))


def ranked(points: Point) -> Array:
    """Return keys that sort the feasible points by value, and then the others by violation."""
    if points.constraints is None:
        return comparable(points.fun)
    places = ranks(comparable(points.merit)).astype(points.x.dtype)
    return jnp.where(points.feasible, places, places + len(places))
