"""The check of an answer whose slopes came from forward differences.

A covariance and multipliers need more digits than a search does. So they are computed twice, from
central differences with two lengths of step, and are NaN where those disagree.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from swa_jax._core.points import Point
from swa_jax._driver.lone import LoneRun
from swa_jax._driver.report import as_multipliers
from swa_jax._host.differences import Differences, sizes
from swa_jax._host.noise_line import reals
from swa_jax._host.questions import Asked, true_steps
from swa_jax._problem import residuals
from swa_jax._problem.objective import Objective
from swa_jax._run.result import Result
from swa_jax._run.state import as_linear

LONGER = 3  # The second step over the first. That has 9 times the bias and a third of the noise.
AGREE = 0.02  # By which share the two results may differ.


def cost(objective: Objective) -> int:
    """Return its evaluations, or 0 if the result has nothing that needs it."""
    signature = objective.signature
    needed = objective.num_objectives == 1 and (signature.residuals or signature.kinds.total)
    return 1 + 4 * int(reals(objective).sum()) if needed else 0


def is_due(known: Differences, best: Point, evals: int, objective: Objective) -> bool:
    """Return whether a search that has ended with so many evaluations is to be checked."""
    fits = 0 < cost(objective) <= known.budget - known.spent - evals
    return bool(fits and not known.checked and np.isfinite(best.fun).all())


class Check:
    """Its points are the best one, and four more for each real variable."""

    def __init__(
        self, known: Differences, best: Point, objective: Objective, rounding: float
    ) -> None:
        self._known, self._objective, self._rounding = known, objective, rounding
        x, box, self._real = np.asarray(best.x), objective.box, reals(objective)
        step = np.minimum(self._step(best), box.width / (4 * LONGER))
        # Beside a bound, both points of a pair lie on the other side.
        room = np.minimum(x - box.lower, box.upper - x) >= LONGER * step
        step = np.where(box.upper - x >= x - box.lower, step, -step)
        pair = np.stack([step, np.where(room, -step, 2 * step)])
        moved = np.clip(x + np.vstack([pair, LONGER * pair]), *box).astype(x.dtype)
        self._x, self._steps = x, true_steps(x[None], moved, objective)[:, self._real]
        probes = np.where(self._real[None], objective.outward(moved), np.nan).astype(x.dtype)
        self.asked = Asked.of(np.tile(objective.outward(x), (4, 1)), probes, np.arange(4) == 0)

    def _step(self, best: Point) -> np.ndarray:
        """Return the cube root of the precision, where a forward step is its square root."""
        known, objective, x = self._known, self._objective, np.asarray(best.x)
        eps, forward = known.eps(self._rounding), known.steps(x[None], x, objective, self._rounding)
        if best.linear is None:
            return forward[0] * eps ** (-1 / 6)
        # The Jacobian shows a shorter scale: a covariance assumes a line across the misfit.
        slopes = np.linalg.norm(np.nan_to_num(np.asarray(best.linear.jacobian, float)), axis=0)
        misfit = float(best.fun) ** 0.5
        noise = max(known.noise[0], self._rounding * (misfit + slopes @ np.abs(x)))
        with np.errstate(all="ignore"):
            step = np.fmin(
                eps ** (1 / 3) * objective.box.around(x).width,
                max(misfit / 100, noise / eps**0.5) / slopes,
            )
        return np.maximum(step, 16 * self._rounding * np.abs(x))

    def conclude(self, stepper: LoneRun, values: np.ndarray) -> Differences:
        """Give the run's best point its new slopes, and return which results can be trusted."""
        objective, state, table = self._objective, stepper.state, values.reshape(len(values), -1)
        known = self._known._replace(spent=self._known.spent + len(table), checked=np.True_)
        if not np.isfinite(table).all():
            return known
        short, long = self._slopes(table)
        results = []
        for slopes in (long, short):
            best = _with_slopes(jax.device_get(state._progress.best), table[0], slopes, objective)
            stepper.load(dataclasses.replace(state, _progress=state._progress._replace(best=best)))
            results.append(_compared(stepper.result(objective), objective))
        with np.errstate(invalid="ignore"):
            trusted = np.isclose(results[0], results[1], rtol=AGREE, atol=0)
        # A column of mere noise can look as independent both times.
        errors, columns = (sizes(each.T, objective)[:, 0] for each in (long - short, short))
        trusted[: objective.size] &= np.all(errors <= AGREE * columns)
        return known._replace(trusted=trusted)

    def _slopes(self, table: np.ndarray) -> np.ndarray:
        """Return the two Jacobians. Each column is the slope of a parabola through three points."""
        objective, real = self._objective, self._real
        changes = (table[1:] - table[:1]).reshape(2, 2, -1, table.shape[1])
        steps = self._steps.reshape(2, 2, -1, 1)
        slopes = np.zeros((2, objective.size, table.shape[1]))
        with np.errstate(all="ignore"):
            (a, b), (first, second) = steps.swapaxes(0, 1), (changes / steps).swapaxes(0, 1)
            slopes[:, real] = np.nan_to_num((b * first - a * second) / (b - a))
        # A variable whose longest steps change nothing but roundings has no effect.
        given = self._x, sizes(table[0], objective), sizes(slopes[1], objective).T
        noise = self._known.noise_at(*given, objective, self._rounding)
        idle = np.all(sizes(changes[1], objective) <= 4 * noise, axis=(0, 2))
        slopes[:, np.flatnonzero(real)[idle]] = 0
        return slopes.swapaxes(1, 2)


def screened(result: Result, known: Differences, objective: Objective) -> Result:
    """Return it with all the run's evaluations, and with NaN for what has not passed the check."""
    changes: dict[str, Any] = {"num_evals": np.asarray(result.num_evals) + known.spent}
    if (history := result.history) is not None:
        changes["history"] = history._replace(num_evals=np.asarray(history.num_evals) + known.spent)
    errors, multipliers = np.split(np.asarray(known.trusted), [objective.size])
    if result.covariance is not None:
        matrix = np.asarray(result.covariance)
        changes["covariance"] = np.where(errors[:, None] & errors[None], matrix, np.nan)
        layout = objective.signature.layout
        own = layout.ravel(result.x_error, matrix.dtype)
        changes["x_error"] = layout.unravel(np.where(errors, own, np.nan))
    if result.multipliers is not None and objective.num_objectives == 1:
        flat = np.hstack([np.ravel(each) for each in jax.tree.leaves(result.multipliers)])
        changes["multipliers"] = as_multipliers(objective, np.where(multipliers, flat, np.nan))
    return dataclasses.replace(result, **jax.device_put(changes))


def _with_slopes(best: Point, values: Any, slopes: Any, objective: Objective) -> Point:
    count, dtype = objective.signature.kinds.total, best.x.dtype
    if best.linear is not None:
        given = objective.size, count, objective.loss
        with np.errstate(all="ignore"):
            values, slopes = residuals.condensed(values[None], slopes[None], *given)
        values, slopes = values[0].astype(dtype), slopes[0].astype(dtype)
        best = best._replace(linear=as_linear(values[1 + count :], slopes[1 + count :]))
    limits = best.constraints and best.constraints._replace(
        grad=slopes[1 : 1 + count].astype(dtype)
    )
    return best._replace(grad=slopes[0].astype(dtype), constraints=limits)


def _compared(result: Result, objective: Objective) -> np.ndarray:
    """Return the error of each variable, and then the multipliers."""
    errors = np.zeros(objective.size) if result.x_error is None else result.x_error
    return np.hstack([np.ravel(each) for each in jax.tree.leaves((errors, result.multipliers))])
