"""From a state to a result."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from swa_jax._core.progress import read_trail
from swa_jax._core.task import Task
from swa_jax._derivatives import implicit
from swa_jax._derivatives.damped import Damping
from swa_jax._driver.error_bars import of_fit, of_mean
from swa_jax._linalg.arrays import choose
from swa_jax._problem.objective import Objective
from swa_jax._run.covariance import error_bars, underflows
from swa_jax._run.result import Archive, History, Multipliers, Result, Status
from swa_jax._run.state import State
from swa_jax._run.unbounded import falls_without_end
from swa_jax._search.findings import Found
from swa_jax._search.protocol import Method


def report(
    dtype: Any,
    state: State,
    task: Task,
    method: Method,
    objective: Objective | None = None,
    unrolled: bool = False,
) -> Result:
    """Return the result of a run so far.

    Its values have this `dtype`, and its points are the method's own flat ones.

    Given the `objective`, they are the user's, and they have derivatives: implicit, unless the run
    is `unrolled` and unpolished.
    """
    progress, search, task = state._progress, state._search, task.within(stop_gradient(task.box))
    if not unrolled:
        progress, search = stop_gradient((progress, search))
    found = method.finish(search, task, progress)
    begun, weights = progress.num_evals > 0, found.weights
    if weights is not None:
        moved = choose(begun, stop_gradient(weights), stop_gradient(state._weights))
        weights = moved if state._spread else state._weights
    x, fun, stationarity = choose(begun, (found.x, found.fun, found.stationarity), (jnp.nan,) * 3)
    kept, history = found.archive._replace(valid=found.archive.valid & begun).blanked(), None
    if progress.trail is not None:
        trail = read_trail(progress.trail)
        history = History(trail.num_evals, trail.fun.astype(dtype))
    archive = Archive(kept.x, kept.fun.astype(dtype), kept.valid)
    violation, multipliers = jnp.zeros_like(stationarity), None
    if found.limits is not None:
        violation, multipliers = found.limits
    violation = jnp.where(begun, violation, jnp.nan)
    is_single = weights is None and not task.noisy
    converged = progress.has_converged(task.box, task.eps) if is_single else None
    bars = error_bars(progress.best, task, progress.price > 1) if task.linear else (None, None)
    others: dict[str, Any] = {
        "stationarity": stationarity.astype(dtype),
        "archive": archive,
        "history": history,
        "violation": violation.astype(dtype),
        "multipliers": multipliers,
        "covariance": bars[0],
        "x_error": bars[1],
        "fun_error": None if progress.error is None else progress.error.astype(dtype),
    }

    if objective is not None:
        others |= _in_own_terms(*stop_gradient((objective, others, x)), converged)
        answer = _with_derivatives(objective, found._replace(x=x, fun=fun, weights=weights), state)
        x, fun = choose(state.done & method.polish, answer, (x, fun)) if unrolled else answer
        x, others["archive"] = (
            objective.unravel(x),
            archive._replace(x=objective.unravel(archive.x)),
        )
        others = stop_gradient(others)
        if state._damping is None:
            others = implicit.undefined(objective, others)
    finite = jnp.isfinite(progress.best.fun).all()
    feasible = progress.best.feasible.all() & jnp.all(progress.tolerates(violation))
    lost = task.linear and underflows(progress.best, task.eps)
    counted, endless = progress.confirmations, False
    if task.infinite is not None:
        given = stop_gradient((progress.best, multipliers))
        endless = begun & ~progress.all_on_target & falls_without_end(*given, task)
    outcomes = {
        Status.NO_FINITE_VALUE: begun & ~finite,
        Status.INFEASIBLE: state.done & begun & ~feasible,
        Status.UNDERFLOW: begun & lost,
        Status.ROUNDING: begun & progress.convergence.only_rounding,
        Status.TARGET_REACHED: progress.all_on_target,
        Status.UNBOUNDED: state.done & endless,
        Status.CONFIRMED: state.done & begun & progress.confirmed,
        Status.STALLED: state.done & progress.stalled,
        Status.BUDGET_SPENT: state.done & begun,
    }
    aimed = progress.all_on_target | jnp.isneginf(progress.target)
    sound = finite & feasible & jnp.logical_not(lost | endless)
    return Result(
        x=x,
        fun=fun.astype(dtype),
        num_evals=progress.num_evals,
        status=jnp.select(list(outcomes.values()), list(map(jnp.int32, outcomes)), state._halt),
        success=sound & aimed & (converged is None or converged),
        converged=converged,
        weights=weights,
        confirmations=counted and counted.of(progress.best.value, task.eps),
        **others,
    )


def presented(result: Result, objective: Objective) -> Result:
    """Return in the user's terms what `report` has made without an objective, for one run or many.

    It goes through NumPy, which compiles nothing.
    """
    changes = _in_own_terms(objective, jax.device_get(vars(result)), result.x, result.converged)
    # With the archive's axis first, its points broadcast against a box for each run.
    kept = objective.outward(np.moveaxis(np.asarray(result.archive.x), -2, 0))
    kept = objective.signature.layout.unravel(np.moveaxis(kept, 0, -2))
    x, archive = objective.unravel(np.asarray(result.x)), result.archive._replace(x=kept)
    return dataclasses.replace(result, x=x, archive=archive, **changes)


def _in_own_terms(
    objective: Objective, fields: dict[str, Any], x: Any, converged: Any
) -> dict[str, Any]:
    """Return the errors and multipliers among these fields of a result as the user gets them."""
    changes: dict[str, Any] = {}
    if objective.signature.residuals:
        changes |= of_fit(objective, fields["covariance"], fields["x_error"], x, converged)
    if objective.signature.noisy:
        changes["fun_error"] = of_mean(objective, fields["fun_error"])
    if fields["multipliers"] is not None:
        changes["multipliers"] = as_multipliers(objective, fields["multipliers"])
    return changes


def as_multipliers(objective: Objective, flat: Any) -> Multipliers:
    signature = objective.signature
    ineq, eq = flat[..., : signature.kinds.ineq], flat[..., signature.kinds.ineq :]
    return Multipliers(
        signature.ineq and signature.ineq.unravel(ineq), signature.eq and signature.eq.unravel(eq)
    )


def _with_derivatives(objective: Objective, found: Found, state: State) -> Any:
    damping = (
        None if state._damping is None else Damping(state._damping, state._progress.tolerances)
    )
    answer, best, damping = stop_gradient(((found.x, found.fun), state._progress.best, damping))
    if found.weights is None:
        return implicit.minimum(objective, *answer, damping)
    return implicit.pareto_rows(objective, found.weights, best.x, best.fun, *answer, damping)
