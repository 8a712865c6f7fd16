"""A preset of the engine: a list of moves with their weights, the streams, and the tuning."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._models import bowl
from swa_jax._search.state import Job
from swa_jax._search.tuning import Tuning


class Preset(NamedTuple):
    moves: tuple[Any, ...]  # Their classes. The first makes uniform starts.
    weights: tuple[float, ...]  # Each one's claim to evaluations before it has won anything.
    first: int  # The move that makes the offers of the first round.
    streams: int
    tuning: Tuning
    # A long search spends more work to save evaluations. Its reviews have branches and guide its
    # descents, and a move that takes samples gets a whole round for them.
    long: bool = False
    hosted: bool = False  # Python evaluates its points, and can leave out their gradients.
    widens: bool = False  # Its streams descend side by side only as far as that costs little.

    def uses(self, number: int) -> bool:
        """Return whether this move has any weight. One that has none is not traced."""
        return self.weights[number] > 0

    def having(self, trait: str) -> list[int]:
        """Return the numbers of the moves in use that have this trait; see `Move`."""
        kinds = enumerate(self.moves)
        return [i for i, kind in kinds if self.uses(i) and getattr(kind, trait, False)]

    def marks(self, move: Array, trait: str) -> Array:
        """Return which of these numbers are those of moves with this trait."""
        matches = (move == number for number in self.having(trait))
        return functools.reduce(jnp.logical_or, matches, jnp.zeros(move.shape, bool))

    def is_by_values(self, jobs: Job, wanted: Array) -> Array:
        """Return whether the `wanted` points of these jobs need no gradients."""
        return jnp.all(~wanted | (self.marks(jobs.move, "by_values") & ~jobs.descends))

    def logs_gradients(self, n: int) -> bool:
        return self.long or bowl.needs_gradients(n)

    @property
    def step_ticks(self) -> int:
        """The ticks of a round, as `step` and `callback` count them."""
        ticks, points = self.tuning.step
        return max(self.tuning.ticks, points // self.streams) if self.long else ticks

    def ticks(self, n: int) -> int:
        """Return the ticks of a round in n variables.

        In a short search their number is even. In a long one there is one besides those that
        samples may take, since the log shows an offer only a tick later.
        """
        tuning, streams = self.tuning, self.streams
        most = tuning.round_numbers // (streams * n)
        if not self.long:
            return 2 * max(min(tuning.ticks, most) // 2, 1)
        fewest, usual = (max(each // streams, 3) for each in tuning.samples)
        return 1 + max(min(usual, most), fewest)
