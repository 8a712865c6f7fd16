"""The table of the best distinct minima that the streams have found."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._operators import noise
from swa_jax._operators.archive import SAME_MINIMUM
from swa_jax._operators.passes import alone, precedes, ranks, total
from swa_jax._operators.point import Box, contract

# Minima are compared through a few fixed projections, so the cost does not grow with n.
PROJECTIONS = 6


class Minima(NamedTuple):
    """Best first. An empty slot has an infinite value."""

    x: Array  # (size, n)
    fun: Array  # (size,)
    marks: Array  # The projections of x, (PROJECTIONS, size).

    @property
    def filled(self) -> Array:
        return alone(total(jnp.isfinite(self.fun)))


def empty(size: int, n: int, dtype: Any) -> Minima:
    marks = jnp.zeros((PROJECTIONS, size), dtype)
    return Minima(jnp.zeros((size, n), dtype), jnp.full(size, jnp.inf, dtype), marks)


def record(table: Minima, x: Array, fun: Array, box: Box) -> Minima:
    """Merge a batch into the table. Of two entries for one minimum, the lower stays."""
    axes = noise.bell(noise.bits(jnp.array([1, 2], jnp.uint32), (PROJECTIONS, x.shape[1])), x.dtype)
    size, new_marks = len(table.fun), contract("kn,in->ki", axes, box.to_unit(x))
    values, marks = jnp.append(table.fun, fun), jnp.hstack([table.marks, new_marks])
    apart = sum((new[:, None] - old[None]) ** 2 for new, old in zip(new_marks, marks, strict=True))
    # 1 where an entry for the same minimum beats a new one, and -1 where it is beaten.
    sides = jnp.where(precedes(values)[size:], jnp.float32(1), -1)
    sides = jnp.where(apart < PROJECTIONS * SAME_MINIMUM**2, sides, 0)
    lost = jnp.append(sides.min(axis=0)[:size] < 0, sides.max(axis=1) > 0)
    values = jnp.where(lost, jnp.inf, values)
    index = jnp.arange(len(values), dtype=jnp.int32)
    order = index[:size].at[ranks(values)].set(index, mode="drop")
    return Minima(jnp.vstack([table.x, x])[order], values[order], marks[:, order])
