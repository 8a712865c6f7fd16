"""The `args` of a sweep, whose arrays have a row for each run."""

from typing import Any

import jax
import numpy as np

from swa_jax._checks import is_key
from swa_jax._problem import arguments
from swa_jax._problem.bounds import is_number_list
from swa_jax._problem.problem import Problem


def first_row(args: Any, problem: Problem, count: int) -> tuple[tuple[Any, ...], dict[int, Any]]:
    """Return the args of run 0, and by the `id` of each leaf that was taken from a stack, that
    stack.
    """
    if args is None:
        return problem.args, {}
    args = problem._as_tuple(args) if isinstance(args, list | tuple) else (args,)
    own, stacks = problem.args, {}
    entries = (_as_stacks(i, entry, own[i : i + 1], count) for i, entry in enumerate(args))
    args = arguments.check(tuple(entries), stacked=True)

    def head(path: Any, leaf: Any) -> Any:
        stacked = isinstance(leaf, jax.Array | np.ndarray | np.generic)
        if not stacked and not (len(path) == 1 and isinstance(leaf, float)):
            return leaf
        if np.shape(leaf)[:1] != (count,):
            raise ValueError(
                f"args{jax.tree_util.keystr(path)} has shape {np.shape(leaf)}, but needs a row for "
                f"each of the {count} keys. To share an argument among the runs, give it to the "
                "Problem and put None in its place here."
            )
        leaf = leaf if is_key(leaf) else np.asarray(leaf)
        row = leaf[0] if is_key(leaf) else leaf[0, ...]
        stacks[id(row)] = leaf
        return row

    for i, entry in enumerate(args):
        listed = isinstance(entry, list) or getattr(entry, "ndim", 0) > 0
        if (
            listed
            and len(entry) == count
            and not any(map(arguments.is_data, jax.tree.leaves(entry)))
        ):
            raise TypeError(
                f"args[{i}] has a value for each run that is not a number, but all runs share one "
                "program. Make a sweep for each value, or choose among them by an index in fun."
            )
    rows = jax.tree.map_with_path(head, args)
    if own and len(args) != len(own):
        raise ValueError(
            f"args has {len(args)} entries, but the problem has {len(own)}. Give a tuple with "
            "one entry for each: a stack, or None to keep the problem's own."
        )
    return tuple(own[i] if row is None and own else row for i, row in enumerate(rows)), stacks


def _as_stacks(index: int, entry: Any, own: tuple[Any, ...], count: int) -> Any:
    """Return an entry of `args` with arrays for its lists of rows, and for columns as of pandas.

    `own` holds the problem's entry, if it has one. That shows whether a list is part of a pytree.
    """
    if is_number_list(entry) and len(entry):
        return np.array(entry)
    as_own = bool(own) and jax.tree.structure(own[0]) == jax.tree.structure(entry)

    def is_rows(node: Any) -> bool:
        listed = type(node) is list and len(node) == count and not as_own
        return listed and any(
            np.ndim(leaf) for leaf in jax.tree.leaves(node) if arguments.is_data(leaf)
        )

    def stacked(node: Any) -> Any:
        if is_rows(node):
            if not own and all(np.shape(leaf)[:1] == (count,) for leaf in jax.tree.leaves(node)):
                raise ValueError(
                    f"args[{index}] has a list of {count} items, each with {count} rows. If item i "
                    "is for run i, join them with np.stack. If fun takes the whole list, with row "
                    "i of each item, make it a tuple."
                )
            return jax.tree.map(lambda *rows: np.stack(rows), *node)
        foreign = hasattr(node, "__array__") and not isinstance(node, jax.Array | np.ndarray)
        if foreign and np.shape(node)[:1] == (count,) and arguments.is_data(np.asarray(node)):
            return np.asarray(node)
        return node

    return jax.tree.map(stacked, entry, is_leaf=is_rows)
