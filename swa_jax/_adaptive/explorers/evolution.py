"""CMA-ES with restarts. It goes by ranked values, so it works where gradients mislead or vanish."""

import jax.numpy as jnp
from jax import Array

from swa_jax._adaptive.explorers.explorer import Context, Explorer, record
from swa_jax._methods.constraints import ranked
from swa_jax._methods.models import cma
from swa_jax._methods.models.cma import Gaussian
from swa_jax._methods.points import Point
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose, comparable, count, rounding

WEIGHT = 1.0  # Late in a run with a slope to use, it gets as much as the streams.
HOPELESS = 0.05  # It restarts when its values span less than this share of their gap to the best.
LATE = 150.0  # Evaluations per variable before it has half of its weight. It is slow to pay.
# Its weight grows by these factors where there is no slope, and where its samples beat the minima.
FLAT, RIVAL = 2.0, 3.0


@record
class Evolution(Explorer):
    normal: Gaussian
    rivalry: Array  # The share of the minima that the best of its last generation beat.
    metric_changes: Array  # Those that it has taken note of.

    size = cma.SIZE
    gradients = False

    @classmethod
    def init(cls, centre: Array) -> "Evolution":
        zero = jnp.zeros((), centre.dtype)
        return cls(cma.begin(centre, cma.WIDTH), zero, jnp.zeros((), jnp.int32))

    def weight(self, context: Context) -> Array:
        # It learns more slowly at large n, which matters only if there is a slope to use instead.
        n, flatness = context.task.size, context.summary.flatness
        weight = min(1, 12 / n) / (1 + (LATE * n / context.evals) ** 2) + flatness
        return WEIGHT * weight * (1 + FLAT * flatness + RIVAL * self.rivalry)

    def planned(self, context: Context, samples: Array) -> "Evolution":
        """Restart in a new metric, unless it has narrowed and so knows better by now."""
        if (metric := context.metric) is None:
            return self
        outdated = (metric.changes > self.metric_changes) & (
            cma.extent(self.normal) > cma.WIDTH / 4
        )
        anew = cma.begin(context.task.box.to_unit(context.best.x), cma.WIDTH, metric)
        return self.replace(
            normal=choose(outdated, anew, self.normal), metric_changes=metric.changes
        )

    def propose(self, context: Context, size: int) -> Array:
        z = cma.draws(self.normal, context.seed, size)
        return context.task.box.from_unit(cma.sample(self.normal, z))

    def learn(self, context: Context, points: Point) -> "Evolution":
        z = cma.draws(self.normal, context.seed, len(points.x))
        normal = cma.with_margin(cma.update(self.normal, z, ranked(points)), context.task)
        fun, minima = comparable(_merits(points, context.best)), context.minima.fun
        beaten = count(jnp.isfinite(minima) & (minima > fun.min()))
        rivalry = beaten.astype(fun.dtype) / (context.summary.filled + 1).astype(fun.dtype)
        normal = choose(_goes_on(normal, fun, context), normal, _restarted(context))
        return self.replace(normal=normal, rivalry=rivalry)


def _merits(points: Point, best: Point) -> Array:
    """Return what the points are worth beside the best. Once that is feasible, they must be."""
    if points.constraints is None:
        return points.fun
    return jnp.where(best.feasible, points.value, points.constraints.excess)


def _goes_on(normal: Gaussian, fun: Array, context: Context) -> Array:
    """Return whether it has anything left to gain, after a generation with these values."""
    low, high, task = fun.min(), fun.max(), context.task
    hopeful = high - low > rounding(low, task.eps) + HOPELESS * (low - context.best.merit)
    if not task.is_plain:  # One that has yet to find feasible points is on its way there.
        hopeful |= jnp.isinf(high)
    return hopeful & (cma.extent(normal) > 10 * task.eps) & (cma.extent(normal) < 1)


def _restarted(context: Context) -> Gaussian:
    """Return a new one: half of the time anywhere, and else at the best point and narrower."""
    best = context.task.box.to_unit(context.best.x)
    dice = noise.dice(noise.fold(context.seed, 0), (len(best) + 2,), best.dtype)
    near_best, anywhere = (best, cma.WIDTH * 0.03 ** dice[1]), (dice[2:], cma.WIDTH)
    return cma.begin(*choose(dice[0] < 0.5, near_best, anywhere), context.metric)
