"""How many independent descents have reached the best minimum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.archive import SAME_MINIMUM
from swa_jax._core.points import Box, Point
from swa_jax._linalg.arrays import comparable, count, finite_or_zero, rounding


class Confirmations(NamedTuple):
    """Minima are compared by value, so a symmetric copy of the best one confirms it too."""

    wanted: Array  # The run stops at this total.
    total: Array
    fun: Array  # The value that has been confirmed.
    lowest_start: Array  # The least value at a random point.

    @staticmethod
    def none(wanted: Array, like: Array) -> "Confirmations":
        never = jnp.full_like(like, jnp.inf)
        return Confirmations(wanted, jnp.zeros((), jnp.int32), never, never)

    def height(self, best: Array) -> Array:
        """Return how far the lowest random point is from the best value, or 0 if there is none."""
        return jnp.abs(finite_or_zero(self.lowest_start - best))

    def margin(self, best: Array, eps: float, near: Array | bool = False) -> Array:
        """Return the most by which two values of the best minimum may differ.

        A value near 0 says nothing of the terms that cancel in it, so the height lends it a scale.
        A point that is `near` the best one needs only half of the digits, as at a kink.
        """
        size, height = jnp.abs(finite_or_zero(best)), self.height(best)
        rough = eps**0.5 * jnp.where(near, height, jnp.minimum(size, height))
        return rounding(4 * size + height, eps) + rough

    def with_starts(self, fun: Array, random: Array) -> "Confirmations":
        """Take note of the values of a batch, at those of its points that are `random`."""
        lowest = jnp.min(jnp.where(random, comparable(fun), jnp.inf))
        return self._replace(lowest_start=jnp.minimum(self.lowest_start, lowest))

    def with_ends(self, x: Array, fun: Array, best: Point, box: Box, eps: float) -> "Confirmations":
        """Count the independent descents that have ended at these points. An infinity is none.

        The count begins anew when the best value falls. Until that is feasible it stays 0.
        """
        near = box.separation(x, best.x[None]) <= SAME_MINIMUM
        value = jnp.where(jnp.isfinite(best.value), best.value, jnp.nan)
        fell = value < self.fun - self.margin(value, eps)
        reached = count(fun <= value + self.margin(value, eps, near))
        total = jnp.where(fell, 0, self.total) + reached
        return self._replace(total=total, fun=jnp.where(fell, value, self.fun))

    def of(self, best: Array, eps: float) -> Array:
        """Return the count, or 0 if the `best` value has fallen since it was taken."""
        return jnp.where(best >= self.fun - self.margin(best, eps), self.total, 0)
