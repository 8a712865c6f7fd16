"""Distances between points in objective space."""

import jax.numpy as jnp
from jax import Array


def squared_distances(a: Array, b: Array) -> Array:
    """Shapes (A, m) and (B, m) to (A, B). m is small, so no (A, B, m) array is made."""
    squares = [(a[:, j, None] - b[None, :, j]) ** 2 for j in range(a.shape[1])]
    return sum(squares[1:], jnp.asarray(squares[0]))
