"""The uncertainty of a fit: s^2 (J'J)^-1, with infinities where that would mislead."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.points import Point
from swa_jax._methods.protocol import Task
from swa_jax._numerics import factors
from swa_jax._numerics.arrays import contract, count, finite_or_zero, length, peak
from swa_jax._numerics.elimination import echelon

# The error of central differences in float64. Larger errors fail the check of a second step size.
DIFFERENCED = 1e-7


def covariance(point: Point, task: Task, differenced: Array | bool = False) -> Array:
    """Return the covariance at a point, or NaN. Its Jacobian may have been `differenced`.

    Fixed and whole variables and the equalities count as known. Bounds and inequalities do not, so
    they never narrow the error of another variable.
    """
    assert point.linear is not None
    (_, jacobian, residuals), x, box = point.linear, point.x, task.box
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
    root = jnp.where(seen, misfit / jnp.sqrt(residuals - rank) / values, 0)[:, None] * axes
    matrix = contract("ki,kj->ij", root * units[None], root * units[None])
    matrix = unless_lost(matrix, root != 0)

    unknown = (unseen | ~free | (x <= box.lower) | (x >= box.upper)) & (box.width > 0)
    matrix = jnp.where(unknown[:, None] | unknown[None] | (residuals <= rank), jnp.inf, matrix)
    known = jnp.isfinite(point.fun) & ~jnp.isnan(jacobian).all() & ~underflows(point, task.eps)
    return jnp.where(known, matrix, jnp.nan)


def unless_lost(matrix: Any, nonzero: Any) -> Any:
    """Return it with NaN for each variable whose variance underflows. NumPy stays NumPy.

    A variance is truly 0 only if its variable's column of `nonzero` is all False.
    """
    xp, n = matrix.__array_namespace__(), len(matrix)
    lost = nonzero.any(axis=0) & (matrix.ravel()[:: n + 1] < xp.finfo(matrix.dtype).tiny)
    return xp.where(lost[:, None] | lost[None], xp.nan, matrix)


def underflows(point: Point, eps: float) -> Array:
    """Return whether residuals that are more than rounding are too small to be squared."""
    assert point.linear is not None
    least = point.linear.total * jnp.finfo(point.fun.dtype).tiny  # What the sum may have lost.
    rounding, rest = _rounding(point, eps), peak(finite_or_zero(point.linear.residuals))
    return (point.fun < 10 * least) & (rounding + rest > 0) & (10 * rounding < jnp.sqrt(least))


def _rounding(point: Point, eps: float) -> Array:
    """Return the length of the residuals that the rounding of the model would leave."""
    assert point.linear is not None
    return eps * jnp.sum(length(finite_or_zero(point.linear.jacobian).T) * jnp.abs(point.x))
