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

    @staticmethod
    def init(moves: int, dtype: Any) -> "Bandit":
        return Bandit(jnp.zeros(moves, dtype), jnp.zeros(moves, dtype))

    def review(self, log: Entry, weights: Array, tuning: Tuning) -> tuple["Bandit", Array]:
        """Return the bandit after this log, and each move's odds for a next round of its size.

        A weight of 0 leaves a move out.
        """
        made = log.move[:, None] == jnp.arange(len(weights), dtype=log.move.dtype)[None]

        def totals(flags: Array) -> Array:
            return jnp.sum(made & flags[:, None], axis=0, dtype=weights.dtype)

        wins = self.wins + totals(log.won)
        shares = jnp.where(weights > 0, weights + tuning.win * wins, 0)
        shares /= shares.sum()
        credit = jnp.where(weights > 0, self.credit - totals(log.evaluated), 0)
        credit -= shares * credit.sum()
        odds = jnp.maximum(credit + len(log.move) * shares, LEAST_ODDS * shares)
        return Bandit(wins, credit), odds
