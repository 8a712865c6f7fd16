"""Samples that show the smoothed landscape, and descents from the bottom of its bowl.

Global samples cover most of the box, and teach the metric. Local ones lie round the best point
after a bowl has led there, and show funnels that are too narrow for the global ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Point
from swa_jax._core.task import Task
from swa_jax._descent import linearised
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose
from swa_jax._models import metric as metrics
from swa_jax._models import samples as sampling
from swa_jax._models.metric import Metric
from swa_jax._models.samples import Samples
from swa_jax._search.bandit import fading
from swa_jax._search.moves.move import Proposal, Situation, Urgent
from swa_jax._search.state import Entry
from swa_jax._search.tuning import Tuning
from swa_jax._xla.control import when

WITH_BOWL, WITHOUT = 3.5, 0.1  # The weight of global samples while they tell something, and if not.
# That weight has halved after so many samples per variable, which have usually told what they can.
# It takes more with a metric or constraints, since those blur the bowl that the minima show.
# With integer variables it does not, since a descent from the bowl's bottom is then long.
USUAL, BLURRED = 6.0, 60.0
# Global samples go on while their bowl stands out by a standard error for each so many of them.
LOOK = 24
# The global samples close in on their bowl, but stay wide, so as to see more than the ripples.
NARROWING, LEAST_REACH = 0.85, 0.4
# A change of metric needs this many samples per variable, and each further one so many times more.
EVIDENCE, CAUTION = 2.5, 1.3

LOCAL = 5.0  # The weight of local samples just after a bowl has won. It fades as a win does.
# They reach between so many times as far as the last descent from a bowl went: a few ripples.
# Without a fresh measure of those, they reach between these shares of the box.
RIPPLES, REACHES = (6.0, 12.0), (0.01, 0.3)
# They begin anew when their bottom is known to this share of their spread, or else after about so
# many per variable.
PRECISION, MOST = 0.1, 30.0
# Their bottom gets another descent once this share of them is new, and so may have moved it.
FRESH = 0.3
# An early win of a bowl counts for them once the global samples are so many times the usual number.
RIPE = 1.3


class Smoothing(NamedTuple):
    overall: Samples  # The global samples,
    nearby: Samples  # and the local ones.
    local: Array  # It takes local ones now.
    metric: Metric | None
    total: Array  # All the global samples that it has had,
    telling: Array  # and whether more of them are likely to tell something.
    bottom: Array  # Of the last bowl, in the unit box,
    ready: Array  # and whether that is to get a descent now.
    fresh: Array  # The samples since the last.
    won_at: Array  # The points that had been spent when a bowl last won, or 0.
    has_won: Array  # A descent from its own bowl has, which counts for more than the values' doubt.

    queues = True

    @classmethod
    def init(cls, x: Array, tuning: Tuning) -> "Smoothing":
        n, zero, none = len(x), jnp.zeros((), x.dtype), sampling.begin(x, 1)
        return cls(
            overall=none,
            nearby=none,
            local=zero > 0,
            metric=metrics.plain(n, x.dtype) if sampling.learns_metric(n) else None,
            total=zero,
            telling=zero == 0,
            bottom=x,
            ready=zero > 0,
            fresh=jnp.zeros((), jnp.int32),
            won_at=zero,
            has_won=zero > 0,
        )

    @property
    def current(self) -> Samples:
        return choose(self.local, self.nearby, self.overall)

    def learn(self, log: Entry, situation: Situation) -> "Smoothing":
        assert log.stepped is not None
        points, new = log.samples(situation.samples), self._replace(ready=jnp.zeros((), bool))
        new = when(
            jnp.any(log.evaluated & ~log.stepped), lambda old: old.after(points, situation), new
        )
        # An early win calls for local samples only once the global ones have told what they can.
        own, is_old = log.won.any(), self._age(situation.task) > 1
        won = jnp.where(own, self.local | is_old, situation.minima.filled > 1)
        won &= situation.summary.led
        before, after = (each._age(situation.task) for each in (self, new))
        is_deferred = self.has_won & (before <= RIPE) & (after > RIPE)
        new = new._replace(
            nearby=new._renewed(won, situation),
            won_at=jnp.where(won | is_deferred, situation.spent, new.won_at),
            has_won=self.has_won | (own & situation.summary.led),
        )
        return new._replace(local=new._local_weight(situation) > new._global_weight(situation))

    def after(self, points: Point, situation: Situation) -> "Smoothing":
        """Return it with more samples. Now and then they move over the bottom of their bowl."""
        samples = sampling.add(self.current, self.metric, points, situation.box)
        fit, fresh = sampling.fit(samples, self.metric), self.fresh + len(points.x)
        due = jnp.where(self.local, FRESH * samples.total, situation.interval)
        ready = fit.shows_bowl & (fresh >= due)
        reach = jnp.clip(samples.reach * NARROWING, LEAST_REACH, samples.reach)
        centre, reach = choose(ready, (fit.bottom, reach), (samples.centre, samples.reach))
        samples = samples._replace(centre=centre, reach=reach, shows_bowl=fit.shows_bowl)

        # A faint bowl needs more samples before it is beyond chance.
        telling = fit.shows_bowl | (fit.significance > samples.total / LOOK)
        telling &= self.has_won | ~fit.denied
        overall, nearby = choose(self.local, (self.overall, samples), (samples, self.nearby))
        new = self._replace(
            overall=overall,
            nearby=nearby,
            total=self.total + jnp.where(self.local, 0, len(points.x)),
            telling=jnp.where(self.local, self.telling, telling | (samples.total < LOOK)),
            bottom=fit.bottom,
            ready=ready,
            fresh=jnp.where(ready, 0, fresh),
        )
        return new if self.metric is None else new._with_metric()

    def _with_metric(self) -> "Smoothing":
        """Change the metric if enough global samples show a bowl or ripples that it distorts.

        Correlated gradients alone are not enough: those of colliding atoms tell of no minimum.
        """
        assert self.metric is not None
        old, covariances = self.overall, sampling.covariances(self.overall)
        is_skew = metrics.misleads(*covariances, old.total) & ~self.local
        is_skew &= old.shows_bowl | sampling.shows_ripples(old)
        changes = self.metric.changes.astype(self.total.dtype)
        now = is_skew & (old.total > EVIDENCE * (len(old.centre) + 7) * CAUTION**changes)
        return self._replace(
            overall=old.anew(now, old.centre, LEAST_REACH)._replace(unit=old.unit, level=old.level),
            nearby=self.nearby.anew(now, old.centre, 1),
            metric=when(now, lambda metric: metrics.learn(metric, *covariances), self.metric),
            telling=self.telling | is_skew,
        )

    def _renewed(self, won: Array, situation: Situation) -> Samples:
        """Return the local samples, or new ones round the best point if those are used up."""
        old, box, best = self.nearby, situation.box, situation.progress.best.x
        travel = ((situation.summary.bottom - best) * box.per_width)[None]
        travel = travel if self.metric is None else self.metric.inward(travel)
        ripple, best = jnp.sqrt(jnp.mean(travel**2)), box.to_unit(best)
        measured, ranges = won & (ripple > 0), zip(RIPPLES, REACHES, strict=True)
        low, high = (jnp.where(measured, ripples * ripple, reach) for ripples, reach in ranges)
        dice = random_bits.dice(random_bits.fold(situation.seed, 9), (), best.dtype)
        reach = jnp.minimum(low ** (1 - dice) * high**dice, REACHES[1])

        share, most = sampling.explained(old), MOST * (len(best) + 3)
        told = (old.total * share * PRECISION**2 > 1 - share) | (old.total > most)
        # They get two rounds to show a bowl, and that gets its descent before they end.
        is_spent = jnp.where(
            old.shows_bowl, told & (self.fresh == 0), old.total > situation.samples
        )
        away = jnp.sqrt(jnp.mean((best - old.centre) ** 2)) > old.reach
        # Those that have just won are kept even if they seem too wide, since they are working.
        unfit = measured & ((old.reach < low) | ((old.reach > high) & ~self.local))
        unfit |= old.reach > REACHES[1]
        return old.anew(is_spent | away | unfit, best, reach)

    def _global_weight(self, situation: Situation) -> Array:
        weight = jnp.where(self.telling, WITH_BOWL, WITHOUT * situation.maturity)
        return weight / (1 + self._age(situation.task) ** 2)

    def _local_weight(self, situation: Situation) -> Array:
        return LOCAL * fading(self.won_at, situation.spent)

    def _age(self, task: Task) -> Array:
        """Return the global samples as a share of those that usually tell what they can."""
        skew = self.metric is not None and self.metric.changes > 0
        is_blurred = (skew | (task.kinds.total > 0)) & (task.integers is None)
        each = jnp.where(is_blurred, BLURRED, USUAL)
        return self.total / (each * (min(task.size, 1_000) + 5))

    def propose(self, situation: Situation) -> Proposal:
        task, box, best = situation.task, situation.box, situation.progress.best
        x = box.from_unit(self.bottom)
        if (limits := best.constraints) is not None:

            def projected(x: Array) -> Array:
                return linearised.project(x, best.x, limits.values, limits.grad, task.kinds, box)

            x = when(self.ready, projected, x)
        return Proposal(
            sampling.drawn(self.current, self.metric, situation.words, box),
            self._global_weight(situation) + self._local_weight(situation),
            descends=False,
            uniform=~self.local,  # Near enough to show how high a random point lies.
            urgent=Urgent(x, self.ready),
        )
