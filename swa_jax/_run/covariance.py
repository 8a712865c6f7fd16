"""The uncertainty of a fit: s^2 (J'J)^-1, with infinities where that would mislead.

With a robust loss it is the sandwich estimate, which assumes no distribution of the residuals.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Linear, Point
from swa_jax._core.task import Task
from swa_jax._linalg import factors, gram_schmidt
from swa_jax._linalg.arrays import choose, contract, count, finite_or_zero, length, peak
from swa_jax._linalg.elimination import echelon

# The error of central differences in float64. Larger errors fail the check of a second step size.
DIFFERENCED = 1e-7


def error_bars(point: Point, task: Task, differenced: Array | bool = False) -> tuple[Array, Array]:
    """Return the covariance and the standard errors, or NaN. The Jacobian may be `differenced`.

    Fixed and integer variables and equalities count as known. Bounds and inequalities do not, so
    they never narrow the error of another variable.
    """
    assert point.linear is not None
    (_, jacobian, residuals, sandwich), x, box = point.linear, point.x, task.box.centred(point.x)
    free, blur = task.reals(x).width > 0, jnp.maximum(differenced * DIFFERENCED, task.eps**0.75)
    sizes = length(finite_or_zero(jacobian).T)
    # Each variable gets the unit in which its column has length 1.
    units = jnp.where(free, 1 / jnp.where(sizes > 0, sizes, 1), 0)
    scaled, moves, basis = finite_or_zero(jacobian) * units[None], free, None
    if task.kinds.eq:  # Then the unknowns are the variables for which no equality is solved.
        assert point.constraints is not None
        ties = finite_or_zero(point.constraints.grad[task.kinds.ineq :]) * units[None]
        basis, used = echelon(ties, blur).null_space()
        scaled, moves = contract("ki,ij->kj", scaled, basis), free & used

    # What may not change is given a curvature, so that only what the data leave open has none.
    held = jnp.where(moves[None], 0, jnp.eye(len(x), dtype=x.dtype))
    values, axes = factors.singular(jnp.vstack([scaled, held]))
    seen, axes, rank = values > blur * values.max(), jnp.where(moves[None], axes, 0), count(moves)
    unseen = length(jnp.where(seen[:, None], 0, axes).T) > blur**0.5
    if basis is not None:
        axes, unseen = contract("kj,ij->ki", axes, basis), jnp.any((basis != 0) & unseen[None], 1)
    # Even a perfect fit is known only to the rounding of its model.
    misfit = jnp.maximum(jnp.sqrt(point.fun), _rounding(point, task.eps))
    scatter, too_few = misfit / jnp.sqrt(residuals - rank), residuals <= rank
    root = jnp.where(seen, 1 / values, 0)[:, None] * axes
    if sandwich is not None:
        scatter, root = misfit / jnp.sqrt(residuals), _robust(root, units, point.linear)
    elif task.absolute_sigma:
        scatter, too_few = 1, False
    scaled = scatter * root * units[None]
    matrix, errors = unless_lost(contract("ki,kj->ij", scaled, scaled), root != 0), length(scaled.T)

    unknown = (unseen | ~free | (x <= box.lower) | (x >= box.upper)) & (box.width > 0) | too_few
    matrix = jnp.where(unknown[:, None] | unknown[None], jnp.inf, matrix)
    known = jnp.isfinite(point.fun) & ~jnp.isnan(jacobian).all() & ~underflows(point, task.eps)
    return choose(known, (matrix, jnp.where(unknown, jnp.inf, errors)), (jnp.nan, jnp.nan))


def _robust(root: Array, units: Array, linear: Linear) -> Array:
    """Return a root of A^-1 B A^-1, given one of (J'J)^-1 in these units."""
    assert linear.sandwich is not None
    factor, n = finite_or_zero(linear.jacobian).T, len(root)
    plain, turn = (
        contract("ki,i,ij->kj", root, units, each)
        for each in (factor, gram_schmidt.with_pivots(factor))
    )
    # The directions that the root leaves out get a curvature too, so that A can be inverted.
    others = jnp.eye(n, dtype=root.dtype) - contract("ki,li->kl", plain, plain)
    bread, meat = (
        contract("ki,ij,lj->kl", turn, half, turn) + others
        for half in (linear.sandwich[:n], linear.sandwich[n:])
    )
    # The singular values of the meat are its eigenvalues.
    values, axes = factors.singular(meat)
    return contract("k,kl,li->ki", jnp.sqrt(values), axes, factors.solve_small(bread, root))


def unless_lost(matrix: Any, nonzero: Any) -> Any:
    """Return it, or a stack, with NaN for each variable whose variance underflows, in NumPy too.

    A variance is truly 0 only if its variable's column of `nonzero` is all False.
    """
    xp, n = matrix.__array_namespace__(), matrix.shape[-1]
    variances = matrix.reshape(*matrix.shape[:-2], n * n)[..., :: n + 1]
    lost = nonzero.any(axis=-2) & (variances < xp.finfo(matrix.dtype).tiny)
    return xp.where(lost[..., None] | lost[..., None, :], xp.nan, matrix)


def underflows(point: Point, eps: float) -> Array:
    """Return whether residuals that are more than rounding are too small to be squared."""
    assert point.linear is not None
    least = point.linear.total * jnp.finfo(point.fun.dtype).tiny  # What the sum may have lost.
    rounding, rest = _rounding(point, eps), peak(finite_or_zero(point.linear.residuals))
    # If the terms of the model are all of the residuals, the data are 0 and the fit is perfect.
    data = point.linear.residuals - jnp.sum(point.linear.jacobian * point.x[None], axis=1)
    is_perfect = (rest > 0) & (peak(data) <= eps**0.5 * rest)
    small = (point.fun < 10 * least) & (10 * rounding < jnp.sqrt(least))
    return small & (rounding + rest > 0) & ~is_perfect


def _rounding(point: Point, eps: float) -> Array:
    """Return the length of the residuals that the rounding of the model would leave."""
    assert point.linear is not None
    return eps * jnp.sum(length(finite_or_zero(point.linear.jacobian).T) * jnp.abs(point.x))
