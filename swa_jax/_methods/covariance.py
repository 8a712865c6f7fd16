"""The uncertainty of a fit: s^2 (J'J)^-1, with infinities where that would mislead."""

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.points import Point
from swa_jax._methods.protocol import Task
from swa_jax._numerics import factors
from swa_jax._numerics.arrays import contract, count, divide, finite_or_zero, length


def covariance(point: Point, task: Task, differenced: Array) -> Array:
    """At this point, whose Jacobian may have been `differenced`. NaN if it has none.

    Fixed and whole variables and the equalities count as known. Bounds and inequalities do not, so
    they never narrow the error of another variable.
    """
    assert point.linear is not None
    (_, jacobian, residuals), x, box = point.linear, point.x, task.box
    free = task.reals(x).width > 0
    sizes = length(finite_or_zero(jacobian).T)
    # Each variable gets the unit in which its column has length 1.
    units = jnp.where(free, 1 / jnp.where(sizes > 0, sizes, 1), 0)
    rank, blur = count(free), jnp.where(differenced, 30 * task.eps**0.5, task.eps**0.75)
    tied = None  # The projection on the changes that the equalities forbid.
    if task.kinds.eq:
        assert point.constraints is not None
        ties = finite_or_zero(point.constraints.grad[task.kinds.ineq :]) * units[None]
        ties = divide(ties, length(ties)[:, None])
        tied = contract("ik,kj->ij", factors.pseudo_inverse(ties, task.eps**0.5), ties)
        rank -= jnp.round(jnp.trace(tied)).astype(rank.dtype)

    def allowed(rows: Array) -> Array:
        """Project each row on the changes that x may make."""
        rows = jnp.where(free[None], rows, 0)
        return rows if tied is None else rows - contract("ki,ij->kj", rows, tied)

    scaled, eye = allowed(finite_or_zero(jacobian) * units[None]), jnp.eye(len(x), dtype=x.dtype)
    # What may not change is given a curvature, so that only what the data leave open has none.
    values, axes = factors.singular(jnp.vstack([scaled, eye - allowed(eye)]))
    seen, axes = values > blur * values.max(), allowed(axes)
    unseen = length(jnp.where(seen[:, None], 0, axes).T) > blur**0.5
    # Even a perfect fit is known only to the rounding of its model.
    misfit = jnp.maximum(jnp.sqrt(point.fun), task.eps * jnp.sum(sizes * jnp.abs(x)))
    root = jnp.where(seen, misfit / jnp.sqrt(residuals - rank) / values, 0)[:, None] * axes
    matrix = contract("ki,kj->ij", root * units[None], root * units[None])

    unknown = (unseen | ~free | (x <= box.lower) | (x >= box.upper)) & (box.width > 0)
    matrix = jnp.where(unknown[:, None] | unknown[None] | (residuals <= rank), jnp.inf, matrix)
    return jnp.where(jnp.isfinite(point.fun) & ~jnp.isnan(jacobian).all(), matrix, jnp.nan)
