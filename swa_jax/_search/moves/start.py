"""A descent from a uniform point. This is the baseline that every other move must beat."""

import jax.numpy as jnp

from swa_jax._search.claims import is_surveying
from swa_jax._search.moves.move import Memoryless, Proposal, Situation

INSET = 0.05  # Of the box. A wall cuts ripples short, and such minima would mislead the first bowl.


class Start(Memoryless):
    def propose(self, situation: Situation) -> Proposal:
        if situation.summary is not None:
            box = situation.box
            inset = jnp.where(is_surveying(situation), INSET * box.width, 0)
            situation = situation._replace(box=box.with_sides(box.lower + inset, box.upper - inset))
        return Proposal(situation.uniform_points(), uniform=True, independent=True)
