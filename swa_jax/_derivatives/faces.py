"""The face on which a point lies, as far as its values and slopes show."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box
from swa_jax._derivatives.conditions import Face, Subproblem
from swa_jax._descent import linearised
from swa_jax._linalg.arrays import choose, contract, divide, finite_or_zero, length, peak


class Survey(NamedTuple):
    """A point's surroundings. A lone term without constraints needs no `slopes`."""

    box: Box  # The window round the point, in which each integer is fixed.
    real: Array  # The variables that are not integers.
    slopes: Array  # Of the terms and the constraints, per width.
    weights: Array  # What `Face.binding` holds for each constraint if it binds.
    force: Array  # The size of the slopes that cancel in the Lagrangian's.
    feasible: Array

    def face(self, active: Array, binds: Array, on_lower: Array, on_upper: Array) -> Face:
        widths = jnp.where(on_lower | on_upper, 0, self.box.width)
        return Face(active, jnp.where(binds, self.weights, 0), widths, on_lower, on_upper)

    def noise(self, eps: float) -> Array:
        """Return the slope per width that may be left by rounding where others cancel."""
        return eps**0.75 * self.force

    def released(self, face: Face, slope: Array, eps: float) -> tuple[Array, Array]:
        """Return `on_lower` and `on_upper` without the bounds from which this slope leads away.

        A fixed variable follows the bound that it presses against.
        """
        fixed, per_width = self.box.width == 0, slope * self.box.width
        on_lower = face.on_lower & ~jnp.where(fixed, slope < 0, per_width < -self.noise(eps))
        on_upper = face.on_upper & ~(per_width > self.noise(eps))
        return on_lower, on_upper


def survey(
    problem: Subproblem, x: Array, one_term: bool, tolerance: Array | float | None
) -> tuple[Survey, Face]:
    """Return also the face. A constraint that is slack by more than `tolerance` is not on it."""
    objective, active, m = problem.objective, problem.weights > 0, len(problem.weights)
    kinds, near = objective.signature.kinds, linearised.nearness(objective.eps)
    real = (
        jnp.ones(len(x), bool) if objective.integers is None else jnp.asarray(~objective.integers)
    )
    box = Box(*choose(real, objective.box.around(x).centred(x), Box(x, x)))
    x = linearised.onto_bounds(x, box, objective.eps) if kinds.total else x
    bounds = (x <= box.lower) & real, (x >= box.upper) & real
    none, binds = jnp.zeros(0, x.dtype), jnp.zeros(0, bool)
    seen = Survey(box, real, 0 * x[None], none, jnp.zeros((), x.dtype), jnp.ones((), bool))
    if one_term and not kinds.total:
        return seen, seen.face(active, binds, *bounds)

    (terms, limits), grad = jnp.split(problem.terms(x), [m]), problem.slopes(x)
    slopes = box.slope(grad)
    terms, steepest = jnp.where(active, terms, -jnp.inf), peak(slopes[:m].ravel())
    active &= terms >= terms.max() - near * steepest
    seen = seen._replace(slopes=slopes, force=steepest)
    if kinds.total:
        level, sizes = jnp.where(active, 0 * steepest, -jnp.inf), length(slopes[m:])
        given = x, level, limits, grad, kinds, box, tolerance, objective.eps
        multipliers = finite_or_zero(linearised.multipliers(*given))
        binds = (multipliers > 0) | (jnp.arange(kinds.total) >= kinds.ineq)
        seen = seen._replace(
            weights=divide(jnp.where(steepest > 0, steepest, 1), sizes),
            force=steepest + contract("k,k->", jnp.abs(multipliers), sizes),
            feasible=jnp.all((kinds.violations(limits) <= near * sizes) | (sizes == 0)),
        )
    return seen, seen.face(active, binds, *bounds)
