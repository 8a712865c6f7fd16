"""Matrix factorisations that are safe under `vmap`.

On a CPU, jaxlib's batched LAPACK calls hand their work to XLA's thread pool, and wait for it on a
thread of that pool. Once every thread waits, as with one device per core, the program hangs for
good. So on a CPU a batch is factorised one matrix at a time.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from swa_jax._linalg import jacobi
from swa_jax._linalg.arrays import contract, take_row
from swa_jax._xla.control import short_loop

# For a right side of so many numbers OpenBLAS wakes its threads, which then spin for a tenth of a
# second and take the cores from XLA's. For more rows than these, Cholesky's has woken them anyway.
THREADED_SIDE, THREADED_ROWS = 1_024, 128
FEW_COLUMNS = 16  # For more, a call to LAPACK is much faster than rotations.


def one_at_a_time(function: Callable[..., Any], *arrays: Any) -> Any:
    """Call the function, which under `vmap` on a CPU loops over the batch.

    No member then waits for a longer one.
    """
    return jax.lax.platform_dependent(*arrays, cpu=sequential_vmap(function), default=function)


def cholesky(matrix: Array) -> Array:
    """Return the lower factor, from the lower triangle.

    It is NaN if the matrix is not positive definite.
    """
    return one_at_a_time(lambda a: jax.lax.linalg.cholesky(a, symmetrize_input=False), matrix)


def solve_lower(factor: Array, b: Array, transposed: bool = False) -> Array:
    options = {"left_side": True, "lower": True, "transpose_a": transposed}
    solve = functools.partial(jax.lax.linalg.triangular_solve, **options)
    if b.size < THREADED_SIDE or len(b) > THREADED_ROWS:
        return one_at_a_time(solve, factor, b)

    def in_groups(factor: Array, b: Array) -> Array:
        size, count = b.shape
        width = math.ceil(count / math.ceil(count / ((THREADED_SIDE - 1) // size)))
        groups = jnp.pad(b.T, [(0, -count % width), (0, 0)]).reshape(-1, width, size)
        return jax.lax.map(lambda g: solve(factor, g.T).T, groups).reshape(-1, size)[:count].T

    return jax.lax.platform_dependent(factor, b, cpu=sequential_vmap(in_groups), default=solve)


def eigen(matrix: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's eigenvalues, least first, and its eigenvectors as columns."""
    return one_at_a_time(lambda a: jax.lax.linalg.eigh(a, symmetrize_input=False), matrix)[::-1]


def singular(matrix: Array) -> tuple[Array, Array]:
    """Return the singular values of a tall matrix, in no order, and the right vectors as rows."""
    if matrix.shape[1] <= FEW_COLUMNS:
        return jacobi.singular(matrix)
    return one_at_a_time(lambda a: jnp.linalg.svd(a, full_matrices=False)[1:], matrix)


def triangle(matrix: Array) -> Array:
    """Return the R of its QR factorisation."""
    return one_at_a_time(lambda a: jnp.linalg.qr(a, mode="r"), matrix)


@functools.cache
def load_library(device: Any) -> None:
    """Load LAPACK.

    jaxlib binds LAPACK when it first lowers a call. Stored code would crash before that.
    """
    with jax.default_device(device), jax.disable_jit(False):
        jax.jit(lambda a: solve_lower(cholesky(a), a)).lower(jax.ShapeDtypeStruct((2, 2), "f4"))


def gauss_jordan(table: Array, count: int) -> Array:
    """Eliminate the first so many columns, in order. A pivot that is not positive gives NaN."""
    index = jnp.arange(len(table), dtype=jnp.int32)[:, None]

    def eliminate(i: Array, table: Array) -> Array:
        row, column = take_row(table, i), take_row(table.T, i)
        pivot = take_row(row, i)
        row = (row / jnp.where(pivot > 0, pivot, jnp.nan))[None]
        return jnp.where(index == i, row, table - column[:, None] * row)

    return short_loop(count, eliminate, table)


def solve_small(matrix: Array, sides: Array) -> Array:
    """Solve with a positive definite matrix that is too small to be worth a call to LAPACK."""
    return gauss_jordan(jnp.hstack([matrix, sides]), len(matrix))[:, len(matrix) :]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def pseudo_inverse(matrix: Array, rtol: float) -> Array:
    """Return the pseudo-inverse of a matrix with few rows.

    Its derivative holds while the rank stays the same.
    """
    return one_at_a_time(lambda a: jnp.linalg.pinv(a, rtol=rtol), matrix)


@pseudo_inverse.defjvp
def _pseudo_inverse_jvp(
    rtol: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    def times(a: Array, b: Array) -> Array:
        return contract("ij,jk->ik", a, b)

    (a,), (change,) = primals, tangents
    inverse = pseudo_inverse(a, rtol)
    left = change.T - times(change.T, times(a, inverse))
    right = times(change.T, times(inverse.T, inverse))
    inner = times(inverse.T, left) - times(change, inverse) - times(a, right)
    return inverse, right + times(inverse, inner)
