"""A few numbers that sum up what the streams have found. They are updated every few ticks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.local.descent import Descent
from swa_jax._methods.minima import Minima
from swa_jax._methods.moves.move import START, Ends
from swa_jax._numerics.arrays import count

MEMORY = 0.92  # Of the flatness, for each update: about fifty ticks.


class Summary(NamedTuple):
    filled: Array  # The minima in the table,
    quartiles: Array  # and three of their values.
    changed: Array  # The table has changed in this round.
    flatness: Array  # The recent share of evaluations that were landings with no slope.
    failures: Array  # Descents since the best minimum last improved.
    starts: Array  # All the descents from starts that have ended.

    @staticmethod
    def none(dtype: Any) -> "Summary":
        zero, never = jnp.zeros((), jnp.int32), jnp.full(3, jnp.inf, dtype)
        return Summary(zero, never, jnp.zeros((), bool), jnp.zeros((), dtype), zero, zero)

    def with_table(self, old: Minima, new: Minima) -> "Summary":
        filled, changed = new.filled, self.changed | jnp.any(new.fun != old.fun)
        quartiles = new.fun[jnp.maximum(filled - 1, 0) * jnp.arange(1, 4) // 4]
        return self._replace(filled=filled, quartiles=quartiles, changed=changed)

    def with_streams(self, descent: Descent, ends: Ends, counted: Array) -> "Summary":
        """Return it after these descents and ends. Only the `counted` ends can be failures."""
        flat = jnp.mean((descent.age == 1) & (descent.gain == 0), dtype=self.flatness.dtype)
        failures = jnp.where(ends.won.any(), 0, self.failures + count(ends.ended & counted))
        flatness = flat + MEMORY * (self.flatness - flat)
        starts = self.starts + count(ends.ended & (ends.move == START))
        return self._replace(flatness=flatness, failures=failures, starts=starts)
