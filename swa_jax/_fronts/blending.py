"""Fill a front by blending neighboring solutions where it is thinnest."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import precedes, squared_distances

CANDIDATES_PER_BLEND = 3  # Each costs a pass over the archive.
BEYOND = 0.15  # The share of candidates that reach past a point, to extend the front.
CONE = 0.6  # A neighbor's direction agrees with the one drawn by at least this cosine.
# A blend must have this much room, as a share of the way to its nearer parent. Otherwise there are
# points between them, which would make better parents.
ROOM = 0.7
SHUN = 0.5  # A place that was tried in vain counts as nearer than it is.


class Blends(NamedTuple):
    """Each lies `share` of the way from point `first` to point `second`. The roomiest lead."""

    first: Array
    second: Array
    share: Array  # Negative to reach beyond `first`.
    room: Array  # The distance to the nearest known point; 0 if the blend is of no use.


def choose_blends(seed: Array, points: Array, filled: Array, tried: Array, count: int) -> Blends:
    """Find gaps among the first `filled` of `points`, away from the places already `tried`."""
    size = CANDIDATES_PER_BLEND * count
    dice = random_bits.dice(seed, (4, size), points.dtype)
    first, toward = (dice[:2] * filled).astype(jnp.int32)
    valid = jnp.arange(len(points)) < filled

    # The nearest neighbor in the direction of a random other point.
    start, heading = points[first], points[toward] - points[first]
    apart = squared_distances(start, points)
    ahead = sum(
        heading[:, j, None] * (points[None, :, j] - start[:, j, None])
        for j in range(points.shape[1])
    )
    inside = (
        valid[None]
        & (ahead > 0)
        & (ahead**2 >= CONE**2 * apart * jnp.sum(heading**2, axis=1)[:, None])
    )
    second = jnp.argmin(jnp.where(inside, apart, jnp.inf), axis=1)
    second = jnp.where(first == toward, first, second)

    beyond, chord = dice[2] < BEYOND, points[second] - start
    share = jnp.where(beyond, -0.5 - dice[3] / 2, 0.5 + 0.7 * (2 * dice[3] - 1) ** 3 / 2)
    place = start + share[:, None] * chord
    room = jnp.sqrt(
        jnp.min(jnp.where(valid[None], squared_distances(place, points), jnp.inf), axis=1)
    )
    to_parent = jnp.linalg.norm(chord, axis=1) * jnp.minimum(jnp.abs(share), 1 - share)
    room = jnp.where(room >= ROOM * to_parent, jnp.where(beyond, room / 2, room), 0)
    room = jnp.minimum(room, SHUN * jnp.sqrt(jnp.min(squared_distances(place, tried), axis=1)))

    # Of several candidates for one gap, the roomiest stays.
    roomier = precedes(-room)
    crowded = jnp.any(roomier & (squared_distances(place, place) < room[:, None] ** 2), axis=1)
    room = jnp.where(crowded, 0, room)
    best = jnp.argsort(-room)[:count]
    return Blends(first[best], second[best], share[best], room[best])
