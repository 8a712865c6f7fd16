"""What the constraints, linearised at one point, tell: its multipliers, and where they hold."""

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.constraints import Kinds
from swa_jax._methods.local import curvature as curvatures
from swa_jax._methods.local import subproblem
from swa_jax._methods.local.subproblem import Model
from swa_jax._methods.points import Box
from swa_jax._numerics.arrays import choose, divide, length, peak
from swa_jax._numerics.factors import one_at_a_time

FAR = 1e3  # In widths. The steps below are at most a few long.


def nearness(eps: float) -> float:
    """How near to a solution or a constraint, as a share of the box, a point is on it."""
    return min(eps ** (1 / 3), 1e-3)


def multipliers(
    x: Array, terms: Array, values: Array, grad: Array, kinds: Kinds, box: Box, eps: float
) -> Array:
    """Those that leave the Lagrangian the least slope. Dependent constraints get none.

    `grad` has a row for each term, and then for each constraint. A term is 0 if it is the largest,
    and else -inf. A variable with no width in the box is ignored.
    """
    slopes, rows = jnp.split(box.slope(grad), [len(terms)])
    steepest, sizes = peak(choose(terms == 0, slopes, 0).ravel()), length(rows)
    on = (values >= -nearness(eps) * sizes) | (jnp.arange(kinds.total) >= kinds.ineq)
    rows = kinds.one_sided(choose(on, divide(rows, sizes[:, None]), 0))
    far, zeros = jnp.full_like(x, FAR), jnp.zeros_like(rows[:, 0])
    lower, upper = jnp.where(x <= box.lower, 0, -far), jnp.where(x >= box.upper, 0, far)
    slopes, one = divide(slopes, steepest), jnp.ones((), x.dtype)
    model = Model(terms, slopes, zeros, rows, zeros + 16 * eps, lower, upper, one / eps, eps * one)
    curvature = curvatures.unknown(len(x), x.dtype, subproblem.is_dense(len(x), kinds.total))
    step = one_at_a_time(subproblem.solve, model, curvature.reset(one > 0, one), 0 * x, None)
    return steepest * divide(kinds.folded(step.multipliers), sizes) / step.shares.sum()


def project(x: Array, at: Array, values: Array, grad: Array, kinds: Kinds, box: Box) -> Array:
    """The point nearest to x that meets the constraints as they are linearised `at` another."""
    rows, one = kinds.one_sided(box.slope(grad)), jnp.ones((), x.dtype)
    values = kinds.one_sided(values) + jnp.sum(rows * ((x - at) * box.per_width)[None], axis=1)
    sizes, (lower, upper) = length(rows), ((side - x) * box.per_width for side in box)
    values, rows = divide(values, sizes), divide(rows, sizes[:, None])
    slack = jnp.full_like(values, 16 * jnp.finfo(x.dtype).eps)
    model = Model(0 * one[None], 0 * x[None], values, rows, slack, lower, upper, FAR * one, one)
    curvature = curvatures.unknown(len(x), x.dtype, subproblem.is_dense(len(x), kinds.total))
    step = one_at_a_time(subproblem.solve, model, curvature.reset(one > 0, one), 0 * x, None)
    return jnp.where(jnp.isfinite(step.d).all(), box.clip(x + step.d * box.width), x)
