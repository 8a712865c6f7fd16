"""Penetration from a minimum: the moves that take a settled stream to its next landing."""

import jax.numpy as jnp
from jax import Array

from swa_jax._operators import noise
from swa_jax._operators.minima import Minima
from swa_jax._operators.point import Box, choose, reflect

REDRAW, COOPERATE, HOP, FRESH, PROBE = range(5)
NUM_MOVES = 5
SEVERAL = 0.3  # The chance that a REDRAW changes about two coordinates, not one.
LOCAL = 0.55  # The chance that a coordinate is drawn from nearby, not from its whole range.
SHORTEST = 0.025  # "Nearby" is a window between this share of the range and all of it.
# The chance to add a whole difference. Where minima form a lattice, that lands on another.
WHOLE = 0.5


def jump(seed: Array, move: Array, home: Array, hop: Array, table: Minima, box: Box) -> Array:
    """One landing per stream.

    REDRAW is the paper's Eq. 7 on one coordinate or a few, over their whole range or nearby.
    PROBE is the same on one coordinate; its descent is given up quickly.
    COOPERATE adds the difference between a better and a worse minimum, as Eq. 5 does.
    HOP is a bell-shaped step of width `hop`. FRESH is uniform in the box.
    """
    (streams, n), dtype = home.shape, home.dtype
    dice = noise.uniform(noise.bits(noise.fold(seed, 0), (4, streams, 1)), dtype)
    words = noise.bits(seed, (streams, n))
    uniform, u = noise.uniform(words, dtype), box.to_unit(home)

    # The low bits of a word, which `uniform` leaves unused, choose the further coordinates.
    picked = jnp.arange(n)[None] == (dice[0] * n).astype(jnp.int32)
    picked |= (move == REDRAW)[:, None] & (dice[1] < SEVERAL) & ((words & 511) < 512 // max(n, 2))
    near = u + (2 * uniform - 1) * SHORTEST ** dice[3] / 2
    redrawn = jnp.where(dice[2] < LOCAL, near, uniform)

    pair = (dice[:2, :, 0] ** 2 * table.filled).astype(jnp.int32)
    better, worse = pair.min(axis=0), jnp.maximum(pair.max(axis=0), pair.min(axis=0) + 1)
    difference = (table.x[better] - table.x[worse]) * box.per_width[None]
    share = jnp.where(dice[2] < WHOLE, 1, dice[3])
    cooperated = u + share * difference

    masked = (move == REDRAW) | (move == PROBE)
    hopped = u + hop[:, None] * noise.bell(words, dtype)
    landing = choose(move == COOPERATE, cooperated, choose(move == HOP, hopped, uniform))
    landing = box.from_unit(reflect(choose(masked, redrawn, landing)))
    return jnp.where(masked[:, None] & ~picked, home, landing)
