"""The user's starting points, as flat points of the box that is searched."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from swa_jax._checks import first_index, is_traced
from swa_jax._problem.bounds import as_numbers, is_number_list
from swa_jax._problem.layout import Layout
from swa_jax._problem.objective import Objective


def leaves_like_bounds(name: str, tree: Any, layout: Layout) -> list[tuple[str, Any]]:
    """Return the arrays of a pytree that has the structure of the bounds, each with its name."""
    try:
        given = layout.structure.flatten_up_to(tree)
    except (TypeError, ValueError):
        found = jax.tree.structure(tree, is_leaf=is_number_list)
        raise ValueError(
            f"{name} has the structure {found}. Give it that of the bounds, {layout.structure}."
        ) from None
    paths = jax.tree.leaves_with_path(layout.structure.unflatten(range(len(given))))
    labels = [name + jax.tree_util.keystr(path) for path, _ in paths]
    return [(label, as_numbers(label, leaf)) for label, leaf in zip(labels, given, strict=True)]


def check_starts(
    objective: Objective, x0: Any, name: str = "x0", runs: tuple[int, ...] = ()
) -> Any:
    """Return one point or a stack of them with the shape (count, n).

    With `runs`, they have that shape in front. If the bounds have a row for each run, so has the
    result.
    """
    layout, dtype = objective.signature.layout, objective.signature.dtype
    if x0 is None:
        return np.zeros((0, objective.size), dtype)
    columns, stacks, own_bounds = [], set(), objective.box.lower.shape[:-1]
    marks = (each or bytes(objective.size) for each in (objective.integer, objective.box.periodic))
    masks = (np.frombuffer(each, bool) for each in marks)
    sides = (jax.tree.leaves(layout.unravel(each)) for each in (*objective.bounds, *masks))
    for (label, leaf), low, high, mask, periodic in zip(
        leaves_like_bounds(name, x0, layout), *sides, strict=True
    ):
        leaf, shape = leaf.astype(low.dtype), leaf.shape[len(runs) :]
        stacks.add(stack := shape[: len(shape) - mask.ndim])
        if mask.shape not in (shape, shape[1:]) or len(stacks) > 1:
            raise ValueError(
                f"{label} has shape {leaf.shape}, but its bounds have shape {mask.shape}. Give "
                + "each run " * len(runs)
                + "one point of that shape, or a stack of points along one leading axis."
            )
        if own_bounds:
            low, high = (
                a.reshape(own_bounds + (1,) * len(stack) + mask.shape) for a in (low, high)
            )
            leaf = np.broadcast_to(leaf, own_bounds + shape)
        xp = jnp if is_traced((leaf, low, high)) else np
        if periodic.any():
            outside = (periodic > 0) & ((leaf < low) | (leaf > high))
            with np.errstate(all="ignore"):
                leaf = xp.where(outside, xp.minimum(low + (leaf - low) % (high - low), high), leaf)
        if mask.any():  # The bounds that the user gave may lie up to 1 further out.
            near = (mask > 0) & (low - 1 < leaf) & (leaf < high + 1)
            leaf = xp.where(near, xp.clip(xp.round(leaf), low, high), leaf)
        if not is_traced((leaf, low, high)):
            arrays = np.broadcast_arrays(leaf, np.asarray(low), np.asarray(high))
            _check_inside(name, label, *arrays, shared=bool(own_bounds and not runs))
        columns.append(leaf)
    x0 = layout.ravel(columns, dtype, (runs or own_bounds) + (stacks.pop() or (1,)))
    if (logs := objective.logs) is None:
        return x0
    return (jax.tree.map(lambda a: a[:, None], logs) if own_bounds else logs).inward(x0)


def _check_inside(
    name: str, label: str, x: np.ndarray, low: np.ndarray, high: np.ndarray, shared: bool
) -> None:
    """Raise an error if a start lies outside its bounds.

    A run whose own bounds are invalid ends with a status, so its start does not matter.
    """
    valid = np.isfinite(low) & np.isfinite(high) & (low <= high)
    if (outside := valid & ~((low <= x) & (x <= high))).any():
        index, at = first_index(outside)
        whose = "its bounds"
        if shared:
            whose, at = f"the bounds of run {index[0]},", first_index(outside[index[0]])[1]
        raise ValueError(
            f"{label}{at} = {x[index]} is outside {whose} [{low[index]}, {high[index]}]. "
            f"Move {name} into the box, or widen the box."
        )
