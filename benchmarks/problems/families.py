"""Families of many small problems, in float32. Each problem of a family has its own data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import swa_jax as swa


class Family(NamedTuple):
    fun: Callable[[Array, Array], Array]  # Of a point and a problem's data.
    lower: np.ndarray
    upper: np.ndarray
    fit: bool  # Whether `fun` gives residuals.
    # From a count and a generator: the data, and for each problem the value that counts as solved.
    draw: Callable[[int, np.random.Generator], tuple[Any, np.ndarray]]

    def value(self, x: Array, data: Array) -> Array:
        return jnp.sum(self.fun(x, data) ** 2) if self.fit else self.fun(x, data)

    def problem(self, data: Any) -> swa.Problem:
        return swa.Problem(self.fun, self.lower, self.upper, (data[0],), residuals=self.fit)

    def solved(self, x: Any, data: Any, enough: np.ndarray) -> float:
        """Return the share of the points that are good enough, by one judge for all solvers."""
        return float(np.mean(np.asarray(jax.jit(jax.vmap(self.value))(x, data)) <= enough))


def _fits(model: Callable[[Array], Array], rows: list[tuple[float, ...]], noise: float) -> Family:
    """Each row has a parameter's bounds, with the range of its true values between them.

    A fit is solved if it is no worse than the true parameters.
    """
    lower, least, most, upper = np.array(rows, float).T

    def draw(count: int, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
        exact = np.asarray(jax.jit(jax.vmap(model))(rng.uniform(least, most, (count, len(rows)))))
        errors = noise * rng.standard_normal(exact.shape)
        return (exact + errors).astype(exact.dtype), 1.0001 * (errors**2).sum(axis=1)

    return Family(lambda x, data: model(x) - data, lower, upper, True, draw)


def _centred(formula: Callable[[Array], Array], n: int, side: float, enough: float) -> Family:
    """The formula is 0 at 0. It is turned, and each problem has its own centre."""
    rotation = np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0]

    def fun(x: Array, centre: Array) -> Array:
        return formula((rotation.astype(x.dtype) * (x - centre)[None]).sum(axis=1))

    def draw(count: int, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
        centres = rng.uniform(-0.6 * side, 0.6 * side, (count, n))
        return centres.astype("f4"), np.full(count, enough)

    return Family(fun, np.full(n, -side), np.full(n, side), False, draw)


def ringing() -> Family:
    """A damped oscillation over a baseline."""
    t = np.linspace(0, 6, 48)

    def model(x: Array) -> Array:
        amplitude, decay, frequency, phase, baseline = x
        return amplitude * jnp.exp(-decay * t) * jnp.sin(frequency * t + phase) + baseline

    rows = [(0, 1, 4, 5), (0, 0.1, 1, 3), (0.5, 1, 11, 12), (-4, -3, 3, 4), (-2, -1, 1, 2)]
    return _fits(model, rows, 0.05)


def diffusion() -> Family:
    """The two decays of a voxel in diffusion MRI."""
    b = 1e-3 * np.array([0, 5, 10, 20, 30, 40, 60, 80, 100, 150, 200, 300, 400, 600, 800, 1000])

    def model(x: Array) -> Array:
        signal, share, fast, slow = x
        return signal * (share * jnp.exp(-b * fast) + (1 - share) * jnp.exp(-b * slow))

    rows = [(0, 0.5, 2, 3), (0, 0.05, 0.4, 0.6), (3, 10, 100, 200), (0, 0.5, 2, 3)]
    return _fits(model, rows, 0.01)


def arm() -> Family:
    """The seven joint angles that bring an arm's hand to a pose."""
    offsets, twists = [0.34, 0, 0.4, 0, 0.4, 0, 0.126], np.radians([-90, 90, 90, -90, -90, 90, 0])
    limits = np.radians([170, 120, 170, 120, 170, 120, 175])

    def turned(a: Array, b: Array, cos: Any, sin: Any) -> tuple[Array, Array]:
        return cos * a + sin * b, cos * b - sin * a

    def pose(angles: Array) -> Array:
        (x, y, z), hand = jnp.eye(3, dtype=angles.dtype), jnp.zeros(3, angles.dtype)
        for angle, offset, twist in zip(angles, offsets, twists, strict=True):
            hand += offset * z
            x, y = turned(x, y, jnp.cos(angle), jnp.sin(angle))
            y, z = turned(y, z, float(np.cos(twist)), float(np.sin(twist)))
        return jnp.concatenate([hand, 0.3 * x, 0.3 * z])

    def draw(count: int, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
        goals = jax.jit(jax.vmap(pose))(rng.uniform(-limits, limits, (count, 7)))
        return np.asarray(goals), np.full(count, 1e-8)

    return Family(lambda angles, goal: pose(angles) - goal, -limits, limits, True, draw)


def ripples() -> Family:
    """Rastrigin's function of 6 variables."""
    return _centred(lambda z: jnp.sum(z * z + 3 - 3 * jnp.cos(2 * jnp.pi * z)), 6, 5.0, 1e-3)


def wells() -> Family:
    """Ten wells of random place and width in 4 variables. Nothing points to the deepest."""
    depths = np.append(1, np.linspace(0.8, 0.4, 9))

    def fun(x: Array, wells: Array) -> Array:
        squares = jnp.sum((x[None] - wells[:, :-1]) ** 2, axis=1) / wells[:, -1] ** 2
        return -jnp.sum(depths.astype(x.dtype) / (1 + squares) ** 2)

    def draw(count: int, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
        parts = rng.uniform(-4, 4, (count, 10, 4)), rng.uniform(0.6, 1.2, (count, 10, 1))
        data = np.concatenate(parts, axis=2).astype("f4")
        return data, np.asarray(jax.jit(jax.vmap(fun))(data[:, 0, :-1], data)) + 1e-5

    return Family(fun, np.full(4, -5.0), np.full(4, 5.0), False, draw)


def peaks() -> Family:
    """Two narrow lines of a spectrum, which may overlap."""
    t = np.linspace(0, 10, 64)

    def model(x: Array) -> Array:
        height, centre, width = x.reshape(2, 3).T[:, :, None]
        return jnp.sum(height * jnp.exp(-(((t[None] - centre) / width) ** 2)), axis=0)

    return _fits(model, 2 * [(0, 1, 4, 6), (0, 1, 9, 10), (0.1, 0.2, 0.6, 2)], 0.05)


def beacons() -> Family:
    """A receiver's place and clock error, from its ranges to seven beacons near one plane."""
    places = np.random.default_rng(1).uniform([-8, -8, -1], [8, 8, 1], (7, 3))

    def model(x: Array) -> Array:
        return jnp.sqrt(jnp.sum((x[None, :3] - places) ** 2, axis=1)) + x[3]

    return _fits(model, [*3 * [(-10, -8, 8, 10)], (-5, -3, 3, 5)], 0.01)


def mixture() -> Family:
    """The negative log-likelihood of three normal clusters with one width, from 48 draws."""

    def fun(x: Array, draws: Array) -> Array:
        z = (draws[None] - x[:3, None]) * jnp.exp(-x[3])
        return x[3] - jnp.mean(jax.nn.logsumexp(-z * z / 2, axis=0))

    def draw(count: int, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
        truth = np.column_stack([rng.uniform(-8, 8, (count, 3)), rng.uniform(-2, -1, count)])
        scatter = np.exp(truth[:, 3:]) * rng.standard_normal((count, 48))
        data = (np.repeat(truth[:, :3], 16, axis=1) + scatter).astype("f4")
        return data, np.asarray(jax.jit(jax.vmap(fun))(truth, data))

    return Family(fun, np.array([-10, -10, -10, -3.0]), np.array([10, 10, 10, 2.0]), False, draw)


def funnel() -> Family:
    """Ackley's function of 4 variables, smoothed at its tip. It is no parabola."""

    def formula(z: Array) -> Array:
        cone = 1 - jnp.exp(-0.2 * (jnp.sqrt(jnp.mean(z * z) + 0.01) - 0.1))
        return 20 * cone + jnp.e - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * z)))

    return _centred(formula, 4, 10.0, 1e-3)


def valley() -> Family:
    """Rosenbrock's function of 6 variables, which needs one long descent."""

    def formula(z: Array) -> Array:
        return jnp.sum(100 * (z[1:] + 1 - (z[:-1] + 1) ** 2) ** 2 + z[:-1] ** 2)

    return _centred(formula, 6, 3.0, 1e-4)


FAMILIES = ringing, diffusion, arm, ripples, wells, peaks, beacons, mixture, funnel, valley
