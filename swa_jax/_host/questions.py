"""A batch as the exact points that someone outside JAX must evaluate, and their answers."""

from typing import Any, NamedTuple

import numpy as np

from swa_jax._core.task import Batch
from swa_jax._host.differences import Differences, sizes
from swa_jax._problem import residuals
from swa_jax._problem.objective import Objective


class Asked(NamedTuple):
    """The points that a state has asked for, in the user's units and in arrays of fixed shape."""

    x: Any  # (rows, n)
    # For finite differences, each row is followed by a copy for each number in its row here, with
    # that variable moved to that number. NaN stands for no copy.
    probes: Any
    wanted: Any  # A mask of the rows that are themselves asked for.
    known: Any  # A state of format 2 did not keep its points.
    outdated: Any  # The search has been rebuilt since it asked.

    @staticmethod
    def of(x: np.ndarray, probes: Any = None, wanted: Any = None) -> "Asked":
        probes = np.full_like(x, np.nan) if probes is None else probes
        wanted = np.ones(len(x), bool) if wanted is None else wanted
        return Asked(x, probes, wanted, np.True_, np.False_)

    @staticmethod
    def unknown(like: Any) -> "Asked":
        """Return the record of points that were not kept. They are like these rows."""
        return Asked(like[:0], like[:0], np.zeros(0, bool), np.False_, np.True_)

    def padded(self, rows: int) -> "Asked":
        """Return the same points in arrays of so many rows."""
        pads = [(0, rows - len(self.x)), (0, 0)]
        probes = np.pad(self.probes, pads, constant_values=np.nan)
        return Asked.of(np.pad(self.x, pads), probes, np.pad(self.wanted, pads[0]))

    def points(self) -> np.ndarray:
        x, probes, wanted = map(np.asarray, self[:3])
        rows, columns = np.nonzero(np.column_stack([wanted, ~np.isnan(probes)]))
        points, moved = x[rows], np.flatnonzero(columns)
        points[moved, columns[moved] - 1] = probes[rows[moved], columns[moved] - 1]
        return points


def true_steps(x: np.ndarray, moved: np.ndarray, objective: Objective) -> np.ndarray:
    """Return the steps that the user's points will really differ by, in the method's units."""
    old, new = (np.asarray(objective.outward(each), float) for each in (x, moved))
    if objective.logs is None:
        return new - old
    with np.errstate(all="ignore"):
        return np.where(objective.logs.mask[None], np.log1p((new - old) / old), new - old)


class Questions:
    """The wanted rows of a batch, in the user's units.

    Given what is `known` for differences, and the `best` points so far, each row is followed by its
    probes. `rounding` is the precision of the values' dtype.
    """

    def __init__(
        self,
        batch: Batch,
        objective: Objective,
        known: Differences | None = None,
        best: Any = None,
        rounding: float = 0.0,
    ) -> None:
        self._batch, self._wanted = np.asarray(batch.x), np.asarray(batch.wanted)
        self._objective, self._x = objective, self._batch[self._wanted]
        self.known, self._rounding, probes = known, rounding, None
        self._free = objective.box.lower < objective.box.upper
        if known is not None:
            moved = known.probes(self._x, best, objective, rounding)
            self._steps = true_steps(self._x, moved, objective)
            probes = np.where(self._free[None], objective.outward(moved), np.nan).astype(
                moved.dtype
            )
        self.asked = Asked.of(objective.outward(self._x), probes)
        self.points = self.asked.points()

    def answers(self, fun: np.ndarray, grad: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and slopes of the whole batch, given those of the points.

        The m are the objectives or the residuals, and then the constraints. Afterwards `known`
        holds what their differences have shown.
        """
        (size, n), signature, logs = (
            self._batch.shape,
            self._objective.signature,
            self._objective.logs,
        )
        values = np.full((size, *signature.values), np.nan, self._batch.dtype)
        slopes = np.full((*values.shape, n), np.nan, values.dtype)
        if not len(fun):
            return values, slopes
        with np.errstate(all="ignore"):
            if self.known is not None:
                fun, grad = self._differenced(fun, self.known)
            elif grad is not None and logs is not None:
                grad = grad * logs.stretch(self.points[:, None] if fun.ndim > 1 else self.points)
            if signature.linear:
                given = n, signature.kinds.total, self._objective.loss
                fun, grad = residuals.condensed(fun, grad, *given)
            values[self._wanted] = fun
            if grad is not None:
                slopes[self._wanted] = grad
        return values, slopes

    def _differenced(self, fun: np.ndarray, known: Differences) -> tuple[np.ndarray, np.ndarray]:
        objective, (count, n), free = self._objective, self._x.shape, self._free
        table = fun.reshape(count, 1 + free.sum(), -1)
        grad = np.zeros((count, n, table.shape[2]))
        grad[:, free] = (table[:, 1:] - table[:, :1]) / self._steps[:, free, None]
        first = sizes(table[:, 0], objective) if objective.signature.residuals else table[:, 0]
        low = np.argmin(np.nan_to_num(first[:, 0], nan=np.inf))
        given = self._x[low], self._steps[low], table[low]
        self.known = known.after(*given, objective, self._rounding)
        shape = count, *fun.shape[1:]
        return table[:, 0].reshape(shape), grad.swapaxes(1, 2).reshape(*shape, n)
