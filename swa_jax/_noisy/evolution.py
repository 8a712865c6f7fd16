"""CMA-ES on fresh keys, for noise that hides or spoils the gradient."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.constraints import ranked
from swa_jax._core.points import Box, Point
from swa_jax._core.task import Batch, Task
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose
from swa_jax._models import cma
from swa_jax._models.cma import Gaussian
from swa_jax._noisy.blocks import sampled
from swa_jax._noisy.epochs import EVOLUTION, Epoch

DISTINCT, WIDEN = 3.0, 1.05  # It widens while its values vary less than so many times their noise.
# A turn has about 3 n^2 generations, in which a covariance is learned, but no fewer or more than
# these. Any further room goes to samples at each point, since ranks of few overlook rare events.
GENERATIONS = 24, 150


class Evolution(NamedTuple):
    normal: Gaussian
    centre: Array  # The recent mean of its centre, in the unit box.
    scatter: Array  # The standard deviation of one sample, as last measured.


def start(centre: Array) -> Evolution:
    return Evolution(cma.begin(centre, cma.WIDTH), centre, 0 * centre[0])


def renewed(evolution: Evolution, strayed: Array, centre: Array, eps: float) -> Evolution:
    """Restart it at this centre if it has broken down or closed in on a poor place."""
    extent = cma.extent(evolution.normal)
    alive = (extent > jnp.where(strayed, cma.WIDTH / 10, eps)) & (extent < 1)
    return choose(alive, evolution, start(centre)._replace(scatter=evolution.scatter))


def samples(evolution: Evolution, epoch: Epoch) -> Array:
    """Return those of each member of a generation. The averaging does best with many steps."""
    generations = min(max(3 * len(evolution.centre) ** 2, GENERATIONS[0]), GENERATIONS[1])
    generations = jnp.where(epoch.averages, GENERATIONS[1], generations)
    return jnp.maximum(epoch.size(EVOLUTION) // (cma.SIZE * generations), 1)


def generations_left(evolution: Evolution, epoch: Epoch, spent: Array) -> Array:
    return (epoch.ends[EVOLUTION] - spent) // (cma.SIZE * samples(evolution, epoch))


def ask(evolution: Evolution, epoch: Epoch, box: Box) -> Batch:
    u = cma.sample(evolution.normal, cma.draws(evolution.normal, epoch.seed, cma.SIZE))
    return sampled(box.from_unit(u), random_bits.fold(epoch.seed, 2), samples(evolution, epoch))


def tell(evolution: Evolution, epoch: Epoch, spent: Array, points: Point, task: Task) -> Evolution:
    z = cma.draws(evolution.normal, epoch.seed, cma.SIZE)
    normal = cma.update(evolution.normal, z, ranked(points))
    # One that shrank into the noise would learn nothing more.
    distinct = DISTINCT * evolution.scatter / jnp.sqrt(samples(evolution, epoch).astype(z.dtype))
    blurred = (jnp.nanstd(points.fun) < distinct) & (cma.extent(normal) < cma.WIDTH / 2)
    growth = WIDEN * cma.extent(evolution.normal) / cma.extent(normal)
    normal = normal._replace(width=normal.width * jnp.where(blurred, growth, 1))
    normal = cma.with_margin(normal, task)
    # Noise makes the centre wander, so it is averaged over the second half of the turn.
    half = generations_left(evolution, epoch, epoch.ends[EVOLUTION] - epoch.size(EVOLUTION) // 2)
    count = jnp.maximum(half - generations_left(evolution, epoch, spent), 1).astype(z.dtype)
    return Evolution(
        normal, evolution.centre + (normal.centre - evolution.centre) / count, evolution.scatter
    )
