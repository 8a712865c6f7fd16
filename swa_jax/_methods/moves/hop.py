"""A descent from a bell-shaped step away from the best point, as in basin hopping."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.moves.move import Proposal, Report, Situation
from swa_jax._methods.points import Box, reflect
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import count

FIRST_WIDTH, WIDTHS = 0.1, (1e-4, 0.5)  # As shares of the box.
# A hop that falls back or wins widens the next, and one that ends higher narrows it. These factors
# balance when about two in three end higher.
WIDER, NARROWER = 1.2, 0.91


class Hop(NamedTuple):
    width: Array

    @staticmethod
    def init(x: Array) -> "Hop":
        return Hop(jnp.full((), FIRST_WIDTH, x.dtype))

    def propose(self, situation: Situation) -> Proposal:
        return Proposal(hop(situation.origin, self.width, situation.words, situation.box))

    def learn(self, report: Report) -> "Hop":
        ends = report.ends
        bolder = ends.won | ends.returned
        return Hop(adapted(self.width, count(bolder), count(ends.ended & ~bolder)))


def hop(x: Array, width: Array | float, words: Array, box: Box) -> Array:
    """Return x after a bell-shaped step of this width, for these random bits."""
    u = box.to_unit(x) + width * noise.bell(words, x.dtype)
    return box.from_unit(reflect(box.shortest(u - 0.5) + 0.5 if box.periodic else u))


def adapted(width: Array, wider: Array, narrower: Array) -> Array:
    """Return the width after so many hops have called for a wider one, and for a narrower one."""
    wider, narrower = wider.astype(width.dtype), narrower.astype(width.dtype)
    factor = (WIDER * wider + NARROWER * narrower) / (wider + narrower)
    return jnp.clip(width * jnp.where(wider + narrower > 0, factor, 1), *WIDTHS)
