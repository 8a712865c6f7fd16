"""Measures of how good a set of points in objective space is. All objectives are minimised.

Known values are compared in NumPy, with all their digits, even if x64 is off. A masked entry counts
as NaN.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from swa_jax._checks import is_traced, unmasked
from swa_jax._xla.modes import own_modes

__all__ = ["hypervolume", "igd", "non_dominated"]

_MOST_OBJECTIVES = 32  # That every supported release of moocore takes.
_BLOCK = 256  # Rows that are compared with all the others at once, which bounds the memory.


@own_modes()
def igd(reference: ArrayLike, points: ArrayLike) -> Array:
    """Return the inverted generational distance: the mean distance from `reference` to the nearest
    point.

    It works under `jit` and `vmap`.

    Args:
        reference: Points of the true front, of shape `(R, m)`.
        points: The points to judge, `(N, m)`. Rows that are not finite are ignored, so
            `result.archive.fun` can be passed whole.

    Example:
        >>> float(igd([[0.0, 1.0], [1.0, 0.0]], [[0.0, 1.0], [1.0, 0.5]]))
        0.25
    """
    front, found = _table("reference", reference), _table("points", points)
    if front.shape[1] != found.shape[1]:
        raise ValueError(
            f"reference has {front.shape[1]} objectives and points has {found.shape[1]}. "
            "Give both one column per objective."
        )
    xp, dtype = _library(front, found), jnp.result_type(front, found, 1.0)
    front, found = (a.astype(float if xp is np else dtype) for a in (front, found))
    with np.errstate(invalid="ignore", over="ignore"):
        squares = sum((a[:, None] - b[None]) ** 2 for a, b in zip(front.T, found.T, strict=True))
    squares = xp.where(xp.isfinite(found).all(axis=1)[None], squares, xp.inf)
    return jnp.asarray(xp.mean(xp.sqrt(squares.min(axis=1, initial=xp.inf))), dtype)


@own_modes()
def non_dominated(points: ArrayLike) -> Array:
    """Return a mask of the finite rows that no other row dominates.

    It works under `jit` and `vmap`.

    Equal rows do not dominate each other. Known values go to moocore, which takes N log N time for
    up to three objectives. Traced ones are compared pair by pair. The memory is linear in N.

    Example:
        >>> non_dominated([[0.0, 1.0], [1.0, 0.0], [1.0, 1.0]]).tolist()
        [True, True, False]
    """
    table = _table("points", points)
    finite = _library(table).isfinite(table).all(axis=1)
    if is_traced(table):
        return _by_pairs(table, finite)
    # Ranks keep the order of any dtype exactly, where a cast to floats may merge large integers.
    ranks = np.column_stack([np.unique(column, return_inverse=True)[1] for column in table.T])
    if not (finite.any() and 1 < table.shape[1] <= _MOST_OBJECTIVES):
        return _by_pairs(ranks, finite)
    import moocore  # Slow to import.

    mask = np.zeros(len(table), bool)
    mask[finite] = moocore.is_nondominated(ranks[finite].astype(float), keep_weakly=True)
    return jax.device_put(mask)


@jax.jit
def _by_pairs(table: Array, valid: Array) -> Array:
    """Return a mask of the `valid` rows that no other valid row dominates."""

    def is_dominated(row: Array) -> Array:
        return jnp.any(valid & (table <= row[None]).all(axis=1) & (table < row[None]).any(axis=1))

    return valid & ~jax.lax.map(is_dominated, table, batch_size=_BLOCK)


def hypervolume(points: ArrayLike, reference_point: ArrayLike) -> float:
    """Return the exact volume that `points` dominate, up to `reference_point`. Larger is better.

    moocore computes it on the host, so it cannot be traced. Rows that are not finite are ignored.

    Example:
        >>> hypervolume([[0.0, 1.0], [1.0, 0.0]], [2.0, 2.0])
        3.0
    """
    import moocore  # Slow to import.

    table, corner = (np.asarray(unmasked(each), float) for each in (points, reference_point))
    if table.ndim != 2 or corner.shape != table.shape[1:] or not np.isfinite(corner).all():
        raise ValueError(
            f"points has shape {table.shape} and reference_point is {corner}. Give shape "
            "(points, objectives), and one finite number per objective."
        )
    table = table[np.all(np.isfinite(table) & (table < corner), axis=1)]
    return float(moocore.hypervolume(table, ref=corner)) if len(table) else 0.0


def _library(*tables: Any) -> Any:
    return jnp if is_traced(tables) else np


def _table(name: str, points: ArrayLike) -> Any:
    table = _library(points).asarray(unmasked(points))
    if table.ndim != 2:
        raise ValueError(
            f"{name} has shape {table.shape}, not (points, objectives). For a batch, use jax.vmap."
        )
    return table
