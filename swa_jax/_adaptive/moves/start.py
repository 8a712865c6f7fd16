"""A descent from a uniform point. This is the baseline that every other move must beat."""

from typing import NamedTuple

from jax import Array

from swa_jax._adaptive.moves.move import Proposal, Report
from swa_jax._search.moves.move import Situation


class Start(NamedTuple):
    @staticmethod
    def init(x: Array) -> "Start":
        return Start()

    def propose(self, situation: Situation) -> Proposal:
        return Proposal(situation.uniform_points(), uniform=True)

    def learn(self, report: Report) -> "Start":
        return self
