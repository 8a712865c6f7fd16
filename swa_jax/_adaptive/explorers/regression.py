"""A regression on samples, and a descent from the bottom of the bowl that it shows.

The global samples cover most of the box, are kept for long, and teach the metric. The local ones
lie round the best point after a bowl has led there, and show funnels that are too narrow for the
global ones. Each round takes samples of one kind.
"""

import jax.numpy as jnp
from jax import Array

from swa_jax._adaptive.bandit import fading
from swa_jax._adaptive.explorers.explorer import Context, Explorer, Landing, Review, record
from swa_jax._methods.local import linearised
from swa_jax._methods.models import metric as metrics
from swa_jax._methods.models import samples as sampling
from swa_jax._methods.models.metric import Metric
from swa_jax._methods.models.samples import Samples
from swa_jax._methods.points import Point
from swa_jax._methods.protocol import Task
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose

WITH_BOWL, WITHOUT = 3.5, 0.1  # The weight of global samples while they tell something, and if not.
# That weight has halved after so many samples per variable, which have usually told what they can.
# It takes more with a metric or constraints, since those blur the bowl that the minima show.
USUAL, BLURRED = 6.0, 60.0
# The global samples close in on their bowl, but stay wide, so as to see more than the ripples.
NARROWING, LEAST_REACH = 0.85, 0.4
# A change of metric needs this many samples per variable, and each further one so many times more.
EVIDENCE, CAUTION = 2.5, 1.3

LOCAL = 5.0  # The weight of local samples just after a bowl has won. It fades as a win does.
# They reach between so many times as far as the last descent from a bowl went: a few ripples.
# Without a fresh measure of those, they reach between these shares of the box.
RIPPLES, REACHES = (6.0, 18.0), (0.01, 0.3)
# They begin anew when their bottom is known to this share of their spread, or else after about so
# many per variable.
PRECISION, MOST = 0.1, 30.0


