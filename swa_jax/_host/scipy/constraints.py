"""SciPy's constraints, as one function for the inequalities and one for the equalities."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from swa_jax._checks import is_traced, unmasked, warn
from swa_jax._core.constraints import Kinds
from swa_jax._problem.outcome import refuse_booleans


class Linear(NamedTuple):
    matrix: np.ndarray

    def __call__(self, x: Any) -> Any:
        return self.matrix @ x

    def jacobian(self, x: Any) -> np.ndarray:
        return self.matrix


class Given(NamedTuple):
    """lower <= fun(x, *args) <= upper"""

    name: str
    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    args: tuple[Any, ...]
    lower: Any
    upper: Any

    def values(self, x: Any) -> Any:
        """Return the values, of shape (k,) for a point and (k, S) for points in columns."""
        traced = is_traced(x)
        output = self.fun(x if traced else x.copy(), *self.args)
        values = (jnp if traced else np).asarray(
            np.array([]) if output is None else unmasked(output)
        )
        refuse_booleans(self.name, [values])
        if output is None or values.dtype.kind not in "iufV" or values.size % x[0].size:
            each = " for each column of x" * (x.ndim > 1)
            raise ValueError(f"{self.name} must return real numbers{each}, not {output!r}.")
        return values.reshape(-1, *x.shape[1:]).astype(float)


class Constraints:
    """It can be sent to another process. Its values are the inequalities, then the equalities."""

    def __init__(self, constraints: Any, x0: np.ndarray, vectorized: bool) -> None:
        """Each constraint is called at x0, to learn its size."""
        listed = [constraints] if not isinstance(constraints, list | tuple) else constraints
        self._given = [_read(f"constraints[{i}]", c, len(x0)) for i, c in enumerate(listed)]
        self._sizes = [len(c.values(x0[:, None] if vectorized else x0)) for c in self._given]
        sides = [_sides(*pair) for pair in zip(self._given, self._sizes, strict=True)]
        lower, upper = np.hstack([np.zeros((2, 0)), *sides])
        equal = lower == upper
        parts = ~equal & (lower > -np.inf), ~equal & (upper < np.inf), equal
        self._index = np.concatenate([np.flatnonzero(part) for part in parts])
        self._signs = np.repeat([-1.0, 1.0, 1.0], [part.sum() for part in parts])
        self._levels = np.where(self._signs < 0, lower[self._index], upper[self._index])
        self.kinds = Kinds(len(self._index) - int(equal.sum()), int(equal.sum()))

    def values(self, x: Any) -> Any:
        """Return the constraints' values: with a last axis for the constraints.

        Several points come as columns.
        """
        parts = [each.values(x) for each in self._given]
        if (sizes := list(map(len, parts))) != self._sizes:
            raise ValueError(
                f"The constraints gave {sizes} values, but {self._sizes} at first. Their number "
                "must not depend on x."
            )
        joined = (jnp if is_traced(x) else np).concatenate(parts)[self._index].T
        return (joined - np.broadcast_to(self._levels, joined.shape)) * np.broadcast_to(
            self._signs, joined.shape
        )

    def at_each(self, points: np.ndarray, vectorized: bool) -> np.ndarray:
        """Return a row of values for each of these rows."""
        return self.values(points.T) if vectorized else np.array([*map(self.values, points)])

    def jacobian(self, x: np.ndarray, probes: np.ndarray, vectorized: bool) -> np.ndarray:
        """Return the Jacobian at one point.

        A constraint with no `jac` gets differences, to the values `probes`.
        """
        parts, points = [], np.vstack([x, np.where(np.eye(len(x), dtype=bool), probes, x)])
        for given, size in zip(self._given, self._sizes, strict=True):
            if given.jac is None:
                values = given.values(points.T).T if vectorized else [*map(given.values, points)]
                steps = np.where(probes == x, np.inf, probes - x)
                parts.append(np.subtract(values[1:], values[0]).T / steps)
                continue
            matrix = _dense(given.jac(x.copy(), *given.args))
            if matrix.shape != (size, len(x)) and (size > 1 or matrix.size != len(x)):
                raise ValueError(
                    f"The jac of {given.name} has shape {matrix.shape}. It must have a row for "
                    f"each value and a column for each variable: {(size, len(x))}."
                )
            parts.append(matrix.reshape(size, len(x)))
        return np.vstack(parts)[self._index] * self._signs[:, None]


def _read(name: str, constraint: Any, n: int) -> Given:
    """Read one of SciPy's constraints by their attributes, so that SciPy need not be imported."""
    if isinstance(constraint, Mapping):
        kind, fun = str(constraint.get("type")).lower(), constraint.get("fun")
        if kind not in ("eq", "ineq") or not callable(fun):
            raise ValueError(
                f"{name} needs a 'type', 'eq' or 'ineq' (which means >= 0), and a function 'fun'. "
                f"It is {constraint!r}."
            )
        jac, args = constraint.get("jac"), tuple(constraint.get("args", ()))
        return Given(
            name, fun, jac if callable(jac) else None, args, 0, np.inf if kind == "ineq" else 0
        )
    if not (hasattr(constraint, "lb") and hasattr(constraint, "ub")):
        raise TypeError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict with 'type' and "
            f"'fun', not {constraint!r}."
        )
    if np.any(getattr(constraint, "keep_feasible", False)):
        warn(f"keep_feasible of {name} is ignored: only bounds are kept.")
    sides = constraint.lb, constraint.ub
    if hasattr(constraint, "fun"):
        jac = getattr(constraint, "jac", None)
        return Given(name, constraint.fun, jac if callable(jac) else None, (), *sides)
    # A Bounds has neither a function nor a matrix.
    linear = Linear(np.atleast_2d(_dense(constraint.A)) if hasattr(constraint, "A") else np.eye(n))
    if linear.matrix.shape[1] != n:
        raise ValueError(
            f"The matrix of {name} has shape {linear.matrix.shape}. Give it a column for each of "
            f"the {n} variables."
        )
    return Given(name, linear, linear.jacobian, (), *sides)


def _dense(matrix: Any) -> np.ndarray:
    return np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)


def _sides(given: Given, size: int) -> np.ndarray:
    try:
        sides = np.array([np.broadcast_to(np.ravel(side), size) for side in given[-2:]], float)
    except ValueError:
        raise ValueError(
            f"{given.name} gives {size} value(s), but its lb and ub have shapes "
            f"{np.shape(given.lower)} and {np.shape(given.upper)}. Give one bound, or one for each."
        ) from None
    if not np.all((sides[0] <= sides[1]) & (sides[0] < np.inf) & (sides[1] > -np.inf)):
        raise ValueError(
            f"No number lies from lb = {given.lower} to ub = {given.upper} of {given.name}. "
            "Were they swapped? Use an infinite bound for none."
        )
    return sides
