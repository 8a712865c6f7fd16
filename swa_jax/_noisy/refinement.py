"""A descent toward the least mean near a point, in levels of more and more samples.

A level takes many samples at its first point. Its descent then runs on the first few of them,
tilted so that their slope there is the slope of them all. So only one point pays for the precision.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Point
from swa_jax._core.progress import SURE, Progress, part
from swa_jax._core.task import Batch, Task
from swa_jax._descent import descent as descents
from swa_jax._descent import solver
from swa_jax._descent.descent import Descent
from swa_jax._linalg.arrays import choose, dot, finite_or_zero, rounding
from swa_jax._noisy.blocks import Blocks

MANY, FEW = 64, 4  # Blocks at the first point, and at the others.
# Each level's share of the samples that are left, and its first point's share of those.
LEVELS = (0.12, 0.3), (0.25, 0.5), (1.0, 0.7)
FIRST_RADIUS = 0.01  # It is to stay in its basin.
ENOUGH = 1e-3  # Of a level's fall so far, which is about the size of its error.
DOUBT = 4  # Standard errors. So few blocks give only a rough one.


class Refinement(NamedTuple):
    descent: Descent
    level: Array
    end: Array  # The count of samples at which this level must end.
    blocks: Blocks
    tilt: Array
    top: Array  # The level's first value.
    # At the descent's point: the value and gradient that it was told, and the few blocks' values.
    fun: Array
    grad: Array
    values: Array


def start(x: Array, task: Task) -> Refinement:
    descent, zero = solver.begin(x, task), jnp.zeros((), jnp.int32)
    blocks, fun = Blocks.of(jnp.zeros(2, jnp.uint32), zero, MANY), descent.fun
    return Refinement(descent, zero, zero, blocks, 0 * x, fun, fun, 0 * x, jnp.tile(fun, FEW))


def turn_to(now: Refinement, x: Array) -> Refinement:
    return now._replace(descent=now.descent._replace(x=x), level=jnp.zeros_like(now.level))


def ask_level(now: Refinement, seed: Array, spent: Array, left: Array) -> tuple[Refinement, Batch]:
    share, first = jnp.asarray(LEVELS, jnp.float32)[now.level]
    blocks, end = Blocks.of(seed, part(left, share * first), MANY), spent + part(left, share)
    return now._replace(blocks=blocks, end=end), blocks.at(now.descent.x[None])


def tell_level(now: Refinement, points: Point, progress: Progress, task: Task) -> Refinement:
    point, few = now.blocks.pooled(points), now.blocks.first(FEW)
    descent = descents.begin_again(
        now.descent, jnp.ones((), bool), point.x, now.level > 0, FIRST_RADIUS
    )
    descent = descents.count_calm(solver.advance(descent, point, progress, task), 0 * point.fun)
    tilt = finite_or_zero(point.grad - few.mean(points.grad[:FEW]))
    told = point.fun, point.fun, point.grad, points.fun[:FEW]
    return Refinement(descent, now.level + 1, now.end, now.blocks, tilt, *told)


def going(now: Refinement, spent: Array) -> Array:
    affords = now.blocks.used[FEW] & (FEW * now.blocks.samples <= now.end - spent)
    return affords & ~now.descent.settled


def ask_step(now: Refinement) -> Batch:
    return now.blocks.first(FEW).at(now.descent.trial[None])


def tell_step(now: Refinement, points: Point, progress: Progress, task: Task) -> Refinement:
    few = now.blocks.first(FEW)
    point, rises = few.pooled(points), points.fun - now.values
    step, grad = point.x - now.descent.x, point.grad + now.tilt
    # Noise that equal keys do not repeat would hide a small fall, which the slopes still show.
    measured, doubt = few.mean(rises) + dot(now.tilt, step), DOUBT * few.error(rises)
    rise = jnp.clip(dot(now.grad + grad, step) / 2, measured - doubt, measured + doubt)
    point = point._replace(fun=now.fun + rise, grad=grad)

    descent = solver.advance(now.descent, point, progress, task)
    told = point.fun, grad, points.fun
    fun, grad, values = choose(jnp.all(descent.x == point.x), told, now[-3:])
    enough = ENOUGH * jnp.maximum(now.top - fun, 0) + rounding(fun, task.eps)
    descent = descents.count_calm(descent, enough)
    return now._replace(descent=descent, fun=fun, grad=grad, values=values)


def stands(blocks: Blocks, first: Point, refined: Point, harm: Array, error: Array) -> Array:
    """Return whether to keep the refined point, given fresh blocks at both and its `excess`.

    Sound slopes resolve more than values, so then it must be surely worse to fall. If they are far
    noisier than the values, or at odds with them, it must be surely better.
    """
    foreseen = dot(first.grad + refined.grad, refined.x - first.x) / 2
    surprise = refined.fun - first.fun - foreseen
    leeway = SURE * blocks.error(surprise) + jnp.abs(blocks.mean(foreseen)) / 2
    sound = (blocks.error(foreseen) <= DOUBT * error) & (jnp.abs(blocks.mean(surprise)) <= leeway)
    return harm <= jnp.where(sound, SURE, -SURE) * error
