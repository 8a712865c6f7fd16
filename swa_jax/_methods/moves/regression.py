"""Samples for a regression, and now and then a descent from the bottom of the bowl that it shows.

The first point of every start is a sample for free.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.models import bowl as bowls
from swa_jax._methods.moves.move import Proposal, Report, Situation
from swa_jax._methods.moves.start import uniform_points

PATIENCE = 3.0  # Descents in vain from the bottom of a clear bowl, after which its weight halves.
GROWTH = 1.3  # The samples must grow by this factor before the bottom is worth another descent.


class Regression(NamedTuple):
    bowl: bowls.Bowl
    due: Array  # The count of samples at which the next descent is.
    failures: Array  # Since the last that won.

    @staticmethod
    def init(x: Array) -> "Regression":
        bowl, zero = bowls.empty(x[0]), jnp.zeros((), x.dtype)
        return Regression(bowl, zero + bowl.needed, zero)

    def propose(self, situation: Situation) -> Proposal:
        (bottom, trust), samples = self.bowl.bottom(), self.bowl.samples
        weight = jnp.where(trust > 0, 1 / (1 + (self.failures / (trust * PATIENCE)) ** 2), 0)
        weight = jnp.where(samples < self.bowl.needed, 1, weight)
        streams = jnp.arange(len(situation.words))
        weight = jnp.where(streams < self.bowl.at_once(len(streams)), weight, 0)
        descends = (samples >= self.due) & (streams == 0)
        bottom = situation.box.from_unit(bottom + 0.5)[None]
        x = jnp.where(descends[:, None], bottom, uniform_points(situation))
        return Proposal(x, weight, descends, uniform=~descends)

    def learn(self, report: Report) -> "Regression":
        box, ends, landings = report
        assert landings is not None
        points = landings.points
        samples = box.to_unit(points.x) - 0.5, points.fun, box.slope(points.grad), landings.uniform
        bowl = self.bowl.with_samples(*samples)
        due = jnp.where(landings.began.any(), GROWTH * bowl.samples + 4, self.due)
        failures = jnp.where(ends.won.any(), 0, self.failures + ends.ended.any())
        return Regression(bowl, due, failures)
