"""A descent from the bottom of a bowl that is fitted to the best minima."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._linalg.arrays import finite_or_zero, power_of_two_above
from swa_jax._models import funnel
from swa_jax._search.moves.move import Proposal, Situation, Urgent
from swa_jax._search.state import Entry
from swa_jax._search.tuning import Tuning
from swa_jax._xla.control import when

# It waits at least so many of a model's usual intervals, since its own descents fill part of them.
SLOWER = 1.4


class Funnel(NamedTuple):
    bottom: Array
    ready: Array
    fits: Array  # So far.
    due: Array  # The count of points before which there is no further one.
    checksum: Array  # Of the values in the table at the last.

    queues = True

    @classmethod
    def init(cls, x: Array, tuning: Tuning) -> "Funnel":
        zero = jnp.zeros((), jnp.int32)
        return cls(x, zero > 0, zero, zero, jnp.zeros((), x.dtype))

    def learn(self, log: Entry, situation: Situation) -> "Funnel":
        """Wait for a new minimum, since the fit is dear beside a round on a cheap objective."""
        table, n, spent = situation.minima, situation.task.size, situation.progress.spent
        if not funnel.term_counts(n):
            return self
        checksum = finite_or_zero(table.fun).sum()
        # The runs of a batch fit at the same counts, since one fit costs as much as all of them.
        step = power_of_two_above(SLOWER * situation.interval.astype(checksum.dtype)).astype(
            jnp.int32
        )

        def fitted(old: Funnel) -> Funnel:
            bottom, sound = funnel.bottom(table, situation.box, old.fits, situation.metric)
            return Funnel(bottom, sound, old.fits + 1, (spent // step + 1) * step, checksum)

        due = (checksum != self.checksum) & (table.filled >= funnel.first_fit(n))
        due &= (spent >= self.due) & ~situation.awaits
        return when(due, fitted, self._replace(ready=jnp.zeros((), bool)))

    def propose(self, situation: Situation) -> Proposal | None:
        if not funnel.term_counts(situation.task.size):
            return None
        return Proposal(None, urgent=Urgent(self.bottom, self.ready))
