"""A descent from the best point with a few variables drawn anew, as in the paper's Eq. 7."""

import jax.numpy as jnp

from swa_jax._search.moves.move import Memoryless, Proposal, Situation


class Redraw(Memoryless):
    def propose(self, situation: Situation) -> Proposal | None:
        """Draw one variable for certain, and each other one with a chance of 1 / n.

        In a long search probes do as well, except for integer variables and several minima.
        """
        progress = situation.progress
        if progress and progress.wanted_minima is None and situation.task.integers is None:
            return None
        words, n = situation.words, situation.origin.shape[1]
        # A uniform point is made of the high bits of the words, so the low 9 are free.
        lots = words & 511
        certain = (lots[:, :1] + (lots[:, -1:] << 9)) % n
        drawn = (jnp.arange(n, dtype=words.dtype)[None] == certain) | (lots < 512 // max(n, 2))
        return Proposal(jnp.where(drawn, situation.uniform_points(), situation.origin), keeps=True)
