"""What a run reports."""

import dataclasses
import enum
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from swa_jax._checks import is_traced, warn
from swa_jax._run import printing


class Status(enum.IntEnum):
    """Why a run ended. `result.status` is an integer array, so it can be compared under jit."""

    TARGET_REACHED = 0
    BUDGET_SPENT = 1
    NO_FINITE_VALUE = 2
    INVALID_BOUNDS = 3
    INVALID_OPTION = 4
    RUNNING = 5
    STALLED = 6
    STOPPED = 7
    INFEASIBLE = 8
    CONFIRMED = 9
    UNDERFLOW = 10
    UNBOUNDED = 11
    ROUNDING = 12


_MESSAGES = {
    Status.TARGET_REACHED: "The target was reached.",
    Status.BUDGET_SPENT: "The budget of evaluations was spent.",
    Status.NO_FINITE_VALUE: (
        "The objective or a constraint was NaN or infinite at every point tried. Check it at a "
        "point in the box, and pass a point where it is finite as x0. One NaN in the data that it "
        "reads is enough to cause this: leave such entries out."
    ),
    Status.INVALID_BOUNDS: (
        "The bounds are invalid, so nothing was searched. They must be numbers with lower <= "
        "upper, positive where log is set, and round a whole number that the dtype holds where "
        "integer is set. Where periodic is set, and for the paper's methods, they must be finite."
    ),
    Status.INVALID_OPTION: (
        "A traced option is invalid, so nothing was searched: x0 is outside the box, max_evals "
        "is too small to start, patience or confirmations is below 1, target is NaN, tolerance or "
        "damping is negative or not finite, or a weight vector is negative or all zero. Call run "
        "without jit or vmap for an error that names it."
    ),
    Status.RUNNING: "The run has budget left. Call step, or ask and tell, to go on.",
    Status.STALLED: "The search stopped gaining, and its patience ran out.",
    Status.CONFIRMED: "Enough independent descents reached the best minimum.",
    Status.STOPPED: "The run was stopped by its callback or by max_seconds.",
    Status.INFEASIBLE: (
        "No feasible point was found, so x is the one with the least violation. Check that the "
        "constraints can all hold (ineq <= 0), raise max_evals, or pass a feasible x0. If the "
        "violation is only rounding, raise tolerance."
    ),
    Status.UNDERFLOW: (
        "The residuals are so small that their squares underflow, so x may not be the best fit. "
        "Divide them by the size of the data or of its errors, or use float64."
    ),
    Status.UNBOUNDED: (
        "The objective falls without end towards an infinite bound, so x is only where the search "
        "stopped. Check its sign, or add the bound or the constraint that is missing."
    ),
    Status.ROUNDING: (
        "The best value is rounding error: so far from the start, large terms of the objective "
        "cancel. Give bounds, write the objective so that they do not, or use float64."
    ),
}
_CUT_SHORT = (
    " x has neither converged nor reached a target: its descent was cut short. Give the run more "
    "evaluations or more time."
)
_NO_GRADIENT = (
    " x has neither converged nor reached a target: its gradient is not known. If that is NaN or "
    "infinite, look for a root, a logarithm or a norm at 0, or for NaN in the data. If the run "
    "ended before it was computed, give the run more evaluations."
)
_MISSED_TARGET = " The target was not reached: raise {}, or check that it can be reached."
_LIMITS = {
    Status.BUDGET_SPENT: "max_evals",
    Status.STALLED: "patience",
    Status.CONFIRMED: "confirmations",
}


class Archive(NamedTuple):
    """Further good points, in arrays of fixed size. Entries that are not `valid` are NaN.

    With one objective they are the best distinct minima, best first. With several they are
    non-dominated points.
    """

    x: Any  # (size, ...)
    fun: Array  # (size,) or (size, m)
    valid: Array  # (size,)


class Multipliers(NamedTuple):
    """Of the Lagrangian f + ineq . g + eq . h. Each is shaped like its constraints, or is None."""

    ineq: Any
    eq: Any


