"""Any number of residuals r with the Jacobian J, condensed to n residuals z with the Jacobian R.

|r + J d|^2 - |z + R d|^2 is the same for all steps d, and R'R = J'J. So a method needs no more,
and its code does not depend on the amount of data.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from swa_jax._numerics import factors, gram_schmidt
from swa_jax._numerics.arrays import divide, finite_or_zero, small_product
from swa_jax._problem.differentiable import jacobian

# Beyond this many variables, or this many residuals without forward mode, a Jacobian at each point
# costs more time than it saves evaluations. Then only the answer gets one.
MAX_VARIABLES, MAX_REVERSE = 64, 1_024
MAX_JACOBIAN = 2**24  # Numbers. A larger one is never formed.
MAX_BY_HAND = 2**16  # Multiplications in a QR factorisation. For more, a call to LAPACK pays.
BLOCK = 2**12  # Rows that are factorised together, so that they stay in the cache.


def guides(count: int, n: int, forward: bool) -> bool:
    """Whether each evaluation is to bring its Jacobian."""
    return n <= MAX_VARIABLES and (forward or count <= MAX_REVERSE)


def evaluated(
    parts: Callable[[Array], list[Array]], x: Array, forward: bool
) -> tuple[Array, Array]:
    """The sum of squares, any constraints, z, and the number of residuals; and all their slopes.

    `parts` gives the residuals, followed by arrays of constraints.
    """
    (count, *_), n = (each.size for each in jax.eval_shape(parts, x)), len(x)
    if max(n, count * (not forward)) * count <= MAX_JACOBIAN:
        values, slopes = jacobian(parts, x, forward)
        return _joined(values[:count], slopes[:count], values[count:], slopes[count:])
    limits, rows = jacobian(lambda x: [x[:0], *parts(x)[1:]], x, forward)
    r, linear = jax.linearize(lambda x: parts(x)[0], x)
    pull_back = jax.linear_transpose(linear, x)
    gram = jax.lax.map(lambda v: pull_back(linear(v))[0], jnp.eye(n, dtype=x.dtype))
    half = pull_back(r)[0]
    return _stacked(r, half, limits, rows, *_from_products(*stop_gradient((gram, half))))


def condensed(fun: np.ndarray, grad: np.ndarray | None, n: int, limits: int) -> tuple[Any, Any]:
    """The same in NumPy, for points whose residuals are followed by so many constraints."""
    grad, count = np.zeros((*fun.shape, n)) if grad is None else grad, fun.shape[1] - limits
    each = (
        _joined(f[:count], g[:count], f[count:], g[count:]) for f, g in zip(fun, grad, strict=True)
    )
    values, slopes = zip(*each, strict=True)
    return np.stack(values), np.stack(slopes)


def _joined(r: Any, slopes: Any, limits: Any, rows: Any) -> tuple[Any, Any]:
    """From a whole Jacobian, and the constraints with theirs. NumPy stays NumPy."""
    xp, n = r.__array_namespace__(), slopes.shape[1]
    slopes = xp.where(xp.isfinite(slopes), slopes, 0)
    columns = xp.concat([slopes.T, xp.where(xp.isfinite(r), r, 0)[None]])
    if xp is jnp:
        factor = _triangle(stop_gradient(columns))
    else:
        factor = gram_schmidt.triangle(np.transpose(np.linalg.qr(columns.T, mode="r")))
    half = xp.sum(factor[:n] * factor[n:], axis=1)  # J'r = R'z, which spares a pass over J.
    return _stacked(r, half, limits, rows, factor[n], factor[:n].T)


def _stacked(r: Any, half: Any, limits: Any, rows: Any, z: Any, factor: Any) -> tuple[Any, Any]:
    xp = r.__array_namespace__()
    values = xp.sum(r * r)[None], limits, z, xp.full(1, len(r), dtype=r.dtype)
    return xp.concat(values), xp.concat([2 * half[None], rows, factor, xp.zeros_like(half)[None]])


def _triangle(columns: Array) -> Array:
    """As `gram_schmidt.triangle`, which has the last word since it finds dependent columns."""
    n, count = columns.shape
    if count > 2 * (size := max(BLOCK, 8 * n)):
        blocks = jnp.pad(columns.T, [(0, -count % size), (0, 0)]).reshape(-1, size, n)
        return _triangle(jax.vmap(factors.triangle)(blocks).reshape(-1, n).T)
    if count > n and count * n**2 > MAX_BY_HAND:
        columns = factors.triangle(columns.T).T
    return gram_schmidt.triangle(columns)


def _from_products(gram: Array, half: Array) -> tuple[Array, Array]:
    """z and R from J'J and J'r. Directions that rounding hides in J'J are left out."""
    gram, sizes = finite_or_zero(gram), jnp.sqrt(finite_or_zero(jnp.diag(gram)))
    weights = divide(1, sizes)
    squares, axes = factors.eigen(weights[:, None] * gram * weights[None])
    roots = jnp.sqrt(jnp.where(squares > 10 * jnp.finfo(gram.dtype).eps * squares[-1], squares, 0))
    z = divide(small_product(axes.T, weights * finite_or_zero(half)), roots)
    return z, roots[:, None] * axes.T * sizes[None]
