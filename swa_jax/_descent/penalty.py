"""What a constrained descent adds to its objective for the violations, to judge a step by."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Charging just the multipliers would make a step toward the constraints neutral, so the largest
# violation costs this share of their sum too. Much more would refuse good steps along a curve.
MARGIN = 0.2


class Penalty(NamedTuple):
    """Its arrays have an entry for each one-sided constraint."""

    prices: Array  # Of each violation,
    peak_price: Array  # and of the largest,
    weights: Array  # when each is multiplied by this.

    def of(self, values: Array) -> Array:
        violations = jnp.maximum(values, 0)
        largest = jnp.max(self.weights * violations, initial=0)
        return jnp.sum(self.prices * violations) + self.peak_price * largest

    def following(self, multipliers: Array, weights: Array, least: Array, anew: Array) -> "Penalty":
        """Return the penalty for these multipliers, with a peak price of at `least` this.

        As Powell has it, a price falls only half of the way, unless it begins `anew`.
        """
        prices = multipliers * weights
        prices = jnp.where(anew, prices, jnp.maximum(prices, (prices + self.prices) / 2))
        return Penalty(prices, MARGIN * multipliers.sum() + least, weights)
