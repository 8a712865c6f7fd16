"""The covariance of a fit, as a result gives it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods.adaptive.method import Adaptive
from swa_jax._methods.covariance import covariance, unless_lost
from swa_jax._numerics.arrays import rows
from swa_jax._problem.objective import Objective
from swa_jax._run.options import task_of
from swa_jax._run.state import as_points

MAX_VARIABLES = 4_096  # The matrix takes n^2 numbers and n^3 work.


def covariance_at(objective: Objective, x: Array) -> Array | None:
    """For a search that went without Jacobians."""
    if objective.size > MAX_VARIABLES:
        return None
    objective = objective.but(linear=True)
    task = task_of(objective, Adaptive(), None, False)
    answers = x, *objective.with_slope(x, differentiable=True)
    point = rows(as_points(task, jnp.inf, *jax.tree.map(lambda a: a[None], answers)), 0)
    return covariance(point, task)


def outward(objective: Objective, matrix: Any, x: Any) -> Any:
    """In the user's units, for the method's point x. NumPy stays NumPy."""
    if matrix is None or objective.logs is None:
        return matrix
    stretch = objective.logs.stretch(objective.outward(x))
    return unless_lost(stretch[:, None] * matrix * stretch[None], matrix != 0)
