"""A preset of the engine: a list of moves with their weights, the streams, and the tuning."""

from typing import Any, NamedTuple

from swa_jax._search.tuning import Tuning


class Preset(NamedTuple):
    moves: tuple[Any, ...]  # Their classes. The first is `Start`.
    weights: tuple[float, ...]  # Each one's claim to evaluations before it has won anything.
    first: int  # The move that makes the offers of the first round.
    streams: int
    tuning: Tuning

    def uses(self, number: int) -> bool:
        """Return whether this move has any weight. One that has none is not traced."""
        return self.weights[number] > 0

    def ticks(self, n: int) -> int:
        """Return the ticks of a round in n variables. Their number is even."""
        return 2 * max(
            min(self.tuning.ticks, self.tuning.round_numbers // (self.streams * n)) // 2, 1
        )
