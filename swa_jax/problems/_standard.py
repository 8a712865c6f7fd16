"""The ZDT and DTLZ sets.

Where the published optimum is on a bound, g takes |z|. That is the published function on the
published box, and it keeps its slope when the optimum is shifted inward.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax.problems._family import Family


def _size(z: Array) -> Array:
    """Return |z|, with slope 1 at 0, so that an optimum on its bound is pressed against it."""
    return jnp.where(z < 0, -z, z)


def _linear(z: Array) -> Array:
    return 1 + 9 * jnp.mean(_size(z))


def _zdt1(position: Array, z: Array) -> Array:
    f, g = position[0], _linear(z)
    return jnp.stack([f, g - jnp.sqrt(f * g)])


def _zdt2(position: Array, z: Array) -> Array:
    f, g = position[0], _linear(z)
    return jnp.stack([f, g - f**2 / g])


def _zdt3(position: Array, z: Array) -> Array:
    f, g = position[0], _linear(z)
    return jnp.stack([f, g - jnp.sqrt(f * g) - f * jnp.sin(10 * math.pi * f)])


def _zdt4(position: Array, z: Array) -> Array:
    f, g = position[0], 1 + jnp.sum(z**2 + 10 * (1 - jnp.cos(4 * math.pi * z)))
    return jnp.stack([f, g - jnp.sqrt(f * g)])


def _zdt6(position: Array, z: Array) -> Array:
    f = 1 - jnp.exp(-4 * position[0]) * jnp.sin(6 * math.pi * position[0]) ** 6
    g = 1 + 9 * jnp.mean(_size(z)) ** 0.25
    return jnp.stack([f, g - f**2 / g])


def _products(along: Array, across: Array) -> Array:
    """Return the objectives of a DTLZ problem.

    Objective m - i is along[0] ... along[i - 1] across[i], and the first has no `across`.
    """
    one = jnp.ones(1, along.dtype)
    return (jnp.cumprod(jnp.concatenate([one, along])) * jnp.concatenate([across, one]))[::-1]


def _sphere(position: Array, g: Array) -> Array:
    return (1 + g) * _products(jnp.cos(math.pi / 2 * position), jnp.sin(math.pi / 2 * position))


def _rippled(z: Array) -> Array:
    return 100 * jnp.sum(z**2 + 1 - jnp.cos(20 * math.pi * z))


def _curve(position: Array, g: Array) -> Array:
    squeezed = (1 + 2 * g * position[1:]) / (2 * (1 + g))
    return _sphere(jnp.concatenate([position[:1], squeezed]), g)


def _dtlz1(position: Array, z: Array) -> Array:
    return (1 + _rippled(z)) / 2 * _products(position, 1 - position)


def _dtlz7(position: Array, z: Array) -> Array:
    last = (position.size + 1) * (1 + _linear(z))
    return jnp.append(position, last - jnp.sum(position * (1 + jnp.sin(3 * math.pi * position))))


def _dtlz7_pieces(positions: np.ndarray) -> np.ndarray:
    """Return a mask of the optimal positions.

    Each position is optimal wherever its term of the last objective sets a new record.
    """
    grid = np.linspace(0, 1, 100_001)
    term = grid * (1 + np.sin(3 * np.pi * grid))
    optimal = grid[term >= np.maximum.accumulate(term)]
    return optimal[np.round(positions * (len(optimal) - 1)).astype(int)]


def _dtlz(formula: Callable[..., Array], dim: int, optimum: float = 0.5, **more: Any) -> Family:
    return Family(formula, (0, 1), 3, optimum, dim, scalable=True, **more)


FAMILIES = {
    "ZDT1": Family(_zdt1, (0, 1), 2, dim=30),
    "ZDT2": Family(_zdt2, (0, 1), 2, dim=30),
    "ZDT3": Family(_zdt3, (0, 1), 2, dim=30),
    "ZDT4": Family(_zdt4, (-5, 5), 2),
    "ZDT6": Family(_zdt6, (0, 1), 2),
    "DTLZ1": _dtlz(_dtlz1, 7),
    "DTLZ2": _dtlz(lambda p, z: _sphere(p, jnp.sum(z**2)), 12),
    "DTLZ3": _dtlz(lambda p, z: _sphere(p, _rippled(z)), 12),
    "DTLZ4": _dtlz(
        lambda p, z: _sphere(p**100, jnp.sum(z**2)), 12, front_positions=lambda p: p**0.01
    ),
    "DTLZ5": _dtlz(lambda p, z: _curve(p, jnp.sum(z**2)), 12),
    "DTLZ6": _dtlz(lambda p, z: _curve(p, jnp.sum(_size(z) ** 0.1)), 12, 0),
    "DTLZ7": _dtlz(_dtlz7, 22, 0, front_positions=_dtlz7_pieces),
}
