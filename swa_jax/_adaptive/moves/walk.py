"""Basin hopping with restarts: each stream hops from a minimum of its own, and keeps any lower one.

So the streams follow several funnels to their bottoms, although only one holds the best point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._adaptive.moves.hop import FIRST_WIDTH, adapted
from swa_jax._adaptive.moves.move import START, Proposal, Report
from swa_jax._numerics.arrays import choose
from swa_jax._search.moves.hop import hop
from swa_jax._search.moves.move import Situation

PATIENCE = 45  # Hops in vain, after which a walk begins again from a uniform point.


class Walk(NamedTuple):
    """Each array has an entry for each stream."""

    x: Array
    fun: Array  # Infinite while it has no minimum.
    width: Array
    failures: Array

    @staticmethod
    def init(x: Array) -> "Walk":
        zeros = jnp.zeros(len(x), x.dtype)
        return Walk(x, zeros + jnp.inf, zeros + FIRST_WIDTH, zeros)

    def propose(self, situation: Situation) -> Proposal:
        x = hop(self.x, self.width[:, None], situation.words, situation.box)
        anew = self.fun == jnp.inf
        return Proposal(choose(anew, situation.uniform_points(), x), uniform=anew, bar=self.fun)

    def learn(self, report: Report) -> "Walk":
        ends = report.ends
        lower = (ends.ended | (ends.move == START)) & (ends.fun < self.fun)
        x, fun = choose(lower, (ends.x, ends.fun), (self.x, self.fun))
        width = adapted(self.width, ends.returned, ends.ended & ~lower & ~ends.returned)
        failures = jnp.where(lower & ~ends.returned, 0, self.failures + ends.ended)
        return Walk(x, jnp.where(failures > PATIENCE, jnp.inf, fun), width, failures)
