"""The neighbor matrix B. Row i lists the K neighbors of member i, and never i itself."""

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._linalg.arrays import squared_distances


def ring(size: int, count: int) -> Array:
    """Return the neighbors for one objective: B(i) = i + 1, ..., i + K, modulo N."""
    members, shifts = (jnp.arange(n, dtype=jnp.int32) for n in (size, count))
    return (members[:, None] + shifts[None] + 1) % size


def nearest(weights: Array, count: int) -> Array:
    """Return the K closest weight vectors to each, the lower index first in a tie."""
    apart = squared_distances(weights, weights)
    return jax.lax.top_k(jnp.where(jnp.eye(len(weights), dtype=bool), -jnp.inf, -apart), count)[1]
