"""The rank and the null space of a few rows, whatever the units of their rows and columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._linalg.arrays import contract, divide, take_row


class Echelon(NamedTuple):
    rows: Array  # Each is 1 at its own pivot and 0 at the others. One that is dependent is all 0.
    pivots: Array  # A mask of those places.
    weights: Array  # The new rows are this matrix times the old ones.

    def null_space(self) -> tuple[Array, Array]:
        """Return a basis as the columns of a square matrix, and a mask of those that are used."""
        used, dtype = ~self.pivots.any(axis=0), self.rows.dtype
        solved = contract("ki,kj->ij", self.pivots.astype(dtype), self.rows)
        return jnp.where(used[None], jnp.eye(len(used), dtype=dtype) - solved, 0), used


def echelon(rows: Array, error: Array | float) -> Echelon:
    """Return the reduced form, in which Gauss-Jordan has solved each row for its largest entry.

    An entry counts as 0 if it is less than `error` times the terms that have cancelled in it, and
    no scaling changes that. A singular value cannot tell a small entry from a large one's rounding.
    """
    count, n = rows.shape
    index, columns = jnp.arange(count, dtype=jnp.int32), jnp.arange(n + count, dtype=jnp.int32)

    def eliminate(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, terms, pivots = carry
        row, size = take_row((table, terms), i)
        pivot = (columns == jnp.argmax(jnp.abs(row[:n]))) & (row != 0)
        scale = divide(1, jnp.sum(jnp.where(pivot, row, 0)))
        own, shares = (index == i)[:, None], jnp.sum(jnp.where(pivot[None], table, 0), axis=1)
        row, size = (scale * row)[None], jnp.abs(scale * size)[None]
        table = jnp.where(own, row, table - shares[:, None] * row)
        terms = jnp.where(own, size, terms + jnp.abs(shares)[:, None] * size)
        pivots = jnp.where(own, pivot[None], pivots)
        kept = pivots | (columns >= n)[None] | (jnp.abs(table) > error * terms)
        return jnp.where(kept, table, 0), terms, pivots

    table = jnp.hstack([rows, jnp.eye(count, dtype=rows.dtype)])
    first = table, jnp.abs(table), jnp.zeros(table.shape, bool)
    table, _, pivots = jax.lax.fori_loop(0, count, eliminate, first)
    return Echelon(table[:, :n], pivots[:, :n], table[:, n:])
