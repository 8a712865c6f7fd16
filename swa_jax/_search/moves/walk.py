"""Basin hopping with restarts: it hops from a minimum of its own, and keeps any lower one.

So the search follows other funnels to their bottoms than the one that holds the best point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._linalg.arrays import along, choose, count, take_row
from swa_jax._search.claims import lateness
from swa_jax._search.moves.hop import adapted, hop
from swa_jax._search.moves.move import Proposal, Situation
from swa_jax._search.state import Entry
from swa_jax._search.tuning import Tuning

PATIENCE = 45  # Hops in vain, after which it begins again from a uniform point.
# Its weight is multiplied by the points since the last gain over STALL, up to a factor that gives
# it about 3/4 of all. A large cluster needs that pace, and a quicker one starves probes.
STALL, MOST = 1_500, 32


class Walk(NamedTuple):
    x: Array
    fun: Array  # Infinite while it has no minimum.
    width: Array
    failures: Array

    @classmethod
    def init(cls, x: Array, tuning: Tuning) -> "Walk":
        zero = jnp.zeros((), x.dtype)
        return cls(x, zero + jnp.inf, zero + tuning.hop_width, zero)

    def learn(self, log: Entry, situation: Situation) -> "Walk":
        minima = jnp.where(log.ended, log.minimum, jnp.inf)
        x, fun = take_row((log.x, minima), jnp.argmin(minima))
        lower = minima < self.fun
        width = adapted(self.width, log.returned, log.ended & ~lower, situation.tuning)
        failures = jnp.where(jnp.any(lower & ~log.returned), 0, self.failures + count(log.ended))
        x, fun = choose(fun < self.fun, (x, fun), (self.x, self.fun))
        is_over = failures > PATIENCE
        return Walk(x, jnp.where(is_over, jnp.inf, fun), width, jnp.where(is_over, 0, failures))

    def propose(self, situation: Situation) -> Proposal:
        x = hop(along(self.x, situation.origin), self.width, situation.words, situation.box)
        progress = situation.progress
        in_vain = (progress.num_evals - progress.patience.since) // progress.price
        weight = lateness(situation) * jnp.clip(in_vain.astype(x.dtype) / STALL, 1, MOST)
        x = jnp.where(self.fun < jnp.inf, x, situation.uniform_points())
        return Proposal(x, weight, bar=self.fun)
