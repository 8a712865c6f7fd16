"""The covariance of a fit, as a result gives it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._checks import is_traced
from swa_jax._methods.adaptive.method import Adaptive
from swa_jax._methods.covariance import covariance, unless_lost
from swa_jax._numerics.arrays import rows
from swa_jax._numerics.modes import own_modes
from swa_jax._problem.objective import Objective
from swa_jax._run import code
from swa_jax._run.options import task_of
from swa_jax._run.state import as_points

MAX_VARIABLES = 4_096  # The matrix takes n^2 numbers and n^3 work.


def in_user_units(objective: Objective, matrix: Any, x: Any) -> Any:
    """Return the covariance at the method's point x, given its `matrix` if the search had one.

    Known values go through NumPy, which compiles nothing.
    """
    if matrix is None and objective.size <= MAX_VARIABLES:
        with own_modes():
            matrix = code.jitted(_computed, objective, x)(objective, x)
    if matrix is None or objective.logs is None:
        return matrix
    matrix, x = (matrix, x) if is_traced((matrix, x)) else jax.device_get((matrix, x))
    stretch = objective.logs.stretch(objective.outward(x))
    return unless_lost(stretch[:, None] * matrix * stretch[None], matrix != 0)


def _computed(objective: Objective, x: Array) -> Array:
    """Return it for a search that went without Jacobians."""
    objective = objective.but(linear=True)
    task = task_of(objective, Adaptive(), None, False)
    answers = x, *objective.with_slope(x, differentiable=True)
    point = rows(as_points(task, jnp.inf, *jax.tree.map(lambda a: a[None], answers)), 0)
    return covariance(point, task)
