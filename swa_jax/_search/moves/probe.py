"""A short descent from the best point with one variable drawn anew.

It moves only the variables that this disturbs, and is given up as soon as it predicts little. So
where the variables hardly interact, it tries a value of one for an evaluation or two.
"""

import jax.numpy as jnp

from swa_jax._core.points import reflect
from swa_jax._linalg import random_bits
from swa_jax._search.claims import lateness
from swa_jax._search.moves.move import Memoryless, Proposal, Situation

# Half of them draw from the whole range. The others draw from an interval round the old value,
# whose length is log-uniform from this share of the range to all of it.
SHORTEST = 0.025


class Probe(Memoryless):
    probes = True

    def propose(self, situation: Situation) -> Proposal:
        box, origin, (which, length) = situation.box, situation.origin, situation.dice(2)
        n, u = origin.shape[1], random_bits.uniform(situation.words, origin.dtype)
        nearby = reflect(box.to_unit(origin) + SHORTEST ** (2 * length) * (u - 0.5))
        drawn = jnp.arange(n, dtype=jnp.int32)[None] == (which * n).astype(jnp.int32)
        x = jnp.where(drawn, box.from_unit(jnp.where(length < 0.5, nearby, u)), origin)
        return Proposal(x, lateness(situation), keeps=True)
