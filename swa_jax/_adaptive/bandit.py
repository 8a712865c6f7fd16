"""The bandit that shares out evaluations: each arm gets them in proportion to weight plus wins.

A weight is what an arm claims before it has won anything, and a win is a new best value. It is the
evaluations that are shared, so long descents and single samples are treated alike.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

WIN = 2.0  # The weight that a win adds. Three give a move as much as starts have in `Streams`.
RECENT = 2.5  # The wins that a fresh one counts as, per unit of weight: the share grows sixfold.


class Bandit(NamedTuple):
    wins: Array
    costs: Array  # The evaluations that each arm has had.

    @staticmethod
    def init(arms: int, dtype: Any, head_start: float = 0.0) -> "Bandit":
        """Return a bandit whose arms each count as having had `head_start` evaluations."""
        zeros = jnp.zeros(arms, dtype)
        return Bandit(zeros, zeros + head_start)

    def share(self, arm: Any, weight: Array | float) -> Array:
        """Return what an arm deserves, or each of a slice of them. A weight of 0 declines it."""
        return jnp.where(weight > 0, weight + WIN * self.wins[arm], 0)

    def paid(self, weights: Array, evals: Array) -> "Bandit":
        """Return it with each arm's share of `evals` taken off its cost, which may go below 0."""
        shares = self.share(slice(None), weights)
        return self.learn(0, -evals * shares / shares.sum())

    def learn(self, wins: Array | float, costs: Array | float) -> "Bandit":
        return Bandit(self.wins + wins, self.costs + costs)

    def faded(self, factor: Array) -> "Bandit":
        """Return it with its wins so far given less weight."""
        return Bandit(factor * self.wins, self.costs)

    def renewed(self, won: Array, weights: Array) -> "Bandit":
        """Return it with a fresh win in place of the earlier ones, for each arm that has `won`.

        This is for arms of which any may win many times in a row, and must not starve the rest.
        """
        return Bandit(jnp.where(won, RECENT * weights, self.wins), self.costs)


def fading(then: Array, now: Array) -> Array:
    """Return how much is left, after `now` evaluations, of a win that came after `then`.

    It is half when the run has grown by a quarter, so the pace suits runs of any length.
    """
    return (then / (now + 1)) ** 3
