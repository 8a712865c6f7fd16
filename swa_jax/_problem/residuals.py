"""Any number of residuals r with the Jacobian J, condensed to n residuals z with the Jacobian R.

|r + J d|^2 - |z + R d|^2 is the same for all steps d, and R'R = J'J. So a method needs no more,
and its code does not depend on the amount of data.

With a robust loss, the covariance also needs the two matrices of the sandwich estimate: the sums of
psi' j j' and of (psi / (1 - h))^2 j j' over the rows j of the plain Jacobian, of leverage h. They
follow R as further rows. They are in the coordinates R x, in which they are well conditioned, and
psi is in units of the root mean square of the residuals.

A residual that is 0 with a row of zeros in J, such as padding, does not count as a measurement.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from swa_jax._linalg import factors, gram_schmidt
from swa_jax._linalg.arrays import contract, divide, finite_or_zero, small_product
from swa_jax._problem.differentiable import jacobian
from swa_jax._problem.losses import Loss, Robust

# Beyond this many variables, or this many residuals without forward mode, a Jacobian at each point
# costs more time than it saves evaluations. Then only the answer gets one.
MAX_VARIABLES, MAX_REVERSE = 64, 1_024
MAX_JACOBIAN = 2**24  # Numbers. A larger one is never formed.
MAX_BY_HAND = 2**16  # Multiplications in a QR factorisation. For more, a call to LAPACK pays.
MAX_LEVERAGE = 0.99  # At 1, a residual is only rounding.
BLOCK = 2**12  # Rows that are factorised together, so that they stay in the cache.


def guides(count: int, n: int, forward: bool) -> bool:
    """Return whether each evaluation is to bring its Jacobian."""
    return n <= MAX_VARIABLES and (forward or count <= MAX_REVERSE)


class Condenser(NamedTuple):
    """Condenses a whole Jacobian. Its code depends on shapes alone, so objectives can share it."""

    limits: int  # How many constraints follow the residuals.
    loss: str | None

    @staticmethod
    def suits(count: int, n: int) -> bool:
        """Return whether a Jacobian is small enough to be passed from one program to another."""
        return count * n**2 <= MAX_BY_HAND and count <= MAX_REVERSE

    def __call__(self, values: Array, columns: Array, scale: Any) -> tuple[Array, Array]:
        """Return what `evaluated` does, from all the values and the columns of their Jacobian."""
        slopes = columns.T
        count, loss = len(values) - self.limits, Loss(self.loss, scale) if self.loss else None
        return _joined(values[:count], slopes[:count], values[count:], slopes[count:], loss)


def evaluated(
    parts: Callable[[Array], list[Array]], x: Array, forward: bool, loss: Loss | None = None
) -> tuple[Array, Array]:
    """Return the sum of squares, any constraints, z, and the count of measurements; and their
    slopes.

    `parts` gives the residuals, followed by arrays of constraints.
    """
    (count, *_), n = (each.size for each in jax.eval_shape(parts, x)), len(x)
    if max(n, count * (not forward)) * count <= MAX_JACOBIAN:
        values, slopes = jacobian(parts, x, forward)
        return _joined(values[:count], slopes[:count], values[count:], slopes[count:], loss)
    limits, rows = jacobian(lambda x: [x[:0], *parts(x)[1:]], x, forward)
    r, linear = jax.linearize(lambda x: parts(x)[0], x)
    pull_back = jax.linear_transpose(linear, x)

    def products(weights: Any, directions: Array) -> Array:
        return jax.lax.map(lambda v: pull_back(weights * linear(v))[0], directions)

    robust, total = loss and loss.of(r), is_measured(r, linear(any_direction(x))[:, None]).sum()
    r, slopes = (robust.residuals, robust.slopes) if robust else (r, 1)
    gram, half = products(slopes**2, jnp.eye(n, dtype=x.dtype)), pull_back(slopes * r)[0]
    z, factor = _from_products(*stop_gradient((gram, half)))
    if not robust:
        return _stacked(r, total, half, limits, rows, z, factor)
    upright = gram_schmidt.triangle(jnp.vstack([factor.T, z]))
    axes = gram_schmidt.inverse(upright[:n])
    squares = jax.lax.scan(lambda total, v: (total + linear(v) ** 2, None), 0 * r, axes)[0]
    weights = _weights(robust, squares, total)
    halves = [contract("ik,jk->ij", products(each, axes), axes) for each in weights]
    return _stacked(r, total, half, limits, rows, upright[n], jnp.vstack([upright[:n].T, *halves]))


def condensed(
    fun: np.ndarray, grad: np.ndarray | None, n: int, limits: int, loss: Loss | None
) -> tuple[Any, Any]:
    """Do the same in NumPy, for points whose residuals are followed by so many constraints."""
    grad, count = np.zeros((*fun.shape, n)) if grad is None else grad, fun.shape[1] - limits
    each = (
        _joined(f[:count], g[:count], f[count:], g[count:], loss)
        for f, g in zip(fun, grad, strict=True)
    )
    values, slopes = zip(*each, strict=True)
    return np.stack(values), np.stack(slopes)


def is_measured(r: Any, slopes: Any) -> Any:
    """Return which residuals are data, given a row of slopes for each. NumPy stays NumPy."""
    xp = r.__array_namespace__()
    return (r != 0) | xp.any(xp.abs(slopes) > 0, axis=1)


def any_direction(x: Array) -> Array:
    """Return a direction along which only a row of zeros has no slope, but for a coincidence."""
    return 2 + jnp.cos(jnp.arange(len(x), dtype=x.dtype))


def stretched(slopes: Array, stretch: Array) -> Array:
    """Return the slopes of `evaluated` with a loss, for variables y with this dx / dy.

    The sandwich stays as it is, since its coordinates do not depend on those of the variables.
    """
    end = len(slopes) - 1
    sandwich = slice(end - 2 * len(stretch), end)
    return (slopes * stretch[None]).at[sandwich].set(slopes[sandwich])


def _joined(r: Any, plain: Any, limits: Any, rows: Any, loss: Loss | None) -> tuple[Any, Any]:
    """Return an evaluation from a whole Jacobian, and the constraints with theirs.

    NumPy stays NumPy.
    """
    xp, n, robust = r.__array_namespace__(), plain.shape[1], loss and loss.of(r)
    total = is_measured(r, plain).sum()
    r, slopes = (robust.residuals, robust.slopes[:, None] * plain) if robust else (r, plain)
    slopes = xp.where(xp.isfinite(slopes), slopes, 0)
    columns = xp.concat([slopes.T, xp.where(xp.isfinite(r), r, 0)[None]])
    if xp is jnp:
        factor = _triangle(stop_gradient(columns))
    else:
        factor = gram_schmidt.triangle(np.transpose(np.linalg.qr(columns.T, mode="r")))
    half = xp.sum(factor[:n] * factor[n:], axis=1)  # J'r = R'z, which spares a pass over J.
    if not robust:
        return _stacked(r, total, half, limits, rows, factor[n], factor[:n].T)
    times = contract if xp is jnp else np.einsum
    plain = xp.where(xp.isfinite(plain), plain, 0)
    turned = times("ij,kj->ik", gram_schmidt.inverse(factor[:n]), plain)
    weights = _weights(robust, xp.sum(turned**2, axis=0), total)
    halves = [times("ik,jk->ij", turned * each[None], turned) for each in weights]
    return _stacked(r, total, half, limits, rows, factor[n], xp.concat([factor[:n].T, *halves]))


def _weights(robust: Robust, squares: Any, total: Any) -> tuple[Any, Any]:
    """Return those of the sandwich's matrices, given the squared lengths of the rows of J R^-1.

    A fit bends towards a point of high leverage, whose residual then understates its error.
    MacKinnon and White's HC3 makes up for that.
    """
    xp = robust.residuals.__array_namespace__()
    size = xp.sqrt(xp.sum(robust.residuals**2) / xp.maximum(total, 1).astype(squares.dtype))
    influence = xp.where(size > 0, robust.influence / xp.where(size > 0, size, 1), 1)
    leverage = xp.minimum(robust.slopes**2 * squares, MAX_LEVERAGE)
    return robust.curvature, (influence / (1 - leverage)) ** 2


def _stacked(
    r: Any, total: Any, half: Any, limits: Any, rows: Any, z: Any, factor: Any
) -> tuple[Any, Any]:
    """Return the parts of an evaluation, stacked. The `factor` is R, with any sandwich below it."""
    xp = r.__array_namespace__()
    totals = xp.full(1 + len(factor) - len(z), total, dtype=r.dtype)
    values = xp.sum(r * r)[None], limits, z, totals
    return xp.concat(values), xp.concat([2 * half[None], rows, factor, xp.zeros_like(half)[None]])


def _triangle(columns: Array) -> Array:
    """Return what `gram_schmidt.triangle` does. Only that finds dependent columns."""
    n, count = columns.shape
    if count > 2 * (size := max(BLOCK, 8 * n)):
        blocks = jnp.pad(columns.T, [(0, -count % size), (0, 0)]).reshape(-1, size, n)
        return _triangle(jax.vmap(factors.triangle)(blocks).reshape(-1, n).T)
    if count > n and count * n**2 > MAX_BY_HAND:
        columns = factors.triangle(columns.T).T
    return gram_schmidt.triangle(columns)


def _from_products(gram: Array, half: Array) -> tuple[Array, Array]:
    """Return z and R from J'J and J'r. Directions that rounding hides in J'J are left out."""
    gram, sizes = finite_or_zero(gram), jnp.sqrt(finite_or_zero(jnp.diag(gram)))
    weights = divide(1, sizes)
    squares, axes = factors.eigen(weights[:, None] * gram * weights[None])
    roots = jnp.sqrt(jnp.where(squares > 10 * jnp.finfo(gram.dtype).eps * squares[-1], squares, 0))
    z = divide(small_product(axes.T, weights * finite_or_zero(half)), roots)
    return z, roots[:, None] * axes.T * sizes[None]
