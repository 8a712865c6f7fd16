"""The table of the best distinct minima that the streams have found."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.archive import SAME_MINIMUM
from swa_jax._methods.points import Box
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import contract, count, precedes, ranks

# Minima are compared through a few fixed projections, so the cost does not grow with n.
PROJECTIONS = 6


class Minima(NamedTuple):
    """Best first. An empty slot has an infinite value."""

    x: Array  # (size, n)
    fun: Array  # (size,)
    marks: Array  # The projections of x, (PROJECTIONS, size).
    filled: Array
    quartiles: Array  # Of the values, (3,).


def of(x: Array, fun: Array, marks: Array) -> Minima:
    filled = count(jnp.isfinite(fun))
    return Minima(x, fun, marks, filled, fun[jnp.maximum(filled - 1, 0) * jnp.arange(1, 4) // 4])


def empty(size: int, n: int, dtype: Any) -> Minima:
    marks = jnp.zeros((PROJECTIONS, size), dtype)
    return of(jnp.zeros((size, n), dtype), jnp.full(size, jnp.inf, dtype), marks)


def marks(x: Array, box: Box) -> Array:
    """Return the projections of a batch of points."""
    axes = noise.bell(noise.bits(jnp.array([1, 2], jnp.uint32), (PROJECTIONS, x.shape[1])), x.dtype)
    return contract("kn,in->ki", axes, box.to_unit(x))


def record(table: Minima, x: Array, fun: Array, box: Box) -> Minima:
    """Merge a batch into the table. Of two entries for one minimum, the lower stays."""
    size, new_marks = len(table.fun), marks(x, box)
    values, all_marks = jnp.append(table.fun, fun), jnp.hstack([table.marks, new_marks])
    apart = sum(
        (new[:, None] - old[None]) ** 2 for new, old in zip(new_marks, all_marks, strict=True)
    )
    # 1 where an entry for the same minimum beats a new one, and -1 where it is beaten.
    sides = jnp.where(precedes(values)[size:], jnp.float32(1), -1)
    sides = jnp.where(apart < PROJECTIONS * SAME_MINIMUM**2, sides, 0)
    lost = jnp.append(sides.min(axis=0)[:size] < 0, sides.max(axis=1) > 0)
    values = jnp.where(lost, jnp.inf, values)
    index = jnp.arange(len(values), dtype=jnp.int32)
    order = index[:size].at[ranks(values)].set(index, mode="drop")
    return of(jnp.vstack([table.x, x])[order], values[order], all_marks[:, order])
