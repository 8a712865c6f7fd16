"""A descent from the best point with a few variables drawn anew, as in the paper's Eq. 7."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.moves.move import Proposal, Report, Situation
from swa_jax._methods.moves.start import uniform_points


class Redraw(NamedTuple):
    @staticmethod
    def init(x: Array) -> "Redraw":
        return Redraw()

    @staticmethod
    def is_needed(whole: bool, several: bool) -> bool:
        """Probes do as well in `Adaptive`, but for whole variables and for several minima."""
        return whole or several

    def propose(self, situation: Situation) -> Proposal:
        """Draw one variable for certain, and each other one with a chance of 1 / n."""
        words, n = situation.words, situation.origin.shape[1]
        # A uniform point is made of the high bits of the words, so the low 9 are free.
        lots = words & 511
        certain = (lots[:, :1] + (lots[:, -1:] << 9)) % n
        drawn = (jnp.arange(n, dtype=words.dtype)[None] == certain) | (lots < 512 // max(n, 2))
        x = jnp.where(drawn, uniform_points(situation), situation.origin)
        return Proposal(x, keeps=True)

    def learn(self, report: Report) -> "Redraw":
        return self
