"""A pytree of variables as text."""

from typing import Any

import jax
import numpy as np

MOST_ROWS = 30  # Of a table.


def abridged(tree: Any, most: int = 6) -> str:
    leaves, lines = jax.tree.leaves_with_path(tree), []
    for path, leaf in leaves[:most]:
        whole = np.ndim(leaf) <= 1 and np.size(leaf) <= 8
        text = str(np.asarray(leaf)) if whole else f"{np.ravel(leaf)}, shape {np.shape(leaf)}"
        lines.append(f"{jax.tree_util.keystr(path)} {text}".strip())
    return "\n".join(lines + [f"and {len(leaves) - most} more"] * (len(leaves) > most))


def names(tree: Any) -> list[str]:
    """Return a name for each number in it, such as `rate` or `peaks.width[2]`."""
    found = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        stem = stem if stem[:1].isalpha() or stem[:1] == "_" else "x" + jax.tree_util.keystr(path)
        indices = np.ndindex(np.shape(leaf))
        found += [stem + f"[{', '.join(map(str, index))}]" * bool(index) for index in indices]
    return found


def table(columns: dict[str, tuple[Any, str]]) -> str:
    """Return a row for each variable. A column has a title, a pytree like x, and a format."""
    labels = names(next(iter(columns.values()))[0])
    cells = [["", *labels[:MOST_ROWS]]]
    for title, (tree, style) in columns.items():
        numbers = np.concatenate([np.ravel(np.asarray(a, float)) for a in jax.tree.leaves(tree)])
        cells.append([title, *(format(number, style) for number in numbers[:MOST_ROWS])])
    widths = [max(map(len, column)) for column in cells]
    lines = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])])
        for name, *numbers in zip(*cells, strict=True)
    ]
    return "\n".join(lines + [f"and {len(labels) - MOST_ROWS} more"] * (len(labels) > MOST_ROWS))
