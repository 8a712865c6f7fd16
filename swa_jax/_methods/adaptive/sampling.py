"""How the search steers the cloud."""

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.adaptive import cloud as clouds
from swa_jax._methods.adaptive.cloud import Cloud
from swa_jax._methods.adaptive.metric import Metric
from swa_jax._methods.adaptive.minima import Minima
from swa_jax._methods.points import Point
from swa_jax._methods.protocol import Task
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose, comparable, count, rounding

CLOUD_SIZE = 24  # Twice the usual size for CMA-ES in 10 variables, to see past small ripples.
CLOUD_WIDTH = 0.2
CLOUD_NEAR_BEST = 0.5  # The chance that a new cloud forms round the best point, and narrower.
CLOUD_HOPELESS = 0.05  # It is given up when its values span less than this share of its gap.


def standings(points: Point, best: Point) -> Array:
    """What the points are worth beside the best. Once that is feasible, they must be."""
    if points.constraints is None:
        return points.fun
    return jnp.where(best.feasible, points.value, points.constraints.excess)


def on_lattice(cloud: Cloud, task: Task) -> Cloud:
    """It must not collapse on a whole value."""
    if task.whole is None:
        return cloud
    return clouds.with_margin(cloud, jnp.where(task.whole, task.box.per_width, 0))


def renewed(
    seed: Array, cloud: Cloud, fun: Array, best: Point, task: Task, metric: Metric | None
) -> Cloud:
    """The cloud whose last sample had these values, or a new one if it has nothing left to gain."""
    low, high = comparable(fun).min(), comparable(fun).max()
    alive = high - low > rounding(low, task.eps) + CLOUD_HOPELESS * (low - best.standing)
    if not task.is_plain:  # One that has yet to find feasible points is on its way there.
        alive |= jnp.isinf(high)
    alive &= (clouds.extent(cloud) > 10 * task.eps) & (clouds.extent(cloud) < 1)
    dice = noise.dice(seed, (task.size + 2,), fun.dtype)
    near_best = task.box.to_unit(best.x), CLOUD_WIDTH * 0.03 ** dice[1]
    anew = clouds.gather(
        *choose(dice[0] < CLOUD_NEAR_BEST, near_best, (dice[2:], CLOUD_WIDTH)), metric
    )
    return choose(alive, cloud, anew)


def reshaped(cloud: Cloud, centre: Array, metric: Metric | None) -> Cloud:
    """A cloud that is still wide knows less than the storm, so it forms anew in the metric."""
    anew = clouds.gather(centre, CLOUD_WIDTH, metric)
    return choose(clouds.extent(cloud) > CLOUD_WIDTH / 4, anew, cloud)


def rivalry(fun: Array, table: Minima) -> Array:
    """The share of the minima that the best of a sample beats."""
    beaten = count(jnp.isfinite(table.fun) & (table.fun > comparable(fun).min()))
    return beaten.astype(fun.dtype) / (table.filled + 1).astype(fun.dtype)
