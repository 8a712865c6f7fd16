"""Least squares by the modified Gram-Schmidt process, for matrices with few columns.

It never forms J'J, so it keeps as many digits as a QR factorisation by LAPACK. Its loops have a
fixed length and only elementwise work, so under `vmap` one kernel serves the whole batch.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._linalg.arrays import take_row
from swa_jax._xla.control import short_loop

# What is left of a column is taken for rounding below this many roundings of its length.
ROUNDINGS = 4


def triangle(columns: Any) -> Any:
    """Return R' of the QR factorisation of a matrix, given its n + 1 columns as rows.

    The last column is a right-hand side, so the result has the shape (n + 1, n). A column that
    depends on the earlier ones gets no direction of its own: its row of R is exactly 0. NumPy
    stays NumPy.
    """
    count, xp = len(columns), columns.__array_namespace__()
    index, eps = np.arange(count, dtype=np.int32), float(xp.finfo(columns.dtype).eps)
    row = take_row if xp is jnp else operator.getitem

    def eliminate(k: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        """A column's rounding error is relative to its `scale`, which grows as others are taken
        from it: a pivot that is the small remainder of a long column passes on a large error.
        """
        columns, factor, scales = carry
        pivot, scale = row(columns, k), row(scales, k)
        size = xp.max(xp.abs(pivot))
        # The factor holds what has been taken from this column so far, and so gives its length.
        independent = size > ROUNDINGS * eps * xp.maximum(xp.max(xp.abs(row(factor, k))), scale)
        divisor = xp.where(independent, size, xp.inf)
        direction = pivot / divisor  # Its squares stay in range.
        products = xp.sum(columns * direction[None], axis=1)
        square = xp.where(independent, row(products, k) / size, 1)
        shares = xp.where(k <= index, products / square, 0)
        factor = xp.where(k == index[None, :-1], shares[:, None] * xp.sqrt(square), factor)
        scales = xp.hypot(scales, shares * (scale / divisor))
        return columns - shares[:, None] * direction[None], factor, scales

    blank = xp.zeros((count, count - 1), dtype=columns.dtype)
    carry = columns, blank, xp.max(xp.abs(columns), axis=1)
    if xp is jnp:
        return short_loop(count - 1, eliminate, carry)[1]
    with np.errstate(invalid="ignore"):
        return functools.reduce(lambda carry, k: eliminate(k, carry), range(count - 1), carry)[1]


def with_pivots(factor: Any) -> Any:
    """Return a square R' in which each dependent column has a pivot too, and so can be inverted."""
    xp, diagonal = factor.__array_namespace__(), np.eye(len(factor), dtype=bool)
    sizes = xp.max(xp.abs(factor), axis=1, keepdims=True)
    return xp.where(diagonal & (factor == 0), xp.where(sizes > 0, sizes, 1), factor)


def inverse(factor: Any) -> Any:
    """Return the inverse of a square R' `with_pivots`. NumPy stays NumPy."""
    xp, count, factor = factor.__array_namespace__(), len(factor), with_pivots(factor)
    index, row = np.arange(count, dtype=np.int32), take_row if xp is jnp else operator.getitem

    def substitute(k: Any, rows: Any) -> Any:
        column: Any = row(factor.T, k)
        solved = (row(rows, k) / column[k])[None]
        return xp.where(k == index[:, None], solved, rows - column[:, None] * solved)

    identity = xp.eye(count, dtype=factor.dtype)
    if xp is jnp:
        return jax.lax.fori_loop(0, count, substitute, identity)
    return functools.reduce(lambda rows, k: substitute(k, rows), range(count), identity)


class Damped(NamedTuple):
    """The solution d of a damped problem."""

    step: Array
    # The curvature J'J + damping along d, as a harmonic mean. It is -|d| over the derivative of |d|
    # by the damping.
    curvature: Array


def damped_solution(jacobian: Array, residuals: Array, damping: Array) -> Damped:
    """Return the d that minimises |residuals + jacobian d|^2 + damping |d|^2, for damping > 0.

    The columns of [J r; sqrt(damping) I 0] are made orthogonal. What is left of the last one is
    the residual of that system, whose lower part is sqrt(damping) d.
    """
    (count, n), root = jacobian.shape, jnp.sqrt(damping)
    index = jnp.arange(n + 1, dtype=jnp.int32)

    def eliminate(k: Array, columns: Array) -> Array:
        pivot = take_row(columns, k)[None]
        products = jnp.sum(columns * pivot, axis=1)
        return columns - jnp.where(index > k, products, 0)[:, None] * (
            pivot / take_row(products, k)
        )

    upper = jnp.vstack([jacobian.T, residuals])
    columns = jnp.hstack([upper, root * jnp.eye(n + 1, n, dtype=upper.dtype)])
    columns = short_loop(n, eliminate, columns)
    # The lower parts of the others are directions that are conjugate in J'J + damping.
    overlaps = jnp.sum(columns[:, count:] * columns[n:, count:], axis=1)
    inverse = jnp.sum(overlaps[:n] ** 2 / jnp.sum(columns[:n] ** 2, axis=1))
    return Damped(columns[n, count:] / root, damping * overlaps[n] / inverse)
