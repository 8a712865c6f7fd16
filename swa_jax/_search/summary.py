"""A few numbers that sum up the descents of a long search, by which its moves claim evaluations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box
from swa_jax._linalg.arrays import count, peak
from swa_jax._search.state import Entry

FLAT_MEMORY = 100.0  # Points, over which the flatness is averaged.
SLIGHT = 1e-4  # A slope that is a smaller share of the steepest counts as none.


class Summary(NamedTuple):
    descents: Array  # All that have ended, as a float. Probes are too short to count.
    effort: Array  # The points that they have taken.
    failures: Array  # Those since the best minimum last improved.
    flatness: Array  # The recent share of the descents' points that were starts with no slope.
    merit: Array  # That of the best point at the last review.
    bottom: Array  # The last point that a move has put in the queue,
    led: Array  # and whether a descent from such a point has just won.
    has_slope: Array  # The variables that have shown one at a uniform point of a window.

    @staticmethod
    def none(x: Array) -> "Summary":
        zero = jnp.zeros((), x.dtype)
        return Summary(zero, zero, zero, zero, zero + jnp.inf, x, zero > 0, jnp.zeros(len(x), bool))

    @property
    def length(self) -> Array:
        """The points that a descent usually takes."""
        return self.effort / (self.descents + 1)

    def with_slopes(self, log: Entry, window: Box, narrowed: Array) -> "Summary":
        """Return it after a round in this window, which has `narrowed` some ranges."""
        assert log.grad is not None
        slopes = jnp.abs(window.slope(log.grad))
        shown = log.uniform[:, None] & (slopes > SLIGHT * peak(slopes)[:, None])
        return self._replace(has_slope=self.has_slope | (narrowed & shown.any(axis=0)))

    def after(self, log: Entry, probes: Array, queued: Array, merit: Array) -> "Summary":
        """Return it after a round, in which these rows were `probes` and these were `queued`."""
        assert log.stepped is not None and log.flat is not None

        def total(mask: Array) -> Array:
            return count(mask).astype(self.effort.dtype)

        ended, steps = total(log.ended & ~probes), total(log.stepped)
        change = (total(log.flat) - steps * self.flatness) / (FLAT_MEMORY + steps)
        return self._replace(
            descents=self.descents + ended,
            effort=self.effort + total(log.stepped & ~probes),
            failures=jnp.where(log.won.any(), 0, self.failures + ended),
            flatness=self.flatness + change,
            merit=merit,
            led=jnp.any(log.won & log.ended & queued),
        )
