"""A descent from a bell-shaped step away from the best point, as in basin hopping."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._adaptive.moves.move import Proposal, Report
from swa_jax._numerics.arrays import count
from swa_jax._search.moves.hop import hop
from swa_jax._search.moves.move import Situation
from swa_jax._search.tuning import Tuning

FIRST_WIDTH, WIDTHS = Tuning.hop_width, Tuning.hop_widths
WIDER, NARROWER = Tuning.wider, Tuning.narrower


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


def adapted(width: Array, wider: Array, narrower: Array) -> Array:
    """Return the width after so many hops have called for a wider one, and for a narrower one."""
    wider, narrower = wider.astype(width.dtype), narrower.astype(width.dtype)
    factor = (WIDER * wider + NARROWER * narrower) / (wider + narrower)
    return jnp.clip(width * jnp.where(wider + narrower > 0, factor, 1), *WIDTHS)
