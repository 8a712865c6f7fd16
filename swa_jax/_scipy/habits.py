"""Bounds and callbacks, in the several forms that SciPy's functions take."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from swa_jax._checks import warn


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
    """Two variables can be read in both ways. Pairs it is, unless only the other reading works."""

    def holds_x0(pairs: np.ndarray) -> bool:
        inside = x0 if np.shape(x0) == (2,) else pairs[:, 0]
        return bool(np.all((pairs[:, 0] <= inside) & (inside <= pairs[:, 1])))

    if not (holds_x0(other) and np.all(other[:, 0] < other[:, 1])):
        return pairs
    in_that_style = isinstance(bounds, tuple) and not isinstance(bounds[0], tuple)
    if not (in_that_style or np.all(pairs[:, 0] == pairs[:, 1])):
        return pairs
    if not holds_x0(pairs):
        return other
    if not np.array_equal(pairs, other):
        warn(
            f"bounds={bounds!r} is read as a (low, high) pair for each variable. If you mean "
            f"(lower, upper), as curve_fit takes them, give {list(map(tuple, other.tolist()))}. "
            "A scipy.optimize.Bounds leaves no doubt, and gets no warning."
        )
    return pairs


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
