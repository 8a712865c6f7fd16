"""A descent from a uniform point. This is the baseline that every other move must beat."""

from typing import NamedTuple

from jax import Array

from swa_jax._search.moves.move import Proposal, Situation
from swa_jax._search.state import Entry
from swa_jax._search.tuning import Tuning


class Start(NamedTuple):
    @staticmethod
    def init(x: Array, tuning: Tuning) -> "Start":
        return Start()

    def learn(self, log: Entry, situation: Situation) -> "Start":
        return self

    def propose(self, situation: Situation) -> Proposal:
        return Proposal(situation.uniform_points(), uniform=True, independent=True)
