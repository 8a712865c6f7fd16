"""The null space of a few rows, whatever the units of their rows and columns."""

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._numerics.arrays import contract, divide, take_row


def null_space(rows: Array, error: Array | float) -> tuple[Array, Array]:
    """Return a basis as the columns of a square matrix, and a mask of the columns that are used.

    Gauss-Jordan elimination solves each row for its largest entry. An entry counts as 0 if it is
    less than `error` times the terms that have cancelled in it, and no scaling changes that. A
    singular value, by contrast, cannot tell a small entry from a rounding of a large one.
    """
    count, n = rows.shape
    index, columns = jnp.arange(count, dtype=jnp.int32), jnp.arange(n, dtype=jnp.int32)

    def eliminate(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, terms, pivots = carry
        row, size = take_row((rows, terms), i)
        pivot = (columns == jnp.argmax(jnp.abs(row))) & (row != 0)
        scale = divide(1, jnp.sum(jnp.where(pivot, row, 0)))
        own, shares = (index == i)[:, None], jnp.sum(jnp.where(pivot[None], rows, 0), axis=1)
        row, size = (scale * row)[None], jnp.abs(scale * size)[None]
        rows = jnp.where(own, row, rows - shares[:, None] * row)
        terms = jnp.where(own, size, terms + jnp.abs(shares)[:, None] * size)
        pivots = jnp.where(own, pivot[None], pivots)
        return jnp.where(pivots | (jnp.abs(rows) > error * terms), rows, 0), terms, pivots

    first = rows, jnp.abs(rows), jnp.zeros(rows.shape, bool)
    rows, _, pivots = jax.lax.fori_loop(0, count, eliminate, first)
    used = ~pivots.any(axis=0)
    basis = jnp.eye(n, dtype=rows.dtype) - contract("ki,kj->ij", pivots.astype(rows.dtype), rows)
    return jnp.where(used[None], basis, 0), used
