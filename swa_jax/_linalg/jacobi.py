"""The singular value decomposition by one-sided Jacobi rotations, for matrices with few columns.

It has a fixed length and only elementwise work, so under `vmap` one kernel serves the whole batch.
It also spares a program the loading of LAPACK, which takes as long as a short sweep.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

SWEEPS = 12  # Convergence is quadratic: 16 columns take 6 to 10 in float64.


def singular(matrix: Array) -> tuple[Array, Array]:
    """Return the singular values of a tall matrix, in no order, and the right vectors as rows.

    Its entries must be small enough to square.
    """
    (count, n), dtype = matrix.shape, matrix.dtype
    size = n + n % 2
    # Each row holds a column of the matrix, and the combination of the first ones that it is.
    first = jnp.pad(jnp.hstack([matrix.T, jnp.eye(n, dtype=dtype)]), [(0, size - n), (0, 0)])
    # As in a round-robin tournament, all rows but one move on by a place, and each meets the row
    # opposite. After a whole sweep they are back where they began.
    onward = np.append(0, np.roll(np.arange(1, size), 1))

    def rotate(_: Array, rows: Array) -> Array:
        own = rows[:, :count]
        product, square = jnp.sum(own * own[::-1], axis=1), jnp.sum(own * own, axis=1)
        # Both rows of a pair must turn by exactly the same angle, however their sums were rounded.
        product, excess = (product + product[::-1]) / 2, square - square[::-1]
        sign = jnp.where((excess > 0) | ((excess == 0) & (np.arange(size) < size // 2)), 1, -1)
        below = excess + sign * jnp.sqrt(excess**2 + 4 * product**2)
        tangent = jnp.where(below == 0, 0, 2 * product / below)[:, None]
        return ((rows + tangent * rows[::-1]) * jax.lax.rsqrt(1 + tangent**2))[onward]

    rows = jax.lax.fori_loop(0, SWEEPS * (size - 1), rotate, first)[:n]
    return jnp.sqrt(jnp.sum(rows[:, :count] ** 2, axis=1)), rows[:, count:]
