"""Cheap random numbers for the inner loops.

`jax.random` costs half a Rastrigin gradient per number on a CPU, and each call site adds a
noticeable time to the compilation. A search needs no such strength, so it takes two words from a
JAX key once per step and hashes them with a counter.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._operators.passes import stored

_GOLDEN = np.uint32(0x9E3779B9)


def _mix(word: Array, salt: Array | int = 0) -> Array:
    """A bijection in which every bit affects every other. The constants are MurmurHash3's."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13) ^ salt) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def seed_from(key: Array) -> Array:
    """Two words from a key that is used for nothing else."""
    return jax.random.key_data(key)[-2:]


def fold(seed: Array, number: Array | int) -> Array:
    """A new seed for each number."""
    salt = jnp.asarray(number).astype(jnp.uint32) * _GOLDEN
    return stored(_mix(seed + _mix(seed[::-1] ^ salt)))


def bits(seed: Array, shape: tuple[int, ...]) -> Array:
    counter = jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    return _mix(counter * _GOLDEN + seed[0], seed[1])


def uniform(words: Array, dtype: Any) -> Array:
    """Uniform in (0, 1)."""
    return ((words >> 9).astype(jnp.int32).astype(dtype) + 0.5) / 2**23


def _three_draws(words: Array) -> list[Array]:
    """Whole numbers below 1024."""
    return [((words >> shift) & 1023).astype(jnp.int32) for shift in (2, 12, 22)]


def bell(words: Array, dtype: Any) -> Array:
    """Close to a standard normal, within [-3, 3]: the sum of three uniforms."""
    a, b, c = _three_draws(words)
    return ((a + b + c).astype(dtype) - 1534.5) / 512


def arch(words: Array, dtype: Any) -> Array:
    """The density 6 u (1 - u) on (0, 1): the median of three uniforms."""
    a, b, c = _three_draws(words)
    median = jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))
    return (median.astype(dtype) + 0.5) / 1024
