"""What a move is: a small record that proposes landings and learns how they fared."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.points import Box
from swa_jax._search.moves.move import Situation

START = 0  # The number of the move that lands on a uniform point.
# These stand for a move where none chose the landing: it is the best point, or an explorer's.
POLISH, EXPLORED = -1, -2


class Proposal(NamedTuple):
    x: Array  # (S, n)
    weight: Array | float = 1.0  # It multiplies the move's weight in `MOVES`. 0 declines the job.
    descends: Array | bool = True  # Otherwise the landing is only evaluated.
    uniform: Array | bool = False  # It is a uniform point of the box.
    keeps: Array | bool = False  # The descent must not undo what it has done to whole variables.
    # `Adaptive` follows the descent while it may end below this, or below the best minimum.
    bar: Array | float = -jnp.inf


class Basin(NamedTuple):
    """What a search for several minima must know of where a descent has ended."""

    converged: Array
    reach: Array  # As a share of the box. A known minimum within it is the same one.


class Ends(NamedTuple):
    """The descents that have just ended. Each array has an entry for each stream."""

    move: Array
    x: Array
    fun: Array  # Infinite unless it has ended at a feasible minimum.
    ended: Array  # It has ended,
    won: Array  # at a new best minimum,
    returned: Array  # or back at the best one or at its bar.
    basin: Basin | None = None


class Report(NamedTuple):
    """What the streams have shown."""

    box: Box
    ends: Ends

    def of(self, move: int) -> "Report":
        """Return it with `ended`, `won` and `returned` only where they are this move's."""
        ends, own = self.ends, self.ends.move == move
        own_ends = ends._replace(
            ended=own & ends.ended, won=own & ends.won, returned=own & ends.returned
        )
        return self._replace(ends=own_ends)


class Move(Protocol):
    """A pytree of fixed shapes. Its static method `init` takes a point for each stream."""

    def propose(self, situation: Situation) -> Proposal: ...

    def learn(self, report: Report) -> "Move": ...
