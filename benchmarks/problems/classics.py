"""Twenty problems of Moré, Garbow and Hillstrom (1981): residuals, and the usual starts."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

Residuals = Callable[[Array], object]
CLASSICS: dict[str, tuple[Residuals, np.ndarray]] = {}
TEN = np.arange(1, 11)


def starts_at(*x0: float) -> Callable[[Residuals], Residuals]:
    def add(residuals: Residuals) -> Residuals:
        CLASSICS[residuals.__name__.replace("_", " ").capitalize()] = residuals, np.float64(x0)
        return residuals

    return add


@starts_at(-1.2, 1)
def rosenbrock(x: Array) -> object:
    return 10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]


@starts_at(0.5, -2)
def freudenstein(x: Array) -> object:
    a, b = x
    return a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b


@starts_at(0, 1)
def powell_badly_scaled(x: Array) -> object:
    return 1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001


@starts_at(1, 1)
def brown_badly_scaled(x: Array) -> object:
    return x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2


@starts_at(1, 1)
def beale(x: Array) -> object:
    return [y - x[0] * (1 - x[1] ** i) for i, y in enumerate((1.5, 2.25, 2.625), 1)]


@starts_at(0.3, 0.4)
def jennrich(x: Array) -> object:
    return 2 + 2 * TEN - jnp.exp(TEN * x[0]) - jnp.exp(TEN * x[1])


@starts_at(-1, 0, 0)
def helical_valley(x: Array) -> object:
    turns = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return 10 * (x[2] - 10 * turns), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]


@starts_at(1, 1, 1)
def bard(x: Array) -> object:
    y = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
    u = np.arange(1, 16)
    return y - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


@starts_at(0.4, 1, 0)
def gaussian(x: Array) -> object:
    half = [9, 44, 175, 540, 1295, 2420, 3521]
    y, t = np.array([*half, 3989, *half[::-1]]) / 1e4, (8 - np.arange(1, 16)) / 2
    return x[0] * jnp.exp(-x[1] * (t - x[2]) ** 2 / 2) - y


@starts_at(5, 2.5, 0.15)
def gulf(x: Array) -> object:
    t = np.arange(1, 100) / 100
    return jnp.exp(-(jnp.abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


@starts_at(0, 10, 20)
def box(x: Array) -> object:
    t = TEN / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


@starts_at(3, -1, 0, 1)
def powell_singular(x: Array) -> object:
    a, b, c, d = x
    return a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2


@starts_at(-3, -1, -3, -1)
def wood(x: Array) -> object:
    a, b, c, d = x
    valleys = 10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c
    return valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5


@starts_at(0.25, 0.39, 0.415, 0.39)
def kowalik(x: Array) -> object:
    y = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
    u = np.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


@starts_at(25, 5, -5, -1)
def brown_and_dennis(x: Array) -> object:
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


@starts_at(*[-1.2, 1] * 5)
def extended_rosenbrock(x: Array) -> object:
    return rosenbrock(x)


@starts_at(*TEN)
def penalty(x: Array) -> object:
    return 1e-5**0.5 * (x - 1), jnp.sum(x**2) - 0.25


@starts_at(*(1 - TEN / 10))
def variably_dimensioned(x: Array) -> object:
    total = TEN @ (x - 1)
    return x - 1, total, total**2


@starts_at(*[0.1] * 10)
def trigonometric(x: Array) -> object:
    return 10 - jnp.cos(x).sum() + TEN * (1 - jnp.cos(x)) - jnp.sin(x)


@starts_at(*[-1] * 10)
def broyden_tridiagonal(x: Array) -> object:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1
