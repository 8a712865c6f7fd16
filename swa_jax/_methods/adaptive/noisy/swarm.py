"""A cloud on fresh keys, for noise that hides or spoils the gradient."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.adaptive import cloud as clouds
from swa_jax._methods.adaptive.cloud import Cloud
from swa_jax._methods.adaptive.noisy.epochs import SWARM, Epoch
from swa_jax._methods.adaptive.sampling import CLOUD_SIZE, CLOUD_WIDTH, on_lattice
from swa_jax._methods.constraints import ranked
from swa_jax._methods.points import Box, Point
from swa_jax._methods.protocol import Batch, Task
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose

AUDIBLE, WIDEN = 3.0, 1.05  # It widens while its values vary less than so many times their noise.
# A turn has about 3 n^2 generations, in which a covariance is learned, but no fewer or more than
# these. Any further room goes to samples at each point, since ranks of few overlook rare events.
GENERATIONS = 24, 150


class Swarm(NamedTuple):
    cloud: Cloud
    centre: Array  # The cloud's recent mean, in the unit box.
    scatter: Array  # The standard deviation of one sample, as last measured.


def start(centre: Array) -> Swarm:
    return Swarm(clouds.gather(centre, CLOUD_WIDTH), centre, 0 * centre[0])


def renewed(swarm: Swarm, strayed: Array, centre: Array, eps: float) -> Swarm:
    """The same, or a new one at this centre if it has broken down or closed in on a poor place."""
    extent = clouds.extent(swarm.cloud)
    alive = (extent > jnp.where(strayed, CLOUD_WIDTH / 10, eps)) & (extent < 1)
    return choose(alive, swarm, start(centre)._replace(scatter=swarm.scatter))


def _samples(swarm: Swarm, epoch: Epoch) -> Array:
    generations = min(max(3 * len(swarm.centre) ** 2, GENERATIONS[0]), GENERATIONS[1])
    return jnp.maximum(epoch.size(SWARM) // (CLOUD_SIZE * generations), 1)


def generations_left(swarm: Swarm, epoch: Epoch, spent: Array) -> Array:
    return (epoch.ends[SWARM] - spent) // (CLOUD_SIZE * _samples(swarm, epoch))


def ask(swarm: Swarm, epoch: Epoch, box: Box) -> Batch:
    u = clouds.sample(swarm.cloud, clouds.draws(swarm.cloud, epoch.seed, CLOUD_SIZE))
    return Batch(box.from_unit(u), True, noise.fold(epoch.seed, 2), _samples(swarm, epoch))


def tell(swarm: Swarm, epoch: Epoch, spent: Array, points: Point, task: Task) -> Swarm:
    z = clouds.draws(swarm.cloud, epoch.seed, CLOUD_SIZE)
    cloud = clouds.drift(swarm.cloud, z, ranked(points))
    # One that shrank into the noise would learn nothing more.
    audible = AUDIBLE * swarm.scatter / jnp.sqrt(_samples(swarm, epoch).astype(z.dtype))
    drowned = (jnp.nanstd(points.fun) < audible) & (clouds.extent(cloud) < CLOUD_WIDTH / 2)
    growth = WIDEN * clouds.extent(swarm.cloud) / clouds.extent(cloud)
    cloud = cloud._replace(width=cloud.width * jnp.where(drowned, growth, 1))
    cloud = on_lattice(cloud, task)
    # Noise makes the centre wander, so it is averaged over the second half of the turn.
    half = generations_left(swarm, epoch, epoch.ends[SWARM] - epoch.size(SWARM) // 2)
    count = jnp.maximum(half - generations_left(swarm, epoch, spent), 1).astype(z.dtype)
    return Swarm(cloud, swarm.centre + (cloud.centre - swarm.centre) / count, swarm.scatter)