@record
class Regression(Explorer):
    current: Samples  # The kind that this round takes,
    other: Samples
    local: Array  # and whether that is the local one.
    metric: Metric | None
    total: Array  # All the global samples that it has had.
    unfitted: Array  # It has had samples since the last fit.
    skew: Array  # The last fit of global samples has shown that the metric misleads.
    won_at: Array  # The points that had been spent when a bowl last won, or 0.
    ripple: Array  # How far a variable moved in that descent, or 0 if that is out of date.

    size = 16  # Enough for a first look, whatever n is.

    @classmethod
    def init(cls, centre: Array) -> "Regression":
        n, samples, no = len(centre), sampling.begin(centre, 1), jnp.zeros((), bool)
        metric = metrics.plain(n, centre.dtype) if sampling.learns_metric(n) else None
        zero = samples.total
        return cls(samples, samples, no, metric, zero, no, no, zero, zero)

    @staticmethod
    def reviews(task: Task) -> dict[str, Review]:
        reviews = {"fit samples": Review(lambda self, _: self.unfitted, Regression.fit)}
        if sampling.learns_metric(task.size):
            reviews["fit metric"] = Review(Regression.knows_metric, Regression.fit_metric, stage=2)
        return reviews

    @property
    def overall(self) -> Samples:
        """The global samples."""
        return choose(self.local, self.other, self.current)

    def weight(self, context: Context) -> Array:
        return self._global_weight(context.task) + self._local_weight(context)

    def _global_weight(self, task: Task) -> Array:
        telling = self.overall.shows_bowl | self.skew
        return jnp.where(telling, WITH_BOWL, WITHOUT) / (1 + self._age(task) ** 2)

    def _local_weight(self, context: Context) -> Array:
        return LOCAL * fading(self.won_at, context.spent)

    def _age(self, task: Task) -> Array:
        """Return the global samples as a share of those that usually tell what they can."""
        skew = self.metric is not None and self.metric.changes > 0
        each = jnp.where(skew | (task.kinds.total > 0), BLURRED, USUAL)
        return self.total / (each * (min(task.size, 1_000) + 5))

    def planned(self, context: Context, samples: Array) -> "Regression":
        pair = choose(self.local, (self.other, self.current), (self.current, self.other))
        overall, nearby = pair[0], self._renewed(pair[1], context)
        local = self._local_weight(context) > self._global_weight(context.task)
        current, other = choose(local, (nearby, overall), (overall, nearby))
        total = self.total + jnp.where(local, 0, samples)
        return self.replace(
            current=current, other=other, local=local, total=total, ripple=0 * total
        )

    def _renewed(self, old: Samples, context: Context) -> Samples:
        """Return the local samples, or new ones round the best point if those are used up."""
        best, measured = context.task.box.to_unit(context.best.x), self.ripple > 0
        share, most = sampling.explained(old), MOST * (len(best) + 3)
        told = (old.total * share * PRECISION**2 > 1 - share) | (old.total > most) | ~old.shows_bowl
        away = jnp.sqrt(jnp.mean((best - old.centre) ** 2)) > old.reach
        ranges = zip(RIPPLES, REACHES, strict=True)
        low, high = (jnp.where(measured, ripples * self.ripple, reach) for ripples, reach in ranges)
        dice = noise.dice(context.seed, (), best.dtype)
        reach = jnp.minimum(low ** (1 - dice) * high**dice, REACHES[1])
        unfit = (measured & ((old.reach < low) | (old.reach > high))) | (old.reach > REACHES[1])
        return choose(told | away | unfit, sampling.begin(best, reach), old)

    def propose(self, context: Context, size: int) -> Array:
        return sampling.draw(self.current, self.metric, context.seed, size, context.task.box)

    def learn(self, context: Context, points: Point) -> "Regression":
        current = sampling.add(self.current, self.metric, points, context.task.box)
        return self.replace(current=current, unfitted=jnp.ones((), bool))

    def fit(self, context: Context) -> tuple["Regression", Landing]:
        """Move the samples over the bottom of their bowl, if they show one, and land there."""
        (task, best), samples = (context.task, context.best), self.current
        bottom, shows_bowl = sampling.fit(samples, self.metric)
        reach = jnp.clip(samples.reach * NARROWING, LEAST_REACH, samples.reach)
        samples = choose(shows_bowl, samples._replace(centre=bottom, reach=reach), samples)
        new = self.replace(current=samples._replace(shows_bowl=shows_bowl))
        x = task.box.from_unit(samples.centre)
        if (limits := best.constraints) is not None:
            x = linearised.project(x, best.x, limits.values, limits.grad, task.kinds, task.box)
        new = new.replace(unfitted=jnp.zeros((), bool), skew=new._is_skew())
        return new, Landing(x, shows_bowl)

    def _is_skew(self) -> Array:
        """Return whether the global samples show a bowl or ripples that the metric distorts.

        Correlated gradients alone are not enough: those of colliding atoms tell of no minimum.
        """
        if self.metric is None:
            return self.skew
        samples = self.current
        misleads = metrics.misleads(*sampling.covariances(samples), samples.total)
        misleads &= samples.shows_bowl | sampling.shows_ripples(samples)
        return jnp.where(self.local, self.skew, misleads)

    def knows_metric(self, context: Context) -> Array:
        """Return whether the samples are enough for a new one."""
        assert self.metric is not None
        changes = self.metric.changes.astype(self.total.dtype)
        enough = self.current.total > EVIDENCE * (context.task.size + 7) * CAUTION**changes
        return self.skew & ~self.local & enough

    def fit_metric(self, context: Context) -> tuple["Regression", None]:
        """Begin both kinds of samples anew, in the metric that the global ones have shown."""
        assert self.metric is not None
        old = self.current
        metric = metrics.learn(self.metric, *sampling.covariances(old))
        # The unit is also the usual slope by which a cusp is told, and must not lapse.
        new = sampling.begin(old.centre, LEAST_REACH)._replace(unit=old.unit, level=old.level)
        return self.replace(current=new, other=new, metric=metric, skew=jnp.zeros((), bool)), None

    def after_descent(
        self, context: Context, won: Array, own: Array, travel: Array
    ) -> "Regression":
        """Call for local samples after a bowl has won, unless the win came early and easily."""
        counts = jnp.where(
            own, self.local | (self._age(context.task) > 1), context.summary.filled > 1
        )
        travel = travel if self.metric is None else self.metric.inward(travel[None])
        new = context.spent, jnp.sqrt(jnp.mean(travel**2))
        won_at, ripple = choose(won & counts, new, (self.won_at, self.ripple))
        return self.replace(won_at=won_at, ripple=ripple)
