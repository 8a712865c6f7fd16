"""More points than a batch has rows for, which are evaluated over several ticks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Point, unevaluated
from swa_jax._core.task import Batch
from swa_jax._linalg.arrays import count, rows


class Gathering(NamedTuple):
    """Both fields have a row for each point."""

    waiting: Batch  # A point is wanted until it has been evaluated.
    points: Point  # Until then its value is NaN.

    @staticmethod
    def of(request: Batch, like: Point, size: int) -> "Gathering":
        """Return one with room for so many points `like` this one. It waits for the request."""
        waiting = request.padded(size)
        points = jax.tree.map(lambda a: jax.lax.broadcast(a, (size,)), unevaluated(like))
        return Gathering(waiting, points._replace(x=waiting.x))

    def batch(self, size: int) -> Batch:
        """Return the first points that wait, in a batch with so many rows."""
        wanted = jnp.arange(size, dtype=jnp.int32) < count(self.waiting.wanted)
        return rows(self.waiting, self._first(size))._replace(wanted=wanted)

    def told(self, points: Point, wanted: Array) -> "Gathering":
        """Return it with the points of that batch, of which only these were `wanted`."""
        places = jnp.where(wanted, self._first(len(wanted)), len(self.points.x))
        known = jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), self.points, points)
        waiting = self.waiting.wanted.at[places].set(False, mode="drop")
        return Gathering(self.waiting._replace(wanted=waiting), known)

    def _first(self, size: int) -> Array:
        """Return the indices of the first so many points that wait, or else of the last point."""
        waiting = jnp.cumsum(self.waiting.wanted, dtype=jnp.int32)
        before = waiting[None] <= jnp.arange(size, dtype=jnp.int32)[:, None]
        return jnp.minimum(count(before), len(waiting) - 1)
