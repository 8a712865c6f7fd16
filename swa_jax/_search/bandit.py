"""The bandit that shares out evaluations: each move gets them in proportion to weight plus wins.

A weight is what a move claims before it has won anything, and a win is a new best minimum. It is
the evaluations that are shared, so long descents and single samples are treated alike. As in
deficit round robin, each move has a credit: what it was due, less what it has had.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._search.state import Entry
from swa_jax._search.tuning import Tuning

LEAST_ODDS = 1e-3  # Times its share, for a move with no credit. A draw then always has an outcome.


class Bandit(NamedTuple):
    """Each array has an entry for each move."""

    wins: Array
    credit: Array  # In evaluations. The credits add up to 0.
    won_at: Array | None  # In a long search, the count of points at the last win, or 0.

    @staticmethod
    def init(moves: int, dtype: Any, long: bool) -> "Bandit":
        zeros = jnp.zeros(moves, dtype)
        return Bandit(zeros, zeros, zeros if long else None)

    def with_wins(self, log: Entry) -> "Bandit":
        return self._replace(wins=self.wins + self.totals(log.move, log.won))

    def claims(self, weights: Array, tuning: Tuning) -> Array:
        """Return these weights with the wins. A weight of 0 leaves a move out."""
        return jnp.where(weights > 0, weights + tuning.win * self.wins, 0)

    def charged(self, evals: Array, shares: Array) -> "Bandit":
        """Return it after the moves have had so many evaluations, of which they were due shares."""
        credit = jnp.where(shares > 0, self.credit - evals, 0)
        return self._replace(credit=credit - shares / shares.sum() * credit.sum())

    def totals(self, move: Array, marked: Array) -> Array:
        """Return how many of the marked rows of a log belong to each move."""
        made = move[:, None] == jnp.arange(len(self.wins), dtype=move.dtype)[None]
        return jnp.sum(made & marked[:, None], axis=0, dtype=self.wins.dtype)

    def odds(self, shares: Array, evals: Array | int) -> Array:
        """Return the odds of each move in a round of so many evaluations, with these shares."""
        shares /= shares.sum()
        owed = jnp.where(shares > 0, self.credit, 0)
        return jnp.maximum(owed + (evals - owed.sum()) * shares, LEAST_ODDS * shares)


def fading(then: Array, now: Array) -> Array:
    """Return how much is left, after `now` evaluations, of a win that came after `then`.

    It is half when the run has grown by a quarter, so the pace suits runs of any length.
    """
    return (then / (now + 1)) ** 3
