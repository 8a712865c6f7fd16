"""The best distinct points of one objective."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box
from swa_jax._linalg.arrays import choose, comparable

SIZE = 16  # Of a result's archive.
# Two points are the same minimum if no variable differs by more than this share of its range.
SAME_MINIMUM = 2e-3
ROUGHLY_SAME = 0.07  # Two descents that were given up near one minimum may end so far apart.


class Kept(NamedTuple):
    """Points in slots of fixed number."""

    x: Array  # (size, n)
    fun: Array  # (size,) or (size, m)
    valid: Array  # (size,)
    violation: Array | None = None  # (size,), on a front with constraints.

    def blanked(self) -> "Kept":
        """Put NaN in the empty slots, so that they cannot pass for points."""
        return Kept(
            choose(self.valid, self.x, jnp.nan), choose(self.valid, self.fun, jnp.nan), self.valid
        )


def best_distinct(x: Array, fun: Array, box: Box) -> Kept:
    """Return the SIZE best points, best first, leaving out any that is near a better one."""

    def take(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = jnp.argmin(left)
        near = box.separation(x, x[best][None]) <= SAME_MINIMUM
        return jnp.where(near, jnp.inf, left), (best, jnp.isfinite(left[best]))

    _, (chosen, valid) = jax.lax.scan(take, comparable(fun), length=SIZE)
    return Kept(x[chosen], fun[chosen], valid)
