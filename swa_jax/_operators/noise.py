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

_GOLDEN = np.uint32(0x9E3779B9)


def _mix(word: Array) -> Array:
    """A bijection in which every bit affects every other. The constants are MurmurHash3's."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        word = (word ^ (word >> shift)) * np.uint32(factor)
    return word ^ (word >> 16)


def seed_from(key: Array) -> Array:
    """Two words from a key that is used for nothing else."""
    return jax.random.key_data(key)[-2:]


def fold(seed: Array, number: Array | int) -> Array:
    """A new seed for each number."""
    return _mix(seed + _mix(seed[::-1] ^ (jnp.asarray(number).astype(jnp.uint32) * _GOLDEN)))


def bits(seed: Array, shape: tuple[int, ...]) -> Array:
    counter = jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    return _mix(_mix(counter + seed[0]) ^ seed[1])


def uniform(words: Array, dtype: Any) -> Array:
    """Uniform in (0, 1)."""
    return ((words >> 9).astype(jnp.int32).astype(dtype) + 0.5) / 2**23


def _three_uniforms(words: Array, dtype: Any) -> list[Array]:
    fields = ((words >> 21, 11), ((words >> 10) & 2047, 11), (words & 1023, 10))
    return [(field.astype(jnp.int32).astype(dtype) + 0.5) / 2**size for field, size in fields]


def bell(words: Array, dtype: Any) -> Array:
    """Close to a standard normal, within [-3, 3]: the sum of three uniforms."""
    a, b, c = _three_uniforms(words, dtype)
    return 2 * (a + b + c) - 3


def arch(words: Array, dtype: Any) -> Array:
    """The density 6 u (1 - u) on (0, 1): the median of three uniforms."""
    a, b, c = _three_uniforms(words, dtype)
    return jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))
