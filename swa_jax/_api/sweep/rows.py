"""Bounds and starts that have a row for each run of a sweep."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from swa_jax._core.points import Box
from swa_jax._problem.layout import Layout
from swa_jax._problem.objective import Objective, searched
from swa_jax._problem.problem import Problem
from swa_jax._problem.starts import check_starts, leaves_like_bounds


def with_own_bounds(
    problem: Problem, objective: Objective, lower: Any, upper: Any, count: int
) -> Objective:
    """Return the objective with a box for each run. A side that is None stays the problem's.

    A box that is invalid is left as it is, and ends its own run with a status.
    """
    if lower is None and upper is None:
        return objective
    layout, dtype = objective.signature.layout, objective.signature.dtype

    def side(name: str, given: Any, own: Any) -> Any:
        if given is None:
            return np.broadcast_to(layout.ravel(own, dtype), (count, layout.size))
        leaves = zip(_rows(name, given, layout, count), layout.shapes, layout.dtypes, strict=True)
        return layout.ravel([_spread(*leaf, *form) for leaf, *form in leaves], dtype, (count,))

    bounds = Box(side("lower", lower, problem.lower), side("upper", upper, problem.upper))
    with np.errstate(all="ignore"):
        return dataclasses.replace(objective, **searched(problem, bounds))


def own_starts(objective: Objective, x0: Any, starts: Any, count: int) -> np.ndarray:
    """Return the starts with the shape (k, n) if all runs share them, and else (count, k, n)."""
    if starts is None:
        points = check_starts(objective, x0)
        if points.shape[-2] == count > 1:
            warnings.warn(
                f"x0 has {count} rows, as many as there are keys, but every run starts from all of "
                "them. To give each run its own row, pass it as starts.",
                stacklevel=5,
            )
        return points
    if x0 is not None:
        raise ValueError("x0 and starts are both given. Keep starts for a row for each run, or x0.")
    _rows("starts", starts, objective.signature.layout, count)
    return check_starts(objective, starts, "starts", (count,))


def _rows(name: str, tree: Any, layout: Layout, count: int) -> list[tuple[str, np.ndarray]]:
    """Return the named arrays of a pytree, each of which must have a row for each run."""
    leaves = leaves_like_bounds(name, tree, layout)
    for label, leaf in leaves:
        if leaf.shape[:1] != (count,):
            rows = f"has {len(leaf)} rows" if leaf.ndim else "is one number"
            shared = "pass it as x0" if name == "starts" else "give it to the Problem"
            raise ValueError(
                f"{label} {rows}, but there are {count} keys. Give it a row for each key, or "
                f"{shared} if all runs share it."
            )
    return leaves


def _spread(label: str, leaf: np.ndarray, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Broadcast each row of bounds to the shape of its variables."""
    rows = leaf.reshape(len(leaf), *(1,) * (len(shape) + 1 - leaf.ndim), *leaf.shape[1:])
    try:
        rows = np.broadcast_to(rows, (len(leaf), *shape))
    except ValueError:
        raise ValueError(
            f"{label} has rows of shape {leaf.shape[1:]}, which does not broadcast to the "
            f"problem's shape {shape}. Give each run one bound per variable, or one for all."
        ) from None
    with np.errstate(over="ignore"):
        return rows.astype(dtype)
