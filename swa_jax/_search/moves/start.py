"""A descent from a uniform point. This is the baseline that every other move must beat."""

import jax.numpy as jnp

from swa_jax._search.claims import is_surveying
from swa_jax._search.moves.move import Memoryless, Proposal, Situation

INSET = 0.05  # Of the box. A wall cuts ripples short, and such minima would mislead the first bowl.


class Start(Memoryless):
    def propose(self, situation: Situation) -> Proposal:
        if situation.summary is not None:
            inset = jnp.where(is_surveying(situation), INSET, 0).astype(situation.origin.dtype)
            situation = situation._replace(box=situation.box.inset(inset))
        return Proposal(situation.uniform_points(), uniform=True, independent=True)
