"""A descent from a uniform point. This is the baseline that every other move must beat."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.moves.move import Proposal, Report, Situation
from swa_jax._methods.points import Box
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import along

# A size lies within so many decades of 1, which covers nano to giga with room to spare, or within
# so many of the size at the best point.
ANY_SIZE, LIKE_SIZE = 11.0, 1.5
TURNED = 0.2  # The chance of the less likely sign.


class Start(NamedTuple):
    @staticmethod
    def init(x: Array) -> "Start":
        return Start()

    def propose(self, situation: Situation) -> Proposal:
        return Proposal(uniform_points(situation), uniform=True)

    def learn(self, report: Report) -> "Start":
        return self


def uniform_points(situation: Situation) -> Array:
    """Return a uniform point of the box for each stream."""
    return situation.box.from_unit(noise.uniform(situation.words, situation.origin.dtype))


def points_by_size(seed: Array, situation: Situation, box: Box) -> Array:
    """Return a point for each stream that is uniform in the logarithm of each very wide range.

    A uniform point of a window is hardly ever far below 1, nor are its variables decades apart.
    Here a random share of them may have any size, and are mostly positive. The others keep about
    the size and mostly the sign that they have at the best point, which may be right in part.
    """
    origin = situation.origin
    lot, size, sign = noise.dice(seed, (3, *origin.shape), origin.dtype)
    least, share = along(box.least, origin), situation.dice(1)[0]
    alike = (lot < share) & (origin != least)
    decades = (2 * size - 1) * jnp.where(alike, LIKE_SIZE, ANY_SIZE).astype(origin.dtype)
    step = jnp.where(alike, origin - least, 1) * 10**decades
    step = jnp.where(sign < TURNED, -step, step)
    x = box.clip(least + jnp.where(box.blocks(least, step), -step, step))
    return jnp.where(jnp.isfinite(box.reach(least)), x, uniform_points(situation))
