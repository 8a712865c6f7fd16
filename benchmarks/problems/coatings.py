"""An antireflection coating of 20 layers: its reflectance against its total thickness.

Each thickness has basins of its own, so the points of this front share none.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize

import swa_jax as swa

LAYERS, THICKEST = 20, 5.0  # A layer's optical thickness is in the units of the wavelengths.
REFERENCE = np.array([1.6, 40.0])  # Of the hypervolume.
BUDGET = 25_000


class Materials(NamedTuple):
    """Three refractive indices, and the band of wavelengths."""

    high: float
    low: float
    substrate: float
    shortest: float
    longest: float


# The last two were held back from tuning.
COATINGS = {
    "Germanium": Materials(4.2, 2.2, 4.0, 7.7, 12.3),
    "Silicon, an octave": Materials(3.4, 1.8, 3.4, 6.0, 12.0),
    "Glass": Materials(2.35, 1.38, 1.52, 6.0, 10.5),
    "Low indices": Materials(2.4, 1.5, 4.0, 8.0, 14.0),
}


def objectives(thicknesses: Array, materials: Materials) -> Array:
    """Return the logarithm of the RMS reflectance in percent, and the total thickness."""
    wavelengths = jnp.linspace(materials.shortest, materials.longest, 47)
    phases = 2 * jnp.pi * thicknesses[::-1, None] / wavelengths[None]
    indices = jnp.tile(jnp.array([materials.high, materials.low]), LAYERS // 2)

    def through(fields: tuple[Array, Array], layer: tuple[Array, ...]) -> tuple[Any, None]:
        (electric, magnetic), (cos, sin, index) = fields, layer
        return (
            cos * electric + 1j * sin / index * magnetic,
            cos * magnetic + 1j * sin * index * electric,
        ), None

    ones = jnp.ones(47, complex)
    layers = jnp.cos(phases), jnp.sin(phases), indices
    (electric, magnetic), _ = jax.lax.scan(through, (ones, materials.substrate * ones), layers)
    amplitude = (electric - magnetic) / (electric + magnetic)
    reflectance = amplitude.real**2 + amplitude.imag**2
    return jnp.stack([jnp.log10(100 * jnp.sqrt(jnp.mean(reflectance**2))), thicknesses.sum()])


def problem(name: str) -> swa.Problem:
    return swa.Problem(objectives, 0.0, THICKEST, (COATINGS[name],), shape=LAYERS)


@functools.cache
def _weighted() -> Callable[..., Any]:
    def total(x: Array, weight: Array, materials: Materials) -> tuple[Array, Array]:
        each = objectives(x, materials)
        return each[0] + weight * each[1], each

    return jax.jit(jax.value_and_grad(total, has_aux=True))


def weighted_sums(name: str, seed: int) -> np.ndarray:
    """Return every value that L-BFGS-B sees, from thin and thick starts on random weights."""
    rng, seen = np.random.default_rng(seed), []

    def fun(x: np.ndarray, weight: float) -> tuple[float, np.ndarray]:
        (value, each), gradient = _weighted()(x, weight, COATINGS[name])
        seen.append(np.asarray(each))
        return float(value), np.asarray(gradient)

    while len(seen) < BUDGET:
        start = rng.uniform(0, THICKEST, LAYERS) * rng.uniform()
        weight, bounds = 10 ** rng.uniform(-3, -0.5), [(0, THICKEST)] * LAYERS
        minimize(fun, start, (weight,), jac=True, method="L-BFGS-B", bounds=bounds)
    return np.array(seen[:BUDGET])
