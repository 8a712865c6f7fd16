"""SF1-4 and MF1-5, as the paper prints them."""

import math

import jax.numpy as jnp
from jax import Array

from swa_jax.problems._family import Family


def _rastrigin(z: Array, frequency: float) -> Array:
    return jnp.sum(z**2 - 3 * jnp.cos(frequency * math.pi * z) + 3)


def _ackley(z: Array, n: int, steepness: float, frequency: float) -> Array:
    """Return the paper's Ackley function.

    The paper leaves out the usual factor 0.2, and divides by n even where z is shorter.
    """
    funnel = jnp.exp(-jnp.sqrt(1 + steepness * jnp.sum(z**2) / n))
    ripples = jnp.exp(jnp.sum(jnp.cos(frequency * math.pi * z)) / n)
    return -20 * funnel - ripples + 20 / math.e + math.e


def _sf1(position: Array, z: Array) -> Array:
    return _rastrigin(z, 2)


def _sf2(position: Array, z: Array) -> Array:
    return _ackley(z, z.size, 1, 2)


def _mf1(position: Array, z: Array) -> Array:
    return _rastrigin(z, 10) + jnp.stack([1 - position[0], position[0]])


def _mf2(position: Array, z: Array) -> Array:
    angle = math.pi / 2 * position[0]
    return _rastrigin(z, 10) + jnp.stack([jnp.cos(angle), jnp.sin(angle)])


def _mf3(position: Array, z: Array) -> Array:
    shape = jnp.stack([1 - jnp.cos(position[0]), 1 - jnp.sin(position[0])])
    return _ackley(z, z.size + 1, 10, 20) + shape


def _mf4(position: Array, z: Array) -> Array:
    cos, sin = jnp.cos(math.pi / 2 * position), jnp.sin(math.pi / 2 * position)
    return _rastrigin(z, 10) + jnp.stack([cos[0] * cos[1], cos[0] * sin[1], sin[0]])


def _mf5(position: Array, z: Array) -> Array:
    cos, sin = 1 - jnp.cos(math.pi / 2 * position), 1 - jnp.sin(math.pi / 2 * position)
    return _ackley(z, z.size + 2, 10, 20) + jnp.stack([cos[0] * cos[1], cos[0] * sin[1], sin[0]])


FAMILIES = {
    "SF1": Family(_sf1, (-5.12, 5.12)),
    "SF2": Family(_sf2, (-32, 32)),
    "SF3": Family(_sf1, (-5.12, 5.12), rotated=True),
    "SF4": Family(_sf2, (-32, 32), rotated=True),
    "MF1": Family(_mf1, (-1, 1), 2),
    "MF2": Family(_mf2, (-1, 1), 2),
    "MF3": Family(_mf3, (-1, 1), 2),
    "MF4": Family(_mf4, (-1, 1), 3),
    "MF5": Family(_mf5, (-1, 1), 3),
}