class History(NamedTuple):
    """The best value, or the ideal point, after `num_evals` evaluations. Entries may repeat."""

    num_evals: Array  # (size,)
    fun: Array  # (size,) or (size, m)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """The outcome of a run. It is a pytree; under `vmap` each field gains a leading axis.

    Attributes:
        x: The best point found, shaped like the bounds. With several objectives, one row for
            each weight vector.
        fun: The objective at `x`: a scalar, or shape `(W, m)`.
        num_evals: The number of points at which the objective was computed.
        status: A `Status`, as an integer array.
        success: False after invalid input, if no value was finite, if no point was feasible, if
            the squares of a fit underflow, if the value has no floor, if a target was missed, or
            if `x` has not `converged`.
        stationarity: The largest component of the gradient at `x` that no bound blocks: 0 at an
            exact minimum. A `log` variable's is per unit of its logarithm. For a row, the same
            measure of its subproblem. NaN if the gradient is unknown or not finite.
            With constraints it is the Lagrangian's, and integer variables do not count.
        archive: Further good points, all feasible.
        weights: With several objectives, the weight vector of each row, of shape `(W, m)`.
        history: The course of the run, if `history=True` was given.
        violation: The largest violation of a constraint at `x`, or at each row.
        multipliers: With constraints, their multipliers `.ineq` and `.eq`. NaN if unknown.
        covariance: With `residuals`, s^2 (J'J)^-1 over the flattened variables, of shape `(n, n)`.
            It is infinite for a variable that the data leave open, or that rests on a bound.
            With a `loss` it is the sandwich estimate.
        fun_error: With `noisy`, the standard error of `fun`, which is then a mean over keys that
            took no part in choosing `x`.
        confirmations: How many independent descents have reached the best minimum. It is None
            with several objectives, with noise, and for the paper's methods.
        x_error: With a `covariance`, the standard error of each variable, shaped like `x`.
        converged: Whether a descent has ended at `x` by its own test, or `x` has reached the
            target. If not, the error bars of a fit are NaN. It is None with several objectives and
            with noise.
    """

    x: Any
    fun: Array
    num_evals: Array
    status: Array
    success: Array
    stationarity: Array
    archive: Archive
    weights: Array | None
    history: History | None
    violation: Any = None
    multipliers: Multipliers | None = None
    covariance: Any = None
    fun_error: Any = None
    confirmations: Any = None
    x_error: Any = None
    converged: Any = None

    @property
    def message(self) -> str:
        """The status in words. For a batch, each outcome with its number of runs."""
        if is_traced(self.status):
            raise TypeError("message needs a finished run. Under jit or vmap, use result.status.")
        unsettled = np.logical_not(self.converged is None or np.asarray(self.converged))
        no_gradient = self.converged is not None and unsettled & np.isnan(self.stationarity)
        columns = np.broadcast_arrays(self.status, self.success, unsettled, no_gradient)
        outcomes = np.stack([np.ravel(each) for each in columns], axis=1)
        counts: Counter[str] = Counter()
        for outcome, count in zip(*np.unique(outcomes, axis=0, return_counts=True), strict=True):
            counts[_explained(*outcome)] += count
        if not np.ndim(self.status):
            return next(iter(counts))
        return "\n".join(f"{n} of {len(outcomes)} runs: {text}" for text, n in counts.items())

    def __repr__(self) -> str:
        arrays = all(isinstance(a, Array | np.ndarray | np.generic) for a in jax.tree.leaves(self))
        if is_traced(self) or not arrays or not np.isin(self.status, list(Status)).all():
            return f"Result(x={self.x!r}, fun={self.fun!r}, ...)"
        with np.printoptions(precision=6, threshold=8, edgeitems=3, linewidth=80):
            rows = {"message": self.message, **self._values()}
        lines = (
            f"{name:>11}: {text}".replace("\n", "\n" + 13 * " ") for name, text in rows.items()
        )
        return "\n".join(["Result", *lines])

    def _values(self) -> dict[str, str]:
        fun, kept = np.asarray(self.fun, float), np.sum(self.archive.valid, axis=-1)
        shapes = f"shape {jax.tree.map(np.shape, self.x)}"
        if self.weights is not None:
            ranges = (f"[{low:.4g}, {high:.4g}]" for low, _, high in map(spread, fun.T))
            values = {"fun": f"shape {fun.shape}, within {' x '.join(ranges)}", "x": shapes}
        elif fun.ndim:
            values = {
                "fun": "best {:.6g}, median {:.6g}, worst {:.6g}".format(*spread(fun)),
                "x": shapes,
            }
        else:
            error = "" if self.fun_error is None else f" ± {float(self.fun_error):.2g}"
            columns = {"value": (self.x, ".7g"), "error bars": (self.x_error, ".3g")}
            x = printing.abridged(self.x) if self.x_error is None else printing.table(columns)
            values = {"fun": f"{fun:.8g}{error}", "x": x}
        if self.multipliers is not None:
            values["violation"] = f"{'at most ' * bool(fun.ndim)}{spread(self.violation)[2]:.3g}"
        median = "median " if kept.ndim else ""
        kind = "distinct minima" if self.weights is None else "non-dominated points"
        return values | {
            "num_evals": f"{median}{spread(self.num_evals)[1]:,.0f}",
            "archive": f"{median}{spread(kept)[1]:,.0f} {kind}",
        }


def _explained(status: int, success: bool, unsettled: bool, no_gradient: bool) -> str:
    """Return the status in words, and why a run that ended in the usual way is no success."""
    text, limit = _MESSAGES[Status(status)], _LIMITS.get(Status(status))
    if unsettled and (limit or status == Status.STOPPED):
        return text + (_NO_GRADIENT if no_gradient else _CUT_SHORT)
    return text + _MISSED_TARGET.format(limit) if limit and not success else text


def with_warnings(result: Result) -> Result:
    """Return it, after a warning if a fit's value of 0 would pass for a perfect one."""
    known = result.covariance is not None and not is_traced(result.status)
    if known and np.any(jax.device_get(result.status) == Status.UNDERFLOW):
        warn(_MESSAGES[Status.UNDERFLOW])
    return result


def spread(values: Any) -> list[float]:
    """Return the least, median and greatest of the finite values, or NaN if there is none."""
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    return np.quantile(values, [0, 0.5, 1]).tolist() if values.size else [np.nan] * 3
