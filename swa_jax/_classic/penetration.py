"""The paper's penetration operator: cooperative learning and random perturbation."""

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box
from swa_jax._linalg.arrays import divide

MAX_LEARNING_RATE = 0.1  # The factor in Eq. 6.


def learning_rate(step: Array, r1: Array) -> Array:
    """Eq. 6: lambda = 0.1 r1 exp(-|p|), for downstream steps p of shape (N, n)."""
    square = jnp.sum(step**2, axis=1)
    # A plain norm has a NaN derivative at p = 0.
    norm = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
    return MAX_LEARNING_RATE * r1 * jnp.exp(-norm)


def cooperate(x: Array, own: Array, neighbors: Array, theirs: Array, rate: Array) -> Array:
    """Eq. 5: x + lambda (C1 - x) - lambda (C2 - x).

    C1 and C2 are the centres of the better and of the worse neighbors. The term of an empty
    set drops out, and a neighbor of equal value is in neither set.

    Args:
        x: The members, of shape (N, n).
        own: Their values, (N,).
        neighbors: The neighbor matrix, (N, K).
        theirs: The neighbors' values as each member sees them, (N, K).
        rate: lambda, (N,).
    """

    def shares(among: Array) -> Array:
        among = among.astype(x.dtype)
        return divide(among, among.sum(axis=1, keepdims=True))

    pull = shares(theirs < own[:, None]) - shares(theirs > own[:, None])
    # Summed one neighbor at a time, so that no (N, K, n) array is made.
    drift = sum(pull[:, k, None] * (x[neighbors[:, k]] - x) for k in range(neighbors.shape[1]))
    return x + rate[:, None] * drift


def perturb(x: Array, box: Box, chance: Array, dice: Array) -> Array:
    """Eq. 7: each coordinate is drawn anew from its range, with probability `chance`.

    `dice` holds one uniform number per coordinate. Given that it is below `chance`, their
    ratio is uniform again, and serves as r2.
    """
    return jnp.where(dice < chance, box.from_unit(divide(dice, chance)), x)
