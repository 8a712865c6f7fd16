"""How a run tells that its best value is the rounding error of large terms that cancel.

In a very wide box, a valley can lead to points so far out that the error exceeds the depth of the
true minimum. So a best point that is far from the start is compared with a few close neighbors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box, Point
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import along, comparable, finite_or_zero, peak

NEIGHBORS = 6  # Up to a third of them are rounded just as the best point is.
# A sum of terms is wrong by a few roundings of the largest, and a lucky point collects them all.
ROUNDINGS = 16


class Check(NamedTuple):
    reach: Array  # Of the window round the start. A point beyond it is far.
    lowest_near: Array  # The least value within that window.
    roughness: Array  # The largest jump in value that rounding has made beside a best point.
    neighbors: Array  # How many of the best point's have been tried.

    @staticmethod
    def none(start: Array, box: Box) -> "Check":
        zero = jnp.zeros((), start.dtype)
        return Check(box.reach(start), zero + jnp.inf, zero, jnp.int32(0))

    def is_far(self, x: Array) -> Array:
        return jnp.any(jnp.abs(x) > along(self.reach, x), axis=-1)

    def is_due(self, best: Point) -> Array:
        return self.is_far(best.x) & (self.neighbors < NEIGHBORS)

    def learn(self, best: Point, points: Point, eps: float) -> "Check":
        near = jnp.where(self.is_far(points.x), jnp.inf, comparable(points.value))
        return self._replace(
            lowest_near=jnp.minimum(self.lowest_near, near.min()),
            roughness=jnp.maximum(self.roughness, roughness(best, points, eps)),
        )

    def fails(self, best: Point, eps: float) -> Array:
        """Return whether going far has changed the value's leading digits, but only by rounding."""
        gain = self.lowest_near - best.value
        matters = gain > eps**0.5 * jnp.abs(best.value)
        return self.is_far(best.x) & matters & (gain < ROUNDINGS * self.roughness)


def neighbor(x: Array, seed: Array, box: Box, eps: float) -> Array:
    """Return a point with other last digits, so near x that curvature adds less than a rounding."""
    return box.clip(x + eps**0.5 / 4 * (random_bits.dice(seed, x.shape, x.dtype) - 0.5) * x)


def roughness(best: Point, points: Point, eps: float) -> Array:
    """Return the largest jump in value between the best point and these that is due to rounding.

    A jump is what the slopes at both ends of a short step leave unexplained. Terms that cancel are
    about as large as the curvature times x^2, so a jump beyond their rounding is a real one.
    """
    step, slope = points.x - best.x[None], along(best.grad, points.x)
    change, size = points.grad - slope, along(jnp.abs(best.x), points.x)
    trapezoid, doubt = (jnp.sum(each * step, axis=1) for each in (slope + change / 2, change / 2))
    jump = jnp.abs(points.fun - best.fun - trapezoid) - jnp.abs(doubt)
    # A kink would pass for an immense curvature over a step of a few roundings.
    share = peak(jnp.where(step == 0, 0, step / size))
    short = (share < eps**0.5) & (share > eps**0.5 / 64)
    is_rounding = jump < ROUNDINGS * eps * peak(change * size) / share
    return jnp.max(jnp.where(short & is_rounding, finite_or_zero(jump), 0))
