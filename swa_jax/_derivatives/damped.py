"""The damped rule: the conditions at the point found, with a multiple of I added to the Hessian."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._derivatives import faces, linear
from swa_jax._derivatives.conditions import Face, Model, Subproblem, linearise


class Damping(NamedTuple):
    size: Array  # In the user's units.
    tolerances: Array | None  # Of the constraints.


def face_of(problem: Subproblem, x: Array, one_term: bool, damping: Damping) -> Face:
    """Return the face of x, without the bounds that its descent was about to leave."""
    seen, face = faces.survey(problem, x, one_term, damping.tolerances)
    slope = linearise(problem, x, face, one_term).slope
    return seen.face(
        face.active, face.binding > 0, *seen.released(face, slope, problem.objective.eps)
    )


def solve(
    problem: Subproblem, x: Array, model: Model, damping: Damping, slope: Array, terms: Array
) -> Array:
    """Return the step that answers these changes of the conditions. It is always finite."""
    shift, curvature = damping.size, model.curvature
    if (logs := problem.objective.logs) is not None:
        # With y = log x, x (H + d I) x is the Hessian in y, less the slope in y, plus d x^2.
        stretch = logs.stretch(logs.outward(x))
        shift = shift * stretch**2 - jnp.where(logs.mask, model.slope, 0)
    model = model._replace(curvature=lambda v: curvature(v) + shift * v)
    solver = functools.partial(linear.solve_finitely, eps=problem.objective.eps)
    return model.newton_step(slope, terms, solver)
