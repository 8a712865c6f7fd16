"""Samples for a regression, and now and then a descent from the bottom of the bowl that it shows.

The first point of every start is a sample for free.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._linalg.arrays import count, peak
from swa_jax._models import bowl as bowls
from swa_jax._search.moves.move import Proposal, Situation, Urgent
from swa_jax._search.state import Entry
from swa_jax._search.tuning import Tuning


class Regression(NamedTuple):
    bowl: bowls.Bowl
    bottom: Array  # In the unit box, from its centre.
    trust: Array  # From 0 to 1, how clearly the samples show a bowl.
    ready: Array  # The bottom is to get a descent now.
    due: Array  # The count of samples that the next one needs.
    failures: Array  # Descents since the last that won.

    @staticmethod
    def init(x: Array, tuning: Tuning) -> "Regression":
        bowl, zero = bowls.empty(x), jnp.zeros((), x.dtype)
        return Regression(
            bowl,
            jnp.zeros_like(x),
            trust=zero,
            ready=zero > 0,
            due=zero + bowl.needed,
            failures=zero,
        )

    def learn(self, log: Entry, situation: Situation) -> "Regression":
        box, (factor, more) = situation.box, situation.tuning.bowl_growth
        z, uniform = box.to_unit(log.x) - 0.5, log.uniform
        if situation.task.wide:  # A point may still be from the window before.
            uniform &= peak(z) <= 0.5
        slope = None if log.grad is None else box.slope(log.grad)
        bowl = self.bowl.with_samples(z, log.fun, slope, uniform)
        bottom, trust = bowl.bottom()
        ready = (bowl.samples >= self.due) & (trust > 0)
        due = jnp.where(ready, factor * bowl.samples + more, self.due)
        failures = jnp.where(log.won.any(), 0, self.failures + count(log.ended))
        return Regression(bowl, bottom, trust, ready, due, failures)

    def propose(self, situation: Situation) -> Proposal:
        in_vain = self.failures / (self.trust * situation.tuning.bowl_patience)
        weight = jnp.where(self.trust > 0, 1 / (1 + in_vain**2), 0)
        return Proposal(
            situation.uniform_points(),
            weight=jnp.where(self.bowl.samples < self.bowl.needed, 1, weight),
            descends=False,
            uniform=True,
            urgent=Urgent(situation.box.from_unit(self.bottom + 0.5), self.ready),
        )
