"""The table of the best distinct minima that the streams have found."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._operators import noise
from swa_jax._operators.archive import SAME_MINIMUM
from swa_jax._operators.distance import squared_distances
from swa_jax._operators.point import Box, contract, rows

# Minima are compared through a few fixed projections, so the cost does not grow with n.
PROJECTIONS = 6


class Minima(NamedTuple):
    """Best first. An empty slot has an infinite value."""

    x: Array  # (size, n)
    fun: Array  # (size,)
    marks: Array  # The projections of x, (size, PROJECTIONS).

    @property
    def filled(self) -> Array:
        return jnp.isfinite(self.fun).sum(dtype=jnp.int32)


def empty(size: int, n: int, dtype: Any) -> Minima:
    marks = jnp.zeros((size, PROJECTIONS), dtype)
    return Minima(jnp.zeros((size, n), dtype), jnp.full(size, jnp.inf, dtype), marks)


def record(table: Minima, x: Array, fun: Array, box: Box) -> Minima:
    """Merge a batch into the table. Of two entries for one minimum, the lower stays."""
    axes = noise.bell(noise.bits(jnp.array([1, 2], jnp.uint32), (x.shape[1], PROJECTIONS)), x.dtype)
    new = Minima(x, fun, contract("in,nk->ik", box.to_unit(x), axes))
    both = Minima(*map(jnp.concatenate, zip(table, new, strict=True)))
    same = squared_distances(new.marks, both.marks) < PROJECTIONS * SAME_MINIMUM**2
    size, place = len(table.fun), jnp.arange(len(both.fun))
    tied = (fun[:, None] == both.fun[None]) & (place[size:, None] > place[None])
    beaten = jnp.any(same & ((fun[:, None] > both.fun[None]) | tied), axis=1)
    replaced = jnp.any(same[:, :size] & (fun[:, None] < table.fun[None]), axis=0)
    both = both._replace(fun=jnp.where(jnp.concatenate([replaced, beaten]), jnp.inf, both.fun))
    return rows(both, jnp.argsort(both.fun)[:size])
