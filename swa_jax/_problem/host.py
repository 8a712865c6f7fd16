"""A batch as the exact points that someone outside JAX must evaluate, and their answers."""

from typing import Any, NamedTuple

import numpy as np

from swa_jax._methods.points import Box
from swa_jax._methods.protocol import Batch
from swa_jax._problem import residuals
from swa_jax._problem.objective import Objective

# The most that a finite difference steps, as a share of a distance over which a function may vary.
NEAR = 1e-2
ON_BOUND = 1e-4  # Of the usual step. On a bound there is no such distance to go by.


class Asked(NamedTuple):
    """The points that a state has asked for, in the user's units and in arrays of fixed shape."""

    x: Any  # (rows, n)
    # For finite differences, each row is followed by a copy for each number in its row here, with
    # that variable moved to that number. NaN stands for no copy.
    probes: Any
    wanted: Any  # A mask of the rows that count.
    known: Any  # A state of format 2 did not keep its points.
    outdated: Any  # The search has been rebuilt since it asked.

    @staticmethod
    def unknown(like: Any) -> "Asked":
        """Return the record of points that were not kept. They are like these rows."""
        return Asked(like[:0], like[:0], np.zeros(0, bool), np.False_, np.True_)

    def points(self) -> np.ndarray:
        x, probes = (np.asarray(each)[np.asarray(self.wanted)] for each in (self.x, self.probes))
        return _with_probes(x, probes, np.flatnonzero(~np.isnan(probes).all(axis=0)))


def _with_probes(x: np.ndarray, moved: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """Return each row of x, followed by one copy for each of these variables, with that moved."""
    points = np.repeat(x[:, None], 1 + len(variables), axis=1)
    points[:, 1 + np.arange(len(variables)), variables] = moved[:, variables]
    return points.reshape(-1, x.shape[1])


class Questions:
    """The wanted rows of a batch, in the user's units.

    Given the `best` points so far, each row is followed by its probes for finite differences.
    """

    def __init__(self, batch: Batch, objective: Objective, eps: float, best: Any) -> None:
        self._batch, self._wanted = np.asarray(batch.x), np.asarray(batch.wanted)
        self._signature, box = objective.signature, objective.box
        self._differences, self._free = best is not None, np.flatnonzero(box.lower < box.upper)
        self._logs, x = objective.logs, self._batch[self._wanted]
        moved = probes(x, best, objective, eps) if self._differences else x
        self._steps = (moved - x)[:, self._free]
        self._x, self._moved = objective.outward(x), objective.outward(moved)
        self._probed = self._free if self._differences else self._free[:0]
        self.points = _with_probes(self._x, self._moved, self._probed)

    def asked(self, rows: int) -> Asked:
        """Return the points in arrays of so many rows."""
        x, moved = np.zeros((2, rows, self._x.shape[1]), self._x.dtype)
        x[: len(self._x)], moved[:] = self._x, np.nan
        moved[: len(self._x), self._probed] = self._moved[:, self._probed]
        return Asked(x, moved, np.arange(rows) < len(self._x), np.True_, np.False_)

    def answers(self, fun: np.ndarray, grad: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Values (k,) or (k, m) and any gradients of the points, as those of the whole batch.

        The m are the objectives or the residuals, and then the constraints.
        """
        (size, n), m = self._batch.shape, fun.shape[1:]
        values = np.full((size, *self._signature.values), np.nan, self._batch.dtype)
        slopes = np.full((*values.shape, n), np.nan, values.dtype)
        if not len(fun):
            return values, slopes
        with np.errstate(all="ignore"):
            if self._differences:
                table = np.moveaxis(fun.reshape(len(self._steps), 1 + len(self._free), *m), 1, -1)
                fun, grad = table[..., 0], np.zeros((len(table), *m, n))
                steps = self._steps[:, None] if m else self._steps
                grad[..., self._free] = (table[..., 1:] - table[..., :1]) / steps
            elif grad is not None and self._logs is not None:
                grad = grad * self._logs.stretch(self.points[:, None] if m else self.points)
            if self._signature.linear:
                fun, grad = residuals.condensed(fun, grad, n, self._signature.kinds.total)
            values[self._wanted] = fun
            if grad is not None:
                slopes[self._wanted] = grad
        return values, slopes


def probes(x: np.ndarray, best: np.ndarray, objective: Objective, eps: float) -> np.ndarray:
    """Where to move each variable: forward, or backward where that has more room in the box."""
    box, whole, signature = objective.box, objective.whole, objective.signature
    # These slopes do not vanish at a minimum, and a covariance or multipliers need their digits.
    least = 1 if signature.residuals else NEAR if signature.kinds.total else 0
    step = _steps(x, np.atleast_2d(best), box, eps, least)
    step = step if whole is None else np.where(whole, np.ceil(step), step)
    forward = (x + step <= box.upper) | (box.upper - x >= x - box.lower)
    return np.clip(x + np.where(forward, step, -step), box.lower, box.upper)


def _steps(x: np.ndarray, best: np.ndarray, box: Box, eps: float, least: float) -> np.ndarray:
    """The usual step, shortened wherever there is a sign that the function varies faster.

    One sign is a point near 0 or a bound, where logarithms, roots and ratios are singular. Another
    is a descent that has closed in on the best point, whose error must fall with its steps, though
    not below the `least` share of the usual one.
    """
    size, width = np.abs(x), box.around(x).width
    width = np.where(width > 0, width, 1)
    usual = np.maximum(eps**0.5 * np.minimum(width, np.maximum(size, 1)), 64 * eps * size)
    edge = np.minimum(size, np.minimum(x - box.lower, box.upper - x))
    apart = np.abs(x[:, None] - best[None]).min(axis=1)
    stride = np.max(apart / width, axis=1, keepdims=True)

    step = np.clip(NEAR * apart, eps**0.5 * edge, NEAR * edge)
    step = np.fmin(np.where(edge > 0, step, ON_BOUND * usual), usual)
    closing = np.maximum(10 * NEAR * stride * width, least * usual)
    step = np.where(stride > 0, np.minimum(step, closing), step)
    return np.maximum(step, np.maximum(2 * eps * size, np.finfo(x.dtype).tiny))
