"""Cheap random numbers for the inner loops.

`jax.random` costs half a Rastrigin gradient per number on a CPU, and each call site adds a
noticeable time to the compilation. A search needs no such strength, so it takes two words from the
run's JAX key and hashes them with a counter.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_GOLDEN = np.uint32(0x9E3779B9)


def _mix(word: Array, salt: Array | int = 0) -> Array:
    """Apply a bijection in which every bit affects every other. The constants are MurmurHash3's."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13) ^ salt) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def seed_from(words: Array) -> Array:
    """Return two words that depend on all the words of a key's data."""
    seed = jnp.array([_GOLDEN, 1], jnp.uint32)
    for word in words:
        seed = fold(seed, word)
    return seed


def fold(seed: Array, number: Array | int) -> Array:
    """Return a new seed for each number."""
    salt = jnp.asarray(number).astype(jnp.uint32) * _GOLDEN
    return _mix(seed + _mix(seed[::-1] ^ salt))


def bits(seed: Array, shape: tuple[int, ...]) -> Array:
    counter = jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    return _mix(counter * _GOLDEN + seed[0], seed[1])


def uniform(words: Array, dtype: Any) -> Array:
    """Return numbers that are uniform in (0, 1)."""
    return ((words >> 9).astype(jnp.int32).astype(dtype) + 0.5) / 2**23


def dice(seed: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return uniform(bits(seed, shape), dtype)


def _three_draws(words: Array) -> list[Array]:
    """Return three integers below 1024 for each word."""
    return [((words >> shift) & 1023).astype(jnp.int32) for shift in (2, 12, 22)]


def bell(words: Array, dtype: Any) -> Array:
    """Close to a standard normal, within [-3, 3]: the sum of three uniforms."""
    a, b, c = _three_draws(words)
    return ((a + b + c).astype(dtype) - 1534.5) / 512


def arch(words: Array, dtype: Any) -> Array:
    """Draw from the density 6 u (1 - u) on (0, 1): the median of three uniforms."""
    a, b, c = _three_draws(words)
    median = jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))
    return (median.astype(dtype) + 0.5) / 1024
