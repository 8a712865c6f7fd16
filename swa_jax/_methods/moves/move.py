"""What a move is: a small record that proposes landings and learns how they fared."""

from typing import NamedTuple, Protocol

from jax import Array

from swa_jax._methods.points import Box, Point


class Situation(NamedTuple):
    """What a move may go by when it proposes a landing for each of the S streams."""

    box: Box
    best: Array  # The best point, (n,).
    words: Array  # Random bits, (S, n). Only one proposal is taken, so all moves share them.


class Proposal(NamedTuple):
    x: Array  # (S, n)
    weight: Array | float  # The move's claim to evaluations before it has won anything; see bandit.
    descends: Array | bool = True  # Otherwise the landing is only evaluated.
    uniform: Array | bool = False  # It is a uniform point of the box.
    keeps: Array | bool = False  # The descent must not undo what it has done to whole variables.


class Report(NamedTuple):
    """What a tick has shown. Each mask has an entry for each stream."""

    box: Box
    points: Point
    uniform: Array  # The point is a uniform one, whichever move drew it.
    began: Array  # It is the landing of one of this move's descents.
    ended: Array  # One of this move's descents has ended,
    won: Array  # at a new best minimum,
    returned: Array  # or at one as good as the best.

    def of(self, own: Array) -> "Report":
        """Return it for a move that has these streams."""
        names = "began", "ended", "won", "returned"
        return self._replace(**{name: own & getattr(self, name) for name in names})


class Move(Protocol):
    """A pytree of fixed shapes."""

    def propose(self, situation: Situation) -> Proposal: ...

    def learn(self, report: Report) -> "Move": ...
