"""Samples at one point, taken in equal blocks. The spread of their means gives a standard error."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Point
from swa_jax._core.task import Batch
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose, count, length, rounding, rows


def sampled(x: Array, seeds: Array, samples: Array) -> Batch:
    """Ask for so many samples at each of these points, from one seed or from one for each."""
    size = len(x)
    return Batch(
        x, jnp.ones(size, bool), jnp.broadcast_to(seeds, (size, 2)), jnp.full(size, samples)
    )


class Blocks(NamedTuple):
    seeds: Array  # (size, 2)
    used: Array  # A mask of the first so many.
    samples: Array  # In each.

    @staticmethod
    def of(seed: Array, samples: Array, size: int) -> "Blocks":
        """Share at most so many samples among at most so many blocks."""
        used = jnp.arange(size, dtype=jnp.int32) < samples
        return Blocks(random_bits.bits(seed, (size, 2)), used, jnp.maximum(samples // size, 1))

    def first(self, size: int) -> "Blocks":
        return Blocks(self.seeds[:size], self.used[:size], self.samples)

    def at(self, x: Array, wanted: Any = True) -> Batch:
        """Ask for all blocks at each of these points. Equal keys make their differences sharp."""
        size = len(self.used)
        wanted = jnp.broadcast_to(wanted, len(x))[:, None] & self.used[None]
        seeds = jnp.tile(self.seeds, (len(x), 1))
        return Batch(
            jnp.repeat(x, size, axis=0), wanted.ravel(), seeds, jnp.full(len(seeds), self.samples)
        )

    def mean(self, values: Array) -> Array:
        """Return the mean along the first axis. It is exact if the blocks are equal."""
        rest = choose(self.used, values - values[:1], 0).sum(axis=0)
        return values[0] + rest / count(self.used).astype(values.dtype)

    def error(self, values: Array) -> Array:
        """Return the standard error of that mean, which is infinite with fewer than two blocks."""
        size = count(self.used).astype(values.dtype)
        spread = length(jnp.where(self.used, values - self.mean(values), 0))
        return jnp.where(size > 1, spread / jnp.sqrt(size * (size - 1)), jnp.inf)

    def pooled(self, points: Point) -> Point:
        """Return the mean point. Constraints have no noise, so those of any block will do."""
        return rows(points, 0)._replace(fun=self.mean(points.fun), grad=self.mean(points.grad))


def excess(blocks: Blocks, a: Point, b: Point) -> tuple[Array, Array]:
    """Return by how much a is worse than b on the same blocks, and the standard error of that."""

    def rank(points: Point) -> Array:
        return jnp.isfinite(blocks.mean(points.fun)) * (1 + points.feasible.ravel()[0])

    differences, apart = a.merit - b.merit, rank(b) - rank(a)
    blur = rounding(a.merit[0], float(jnp.finfo(differences.dtype).eps))
    measured = blocks.mean(differences), blocks.error(differences) + blur
    return choose(apart == 0, measured, (jnp.where(apart > 0, jnp.inf, -jnp.inf), 0))
