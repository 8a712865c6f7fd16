"""Measures of how good a set of points in objective space is. All objectives are minimised."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from swa_jax._operators.distance import squared_distances

__all__ = ["igd"]


def igd(reference: ArrayLike, points: ArrayLike) -> Array:
    """Inverted generational distance: the mean distance from `reference` to the nearest point.

    It works under `jit` and `vmap`.

    Args:
        reference: Points of the true front, of shape `(R, m)`.
        points: The points to judge, `(N, m)`. Rows that are not finite are ignored, so
            `result.archive.fun` can be passed whole.

    Example:
        >>> float(igd([[0.0, 1.0], [1.0, 0.0]], [[0.0, 1.0], [1.0, 0.5]]))
        0.25
    """
    reference, points = _table("reference", reference), _table("points", points)
    if reference.shape[1] != points.shape[1]:
        raise ValueError(
            f"reference has {reference.shape[1]} objectives and points has {points.shape[1]}. "
            "Give both one column per objective."
        )
    usable = jnp.isfinite(points).all(axis=1)[None]
    squares = jnp.where(usable, squared_distances(reference, points), jnp.inf)
    return jnp.mean(jnp.sqrt(squares.min(axis=1, initial=jnp.inf)))


def _table(name: str, points: ArrayLike) -> Array:
    table = jnp.asarray(points) * 1.0
    if table.ndim != 2:
        raise ValueError(
            f"{name} has shape {table.shape}, not (points, objectives). For a batch, use jax.vmap."
        )
    return table
