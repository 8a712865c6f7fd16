"""Bounds and callbacks, in the several forms that SciPy's functions take."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np


def sides(bounds: Any, x0: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper bounds, from pairs, `(lower, upper)` or a `Bounds`."""
    if bounds is None:
        if x0 is None:
            raise ValueError(
                "bounds must be a (low, high) pair for each variable, or else the size of x is "
                "unknown. For no bounds, give an x0."
            )
        bounds = [(None, None)]
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        pairs, other = _as_sides((bounds.lb, bounds.ub)), None
    else:
        pairs, other = _as_pairs(bounds), _as_sides(bounds)
    if pairs is None and other is not None:
        # Two numbers say nothing of the size of x, and may be an x0 in the wrong place.
        pairs = other if np.ndim(x0) == 1 or any(map(np.ndim, bounds)) else None
    elif pairs is not None and other is not None:
        pairs = _of_two_readings(bounds, pairs, other, x0)
    if pairs is None:
        raise ValueError(
            "bounds must be a (low, high) pair for each variable, (lower, upper), or a "
            f"scipy.optimize.Bounds, not {bounds!r}. The order is minimize(fun, bounds, x0)."
        )
    if len(pairs) == 1 and x0 is not None:  # As in SciPy, one pair then covers every variable.
        pairs = np.repeat(pairs, np.size(x0), axis=0)
    return pairs[:, 0], pairs[:, 1]


def _as_pairs(bounds: Any) -> np.ndarray | None:
    try:
        pairs = np.array([tuple(pair) for pair in bounds], float)
    except (TypeError, ValueError):
        return None
    return np.where(np.isnan(pairs), [-np.inf, np.inf], pairs) if pairs.shape[1:] == (2,) else None


def _as_sides(bounds: Any) -> np.ndarray | None:
    """Return the pairs that `(lower, upper)` stands for, as `least_squares` would read it."""
    try:
        lower, upper = (np.array(side, float, ndmin=1) for side in bounds)
        return _as_pairs(np.stack(np.broadcast_arrays(lower, upper), axis=1))
    except (TypeError, ValueError):
        return None


def _of_two_readings(bounds: Any, pairs: np.ndarray, other: np.ndarray, x0: Any) -> np.ndarray:
    """Choose between the two readings of a 2 by 2 table: as `pairs`, or as `(lower, upper)`.

    Pairs are the rule. The `other` reading is considered for a tuple, which is how `curve_fit`
    takes its bounds, and wherever the pairs would leave nothing to search.
    """
    if np.array_equal(pairs, other) or not np.all(other[:, 0] < other[:, 1]):
        return pairs  # `curve_fit` would refuse these.
    fixed = pairs[:, 0] == pairs[:, 1]
    if isinstance(bounds, tuple):
        if fixed.all() or not _is_box(pairs):
            return other
        # A tuple of tuples is also a usual way to write pairs.
        if isinstance(bounds[0], tuple) and not fixed.any():
            return pairs
        if _holds(pairs, x0) != _holds(other, x0):
            return pairs if _holds(pairs, x0) else other
    elif not fixed.all():
        return pairs
    raise ValueError(
        f"bounds={bounds!r} has two readings. For a (low, high) pair for each variable, give "
        f"scipy.optimize.Bounds{tuple(pairs.T.tolist())}. For (lower, upper), as curve_fit takes "
        f"them, give scipy.optimize.Bounds{tuple(other.T.tolist())}."
    )


def _is_box(pairs: np.ndarray) -> bool:
    """Return whether each pair has a finite number between its two bounds."""
    lower, upper = pairs.T
    return bool(np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))


def _holds(pairs: np.ndarray, x0: Any) -> bool:
    """Return whether x0 is a point within these bounds."""
    return np.shape(x0) == (2,) and bool(np.all((pairs[:, 0] <= x0) & (x0 <= pairs[:, 1])))


def with_result(
    callback: Any, budget: int, lone: Callable[[Any], Any], wrap: Callable[[Any], Any]
) -> Any:
    """Return a function of the result so far, which calls `callback` as its signature asks.

    `lone` makes the argument of a callback that takes just one, and `wrap` any result that it gets.
    """
    if not callable(callback):
        return callback
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):  # A builtin may have no signature.
        parameters = {}
    in_order = [p for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    needed = [p.name for p in in_order if p.default is p.empty or p.name == "convergence"]

    def called(result: Any) -> Any:
        if "intermediate_result" in parameters and set(needed) <= {"intermediate_result"}:
            if needed:
                return callback(wrap(result))
            return callback(intermediate_result=wrap(result))
        if len(needed) == 3:  # dual_annealing's (x, f, context)
            return callback(result.x, result.fun, 0)
        if len(needed) == 2:  # trust-constr's (xk, state), or differential evolution's
            return callback(
                result.x, wrap(result) if needed[1] == "state" else result.nfev / budget
            )
        return callback(lone(result))

    return called
