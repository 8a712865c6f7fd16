"""CMA-ES with restarts, a generation to a round.

It goes by ranked values, so it works where gradients mislead or vanish.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.constraints import ranked
from swa_jax._core.points import Point
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose, comparable, count, rounding
from swa_jax._models import cma
from swa_jax._models.cma import Gaussian
from swa_jax._search.moves.move import Proposal, Situation
from swa_jax._search.state import Entry
from swa_jax._search.tuning import Tuning
from swa_jax._xla.control import when

FEWEST = 12  # Samples in a round. At a vast n it has fewer, which make no generation.
HOPELESS = 0.05  # It restarts when its values span less than this share of their gap to the best.
LATE = 150.0  # Evaluations per variable before it has half of its weight. It is slow to pay.
# Its weight grows by these factors where there is no slope, and where its samples beat the minima.
FLAT, RIVAL = 2.0, 3.0


class Evolution(NamedTuple):
    normal: Gaussian
    rivalry: Array  # The share of the minima that the best of its last generation beat.
    metric_changes: Array  # Those that it has taken note of.

    by_values = True

    @classmethod
    def init(cls, x: Array, tuning: Tuning) -> "Evolution":
        return cls(cma.begin(x, cma.WIDTH), jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32))

    def learn(self, log: Entry, situation: Situation) -> "Evolution":
        if situation.samples < FEWEST:
            return self
        points = log.samples(situation.samples)
        return when(log.evaluated.any(), lambda old: old._updated(points, situation), self)

    def _updated(self, points: Point, situation: Situation) -> "Evolution":
        task, table = situation.task.within(situation.box), situation.minima
        z = cma.draws(self.normal, situation.last_seed, len(points.x))
        normal = cma.with_margin(cma.update(self.normal, z, ranked(points)), task)
        fun = comparable(_merits(points, situation.progress.best))
        beaten = count(jnp.isfinite(table.fun) & (table.fun > fun.min()))
        rivalry = beaten.astype(fun.dtype) / (table.filled + 1).astype(fun.dtype)
        # It restarts in a new metric, unless it has narrowed and so knows better by now.
        changes = self.metric_changes if situation.metric is None else situation.metric.changes
        outdated = (changes > self.metric_changes) & (cma.extent(normal) > cma.WIDTH / 4)
        goes_on = _has_more_to_gain(normal, fun, situation) & ~outdated
        return Evolution(choose(goes_on, normal, _restarted(situation, outdated)), rivalry, changes)

    def propose(self, situation: Situation) -> Proposal | None:
        if situation.samples < FEWEST:
            return None
        # It learns more slowly at large n, which matters only if there is a slope to use instead.
        n, flatness = situation.task.size, situation.summary.flatness
        weight = min(1, 12 / n) / (1 + (LATE * n / situation.evals) ** 2) + flatness
        weight *= (1 + FLAT * flatness + RIVAL * self.rivalry) * situation.maturity
        x = cma.sample(self.normal, random_bits.bell(situation.words, flatness.dtype))
        return Proposal(situation.box.from_unit(x), weight, descends=False)


def _merits(points: Point, best: Point) -> Array:
    """Return what the points are worth beside the best. Once that is feasible, they must be."""
    if points.constraints is None:
        return points.fun
    return jnp.where(best.feasible, points.value, points.constraints.excess)


def _has_more_to_gain(normal: Gaussian, fun: Array, situation: Situation) -> Array:
    """Return whether it should go on after a generation with these values."""
    low, high, task = fun.min(), fun.max(), situation.task
    gap = low - situation.progress.best.merit
    hopeful = high - low > rounding(low, task.eps) + HOPELESS * gap
    if not task.is_plain:  # One that has yet to find feasible points is on its way there.
        hopeful |= jnp.isinf(high)
    return hopeful & (cma.extent(normal) > 10 * task.eps) & (cma.extent(normal) < 1)


def _restarted(situation: Situation, at_best: Array) -> Gaussian:
    """Return a new one. Unless it must be `at_best`, it is anywhere half of the time."""
    best = situation.box.to_unit(situation.progress.best.x)
    dice = random_bits.dice(random_bits.fold(situation.seed, 8), (len(best) + 2,), best.dtype)
    near_best = best, cma.WIDTH * 0.03 ** jnp.where(at_best, 0, dice[1])
    start = choose(at_best | (dice[0] < 0.5), near_best, (dice[2:], cma.WIDTH))
    return cma.begin(*start, situation.metric)
