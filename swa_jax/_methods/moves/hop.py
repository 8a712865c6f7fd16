"""A descent from a bell-shaped step away from the best point, as in basin hopping."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.moves.move import Proposal, Report, Situation
from swa_jax._methods.points import reflect
from swa_jax._numerics import noise

WEIGHT = 0.5  # Just enough to find out whether hops pay.
FIRST_WIDTH, WIDTHS = 0.1, (1e-4, 0.5)  # As shares of the box.
# A hop that falls back widens the next, and one that ends higher narrows it. These factors balance
# when about one in three falls back.
WIDER, NARROWER = 1.5, 0.8


class Hop(NamedTuple):
    width: Array

    @staticmethod
    def init(x: Array) -> "Hop":
        return Hop(jnp.full((), FIRST_WIDTH, x.dtype))

    def propose(self, situation: Situation) -> Proposal:
        box, step = situation.box, noise.bell(situation.words, self.width.dtype)
        u = box.to_unit(situation.best)[None] + self.width * step
        return Proposal(box.from_unit(reflect(u)), WEIGHT)

    def learn(self, report: Report) -> "Hop":
        lost = report.ended & ~report.won & ~report.returned
        width = self.width * jnp.where(report.returned.any(), WIDER, 1)
        return Hop(jnp.clip(width * jnp.where(lost.any(), NARROWER, 1), *WIDTHS))
