"""A descent from a uniform point. This is the baseline that every other move must beat."""

from swa_jax._search.moves.move import Memoryless, Proposal, Situation


class Start(Memoryless):
    def propose(self, situation: Situation) -> Proposal:
        return Proposal(situation.uniform_points(), uniform=True, independent=True)
