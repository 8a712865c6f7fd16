"""The errors of a fit or of a mean, as a result gives them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._checks import is_traced
from swa_jax._driver import code
from swa_jax._linalg.arrays import rows
from swa_jax._problem.objective import Objective, Program
from swa_jax._run.covariance import error_bars, unless_lost
from swa_jax._run.options import task_of
from swa_jax._run.state import as_points
from swa_jax._search.adaptive import Adaptive
from swa_jax._xla.modes import own_modes

MAX_VARIABLES = 4_096  # The matrix takes n^2 numbers and n^3 work.


def of_mean(objective: Objective, error: Any) -> Any:
    """Return the standard error. Equal samples do not show it if a rare event may be missing."""
    if not (isinstance(objective.program, Program) and objective.program.has_events):
        return error
    return (jnp if is_traced(error) else np).where(error == 0, np.inf, error)


def of_fit(
    objective: Objective, matrix: Any, errors: Any, x: Any, converged: Any
) -> dict[str, Any]:
    """Return the result's fields at the method's point x, given those of the search if it had any.

    They are NaN unless x has `converged`. Known values go through NumPy, which compiles nothing.
    """
    if matrix is None:
        if objective.size > MAX_VARIABLES:
            return {}
        with own_modes():
            matrix, errors = code.jitted(_computed, objective, x)(objective, x)
    if not is_traced((matrix, errors, x, converged)):
        matrix, errors, x, converged = jax.device_get((matrix, errors, x, converged))
    xp = matrix.__array_namespace__()
    matrix = xp.where(converged[..., None, None], matrix, xp.nan)
    errors = xp.where(converged[..., None], errors, xp.nan)
    if objective.logs is not None:
        stretch = objective.logs.stretch(objective.outward(x))
        matrix = unless_lost(stretch[..., None] * matrix * stretch[..., None, :], matrix != 0)
        errors = stretch * errors
    return {"covariance": matrix, "x_error": objective.signature.layout.unravel(errors)}


def _computed(objective: Objective, x: Array) -> tuple[Array, Array]:
    """Return them for a search that went without Jacobians."""
    objective = objective.but(linear=True)
    task = task_of(objective, Adaptive())
    answers = x, *objective.with_slope(x, differentiable=True)
    point = rows(as_points(task, jnp.inf, *jax.tree.map(lambda a: a[None], answers)), 0)
    return error_bars(point, task)
