"""A descent from a uniform point. This is the baseline that every other move must beat."""

from typing import NamedTuple

from jax import Array

from swa_jax._methods.moves.move import Proposal, Report, Situation
from swa_jax._numerics import noise


class Start(NamedTuple):
    @staticmethod
    def init(x: Array) -> "Start":
        return Start()

    def propose(self, situation: Situation) -> Proposal:
        return Proposal(uniform_points(situation), uniform=True)

    def learn(self, report: Report) -> "Start":
        return self


def uniform_points(situation: Situation) -> Array:
    """Return a uniform point of the box for each stream."""
    return situation.box.from_unit(noise.uniform(situation.words, situation.origin.dtype))
