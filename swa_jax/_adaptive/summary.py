"""A few numbers that sum up what the streams have found. They are updated every few ticks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._adaptive.moves.move import Ends
from swa_jax._adaptive.moves.portfolio import FOR_ADAPTIVE
from swa_jax._adaptive.moves.probe import Probe
from swa_jax._adaptive.streams.state import Stream
from swa_jax._methods.minima import Minima
from swa_jax._numerics.arrays import count

PROBE = list(FOR_ADAPTIVE).index(Probe)
MEMORY = 0.92  # Of the flatness, for each update: about fifty ticks.


class Summary(NamedTuple):
    filled: Array  # The minima in the table,
    quartiles: Array  # and three of their values.
    changed: Array  # The streams have changed the table since the last reviews.
    flatness: Array  # The recent share of evaluations that were landings with no slope.
    failures: Array  # Descents since the best minimum last improved.
    descents: Array  # All that have ended,
    effort: Array  # and the points that they have taken, as a float.

    @staticmethod
    def none(dtype: Any) -> "Summary":
        zero, never = jnp.zeros((), jnp.int32), jnp.full(3, jnp.inf, dtype)
        nothing = jnp.zeros((), dtype)
        return Summary(zero, never, jnp.zeros((), bool), nothing, zero, zero + 1, nothing)

    @property
    def length(self) -> Array:
        """The points that a descent usually takes."""
        return self.effort / self.descents

    def at_round(self, number: Array, opening: Array, after_serial: Array) -> "Summary":
        """Return it as a round begins. Half of the `opening` descent went to its last digits.

        In a serial round the streams' descent follows the reviews, so its minimum is still news.
        """
        effort = jnp.where(number == 2, opening / 2, self.effort)
        return self._replace(changed=self.changed & after_serial, effort=effort)

    def with_table(self, old: Minima, new: Minima) -> "Summary":
        filled, changed = new.filled, self.changed | jnp.any(new.fun != old.fun)
        quartiles = new.fun[jnp.maximum(filled - 1, 0) * jnp.arange(1, 4) // 4]
        return self._replace(filled=filled, quartiles=quartiles, changed=changed)

    def with_streams(self, streams: Stream, ends: Ends, ticks: Array) -> "Summary":
        """Return it after so many ticks. Probes are too short to count as descents."""
        descent, job, active = streams
        flat = count(active & (descent.age == 1) & (descent.gain == 0)).astype(self.effort.dtype)
        flat /= jnp.maximum(count(active), 1)
        ended = count(ends.ended & (ends.move != PROBE))
        return self._replace(
            flatness=flat + MEMORY * (self.flatness - flat),
            failures=jnp.where(ends.won.any(), 0, self.failures + ended),
            descents=self.descents + ended,
            effort=self.effort + ticks * count(active & (job.move != PROBE)),
        )
