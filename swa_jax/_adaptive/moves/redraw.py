"""A descent from the best point with a few variables drawn anew, as in the paper's Eq. 7."""

from typing import NamedTuple

from jax import Array

from swa_jax._adaptive.moves.move import Proposal, Report
from swa_jax._search.moves import redraw
from swa_jax._search.moves.move import Situation


class Redraw(NamedTuple):
    @staticmethod
    def init(x: Array) -> "Redraw":
        return Redraw()

    @staticmethod
    def is_needed(whole: bool, several: bool) -> bool:
        """Probes do as well in `Adaptive`, but for whole variables and for several minima."""
        return whole or several

    def propose(self, situation: Situation) -> Proposal:
        return Proposal(redraw.Redraw().propose(situation).x, keeps=True)

    def learn(self, report: Report) -> "Redraw":
        return self
