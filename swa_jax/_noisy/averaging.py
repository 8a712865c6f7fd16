"""Stochastic approximation with Polyak and Ruppert's averaging, in the place of CMA-ES.

Each generation is a normal cloud round a point, with other keys for each member. The point steps
against the cloud's mean slope. That is linear in the samples, so a rare cost counts for what it
adds to the mean, and wide noise for nothing. The answer is the average of the point's path.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box, Point, reflect
from swa_jax._core.progress import SURE
from swa_jax._core.task import Batch, Task
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose, divide, finite_or_zero, length
from swa_jax._models import cma
from swa_jax._noisy.blocks import sampled
from swa_jax._noisy.hazards import Hazards

FIRST_WIDTH, WIDEST = 0.05, 0.1  # Of the box. A wider cloud would blur the objective too much.
STEP, LONGEST = 0.2, 2.0  # In widths: the usual step, and the most that a rare event may cause.
SCALE_MEMORY, PATH_MEMORY = 50, 30  # Generations. The first should span several rare events.
# A width is adapted until the point wanders by this share of it, and so forgets where it was in
# some ten generations. The rate is low, because there is only one look for each PATH_MEMORY.
WANDER, ADAPTATION, FASTEST = 0.4, 0.015, 6.0
INCONSISTENT = 4  # Standard deviations of a chi-square, by which slopes and values must differ.


class Averaging(NamedTuple):
    x: Array
    width: Array  # The cloud's standard deviation in each variable.
    age: Array  # In generations.
    recent: Array  # The mean of x over the last PATH_MEMORY of them.
    average: Array  # The weighted mean of x over all,
    weight: Array  # and the sum of the weights.
    # The mean squares of the cloud's slope for one sample a member: per width, as the values give
    # it, and per unit, as the gradients do.
    by_values: Array
    by_gradients: Array
    # The sum of the differences between those two slopes, and of their squares.
    discord: Array
    discord_squares: Array

    @property
    def gradients_are_biased(self) -> Array:
        n, chi_square = len(self.x), divide(self.discord**2, self.discord_squares).sum()
        absent = (self.age > 0) & ~self.by_gradients.any()
        return absent | (chi_square > n + INCONSISTENT * (2 * n) ** 0.5)


def start(x: Array, box: Box) -> Averaging:
    zeros = jnp.zeros_like(x)
    return Averaging(
        x=x,
        width=FIRST_WIDTH * box.width,
        age=zeros[0],
        recent=x,
        average=x,
        weight=zeros[0],
        by_values=zeros,
        by_gradients=zeros,
        discord=zeros,
        discord_squares=zeros,
    )


def ask(now: Averaging, seed: Array, samples: Array, box: Box) -> Batch:
    z = random_bits.bell(random_bits.bits(seed, (cma.SIZE, len(now.x))), now.x.dtype)
    x = box.from_unit(reflect(box.to_unit(now.x[None] + now.width[None] * z)))
    return sampled(x, random_bits.bits(random_bits.fold(seed, 2), (cma.SIZE, 2)), samples)


def tell(
    now: Averaging, points: Point, samples: Array, hazards: Hazards, total: Array, task: Task
) -> Averaging:
    """Take a step. Each member had so many `samples`, and the whole turn has the `total`."""
    samples, total, age = samples.astype(now.x.dtype), total.astype(now.x.dtype), now.age + 1
    z = divide(points.x - points.x.mean(axis=0, keepdims=True), now.width[None])
    sound = jnp.isfinite(points.fun)
    gaps = jnp.where(sound, points.fun - jnp.mean(points.fun, where=sound), 0)
    from_values = jnp.mean(gaps[:, None] * z, axis=0)
    gradient = finite_or_zero(jnp.mean(points.grad, axis=0, where=sound[:, None]))
    discord = jnp.where(gradient.any(), from_values - gradient * now.width, 0)

    def remembered(old: Array, new: Array, memory: int) -> Array:
        return old + (new - old) / jnp.minimum(age, memory)

    new = now._replace(
        age=age,
        by_values=remembered(now.by_values, samples * from_values**2, SCALE_MEMORY),
        by_gradients=remembered(now.by_gradients, samples * gradient**2, SCALE_MEMORY),
        discord=now.discord + discord,
        discord_squares=now.discord_squares + discord**2,
    )
    # A scale that knew of this generation would damp just the steps that rare events cause.
    rare = hazards.jump > 0
    known = choose(rare & (age > 1), now, new)
    scales = length(jnp.sqrt(known.by_values)), length(jnp.sqrt(known.by_gradients) * now.width)
    trusted = hazards.misleading & ~known.gradients_are_biased
    trusted &= (scales[1] > 0) & (scales[1] < scales[0])
    slope, scale = choose(trusted, (gradient * now.width, scales[1]), (from_values, scales[0]))
    scale /= jnp.sqrt(len(now.x) * samples)
    # Where the noise hides the trend from the whole turn, the point drifts to where it is less.
    growth = jnp.mean(jnp.abs(gaps)[:, None] * z, axis=0) * jnp.sqrt(samples / total)
    slope += jnp.where(hazards.uneven & ~rare, SURE * growth, 0)
    step = jnp.clip(STEP * divide(slope, scale), -LONGEST, LONGEST) + _toward_failure(points, z)
    x = task.box.clip(now.x - now.width * step)

    # Later points count for more. So do quiet ones, unless they may be so only by chance.
    precision = jnp.where(rare, samples, divide(length(now.width), scale) ** 2)
    weight = now.weight + age * precision
    new = new._replace(
        x=x,
        recent=remembered(now.recent, x, PATH_MEMORY),
        average=now.average + finite_or_zero(age * precision / weight) * (x - now.average),
        weight=weight,
    )
    return new._replace(width=_adapted(new, task))


def _toward_failure(points: Point, z: Array) -> Array:
    """Return the trend, per width, of the members' violations, each as a share of the largest."""
    excess = 0 * points.fun if points.constraints is None else points.constraints.excess
    shares = divide(excess, finite_or_zero(excess).max())
    return jnp.mean(jnp.where(jnp.isfinite(points.fun + shares), shares, 1)[:, None] * z, axis=0)


def _adapted(now: Averaging, task: Task) -> Array:
    """Return the widths, wider where the point roams and narrower where it is held tight."""
    roaming = divide(now.x - now.recent, WANDER * now.width) ** 2
    width = now.width * jnp.exp(ADAPTATION * (jnp.minimum(roaming, FASTEST) - 1))
    width = jnp.minimum(width, WIDEST * task.box.width)
    return width if task.integers is None else jnp.maximum(width, 2 * cma.MARGIN * task.integers)
