"""Choose a few points of a front that stand for all of it."""

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._linalg.arrays import choose, contract, divide, squared_distances

RELAXATIONS = 16  # More hardly lower the distance from the front to the nearest row.


def representatives(points: Array, valid: Array, count: int) -> Array:
    """Return the indices of `count` evenly spread points, the extremes among them, in the order
    of the first objective that varies.

    They are picked farthest first, and then relaxed by Lloyd's method. Points repeat only if
    there are too few.
    """
    m = points.shape[1]
    ends, varies = jnp.argmax(choose(valid, points, -jnp.inf), axis=0), points.any(axis=0)
    first = jnp.argmax(varies)
    ends = jnp.where(varies, ends, ends[first])

    def pick(gap: Array, i: Array) -> tuple[Array, Array]:
        end = ends[jnp.minimum(i, m - 1)]
        index = jnp.where((i < m) & (gap[end] > 0), end, jnp.argmax(gap))
        return jnp.minimum(gap, squared_distances(points, points[index][None])[:, 0]), index

    _, chosen = jax.lax.scan(
        pick, jnp.where(valid, jnp.inf, -1).astype(points.dtype), jnp.arange(count)
    )
    pinned = jnp.any(chosen[:, None] == ends[None], axis=1) & (count > m)

    def members(centres: Array) -> Array:
        """Return, for each centre, a mask of the points to which it is the nearest."""
        owners = jnp.argmin(squared_distances(points, centres), axis=1)
        return valid[None] & (owners[None] == jnp.arange(count)[:, None])

    def relax(_: Array, centres: Array) -> Array:
        weighed = choose(valid, jnp.column_stack([points, jnp.ones_like(points[:, 0])]), 0)
        # A product, since a GPU adds the terms of a scatter in any order.
        sums = contract("ck,kj->cj", members(centres).astype(points.dtype), weighed)
        return choose(pinned | (sums[:, -1] == 0), centres, divide(sums[:, :-1], sums[:, -1:]))

    centres = jax.lax.fori_loop(0, RELAXATIONS, relax, points[chosen])
    own = members(centres)
    nearest = jnp.argmin(jnp.where(own, squared_distances(centres, points), jnp.inf), axis=1)
    chosen = jnp.where(own.any(axis=1), nearest, chosen)
    return chosen[jnp.argsort(points[chosen, first])]
