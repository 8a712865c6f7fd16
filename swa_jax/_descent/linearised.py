"""What the constraints, linearised at one point, tell: its multipliers, and where they hold."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from swa_jax._core.constraints import Kinds, blur
from swa_jax._core.points import Box
from swa_jax._descent import curvature as curvatures
from swa_jax._descent import subproblem
from swa_jax._descent.subproblem import Model
from swa_jax._linalg.arrays import choose, divide, length, peak
from swa_jax._linalg.factors import one_at_a_time

FAR = 1e3  # In widths. The steps below are at most a few long.
PAST_SLACK = 1e3  # A multiplier is too small by the share of the step that its slack takes up.


def nearness(eps: float) -> float:
    """Return how near to a solution or a constraint, as a share of the box, a point is on it."""
    return min(eps ** (1 / 3), 1e-3)


def onto_bounds(x: Array, box: Box, eps: float) -> Array:
    """Return x with each variable on its bound that a constrained step has missed by rounding."""
    margin = 16 * eps * (jnp.abs(x) + jnp.minimum(box.width / 8, 1))
    margin = jnp.minimum(margin, nearness(eps) * box.width)
    x = jnp.where(x - box.lower <= margin, box.lower, x)
    return jnp.where(box.upper - x <= margin, box.upper, x)


def may_bind(
    x: Array, values: Array, grad: Array, kinds: Kinds, box: Box, tolerance: Any, eps: float
) -> Array:
    """Return which constraints have reached their limits, to within `tolerance` or rounding.

    For a constraint in small units, the tolerance may be a long way, and then does not count.
    """
    margin = jnp.maximum(tolerance, eps ** (-1 / 3) * blur(x, grad, box, eps))
    margin = jnp.minimum(margin, nearness(eps) * length(box.slope(grad)))
    return (values >= -margin) | (jnp.arange(kinds.total) >= kinds.ineq)


def multipliers(
    x: Array,
    terms: Array,
    values: Array,
    grad: Array,
    kinds: Kinds,
    box: Box,
    tolerance: Any,
    eps: float,
) -> Array:
    """Return those of a step of steepest descent, projected onto the constraints that `may_bind`.

    So a constraint has one only if it holds that step back: of two that are parallel, the tighter.
    `grad` has a row for each term, and then for each constraint. A term is 0 if it is the largest,
    and else -inf. A variable with no width in the box is ignored.
    """
    (slopes, rows), grad = jnp.split(box.slope(grad), [len(terms)]), grad[len(terms) :]
    steepest, sizes = peak(choose(terms == 0, slopes, 0).ravel()), length(rows)
    on = may_bind(x, values, grad, kinds, box, tolerance, eps)
    slack = jnp.where(on & (jnp.arange(kinds.total) < kinds.ineq), jnp.maximum(-values, 0), 0)
    # A longer step would drown the slacks in its rounding, and a shorter one would bias the result.
    reach = jnp.where(
        on, divide(blur(x, grad, box, eps) / eps + PAST_SLACK * slack, sizes), 0
    ).max()
    values = kinds.one_sided(-divide(slack, reach * sizes))
    rows = kinds.one_sided(choose(on, divide(rows, sizes[:, None]), 0))
    far, leeway = jnp.full_like(x, FAR), jnp.full_like(values, 16 * eps)
    lower, upper = jnp.where(x <= box.lower, 0, -far), jnp.where(x >= box.upper, 0, far)
    slopes, one = divide(slopes, steepest), jnp.ones((), x.dtype)
    model = Model(terms, slopes, values, rows, leeway, lower, upper, one / eps, eps * one)
    curvature = curvatures.unknown(len(x), x.dtype, subproblem.is_dense(len(x), kinds.total))
    step = one_at_a_time(subproblem.solve, model, curvature.reset(one > 0, one), 0 * x, None)
    return steepest * divide(kinds.folded(step.multipliers), sizes) / step.shares.sum()


def project(x: Array, at: Array, values: Array, grad: Array, kinds: Kinds, box: Box) -> Array:
    """Return the point nearest to x that meets the constraints as linearised `at` another."""
    rows, one = kinds.one_sided(box.slope(grad)), jnp.ones((), x.dtype)
    values = kinds.one_sided(values) + jnp.sum(rows * ((x - at) * box.per_width)[None], axis=1)
    sizes, (lower, upper) = length(rows), ((side - x) * box.per_width for side in box)
    values, rows = divide(values, sizes), divide(rows, sizes[:, None])
    slack = jnp.full_like(values, 16 * jnp.finfo(x.dtype).eps)
    model = Model(0 * one[None], 0 * x[None], values, rows, slack, lower, upper, FAR * one, one)
    curvature = curvatures.unknown(len(x), x.dtype, subproblem.is_dense(len(x), kinds.total))
    step = one_at_a_time(subproblem.solve, model, curvature.reset(one > 0, one), 0 * x, None)
    return jnp.where(jnp.isfinite(step.d).all(), box.clip(x + step.d * box.width), x)
