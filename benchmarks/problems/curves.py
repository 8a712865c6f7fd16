"""The models of the fitting benchmarks. Each seed has its own parameters and noisy data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import least_squares

import swa_jax as swa


class Curve(NamedTuple):
    name: str
    model: Callable[[Array, Array], Array]
    times: np.ndarray
    truth: list[float]  # Each is varied by a fifth.
    lower: list[float]
    upper: list[float]
    noise: float  # As a share of the curve's spread.
    log: Any = None

    def residuals(self, x: Array, data: Array) -> Array:
        return self.model(x, jnp.asarray(self.times)) - data


def instance(curve: Curve, seed: int, compiled: "Compiled") -> tuple[swa.Problem, float]:
    """A problem, and a target just above the minimum that lies next to the true parameters."""
    rng = np.random.default_rng(seed)
    truth = np.array(curve.truth) * rng.uniform(0.8, 1.2, len(curve.truth))
    exact = np.asarray(compiled.residuals(truth, 0.0))
    data = exact + curve.noise * exact.std() * rng.standard_normal(len(exact))
    box, tight = (curve.lower, curve.upper), {"ftol": 1e-14, "xtol": 1e-14, "gtol": None}
    best = least_squares(compiled.residuals, truth, compiled.jacobian, box, args=(data,), **tight)
    problem = swa.Problem(curve.residuals, *box, (data,), log=curve.log, residuals=True)
    return problem, 2 * best.cost * (1 + 1e-6)


class Compiled:
    def __init__(self, curve: Curve) -> None:
        self.residuals = jax.jit(curve.residuals)
        self.jacobian = jax.jit(jax.jacfwd(curve.residuals))


def _sum_of(term: Callable[..., Array], size: int) -> Callable[[Array, Array], Array]:
    return lambda x, t: jax.vmap(lambda row: term(t, *row))(x.reshape(-1, size)).sum(axis=0)


def _rational(x: Array, t: Array) -> Array:
    top, bottom = jnp.split(x, [len(x) // 2 + 1])
    return jnp.polyval(top, t) / (1 + t * jnp.polyval(bottom, t))


def _integrated(slope: Callable[[Array, Array], Array], start: list[float]) -> Callable[..., Array]:
    """By Runge and Kutta's rule, with one step between observations of every component."""

    def model(x: Array, t: Array) -> Array:
        def step(y: Array, h: Array) -> tuple[Array, Array]:
            a = slope(y, x)
            b = slope(y + h / 2 * a, x)
            c = slope(y + h / 2 * b, x)
            y += h / 6 * (a + 2 * b + 2 * c + slope(y + h * c, x))
            return y, y

        return jax.lax.scan(step, jnp.array(start, x.dtype), jnp.diff(t))[1].ravel()

    return model


def _predators(y: Array, x: Array) -> Array:
    return jnp.stack([y[0] * (x[0] - x[1] * y[1]), y[1] * (x[2] * y[0] - x[3])])


def _enzyme(y: Array, x: Array) -> Array:
    binding, turnover = x[0] * y[0] * (0.5 - y[1]) - x[1] * y[1], x[2] * y[1]
    return jnp.stack([-binding, binding - turnover, turnover - x[3] * y[2]])


def _neuron(y: Array, x: Array) -> Array:
    return jnp.stack([x[2] * (y[0] - y[0] ** 3 / 3 + y[1]), (x[0] - y[0] - x[1] * y[1]) / x[2]])


_decays = _sum_of(lambda t, a, k: a * jnp.exp(-k * t), 2)
_peaks = _sum_of(lambda t, a, c, w: a * jnp.exp(-(((t - c) / w) ** 2)), 3)
_lines = _sum_of(lambda t, a, c, w: a / (1 + ((t - c) / w) ** 2), 3)
_sines = _sum_of(lambda t, a, f, p: a * jnp.sin(f * t + p), 3)
_steps = _sum_of(lambda t, a, c, k: a * jax.nn.sigmoid(k * (t - c)), 3)
_powers = _sum_of(lambda t, a, p: a * t**p, 2)
_span = np.linspace


def _growth(x: Array, t: Array) -> Array:
    return x[0] / (1 + jnp.exp(x[1] - x[2] * t)) ** (1 / x[3])


def _thermistor(x: Array, t: Array) -> Array:
    return x[0] * jnp.exp(x[1] / (t + x[2]))


def _tail(x: Array, t: Array) -> Array:
    return x[0] * (t + x[1]) ** -x[2] + x[3]


def ringing(x: Array, t: Array) -> Array:
    return x[0] * jnp.exp(-x[1] * t) * jnp.sin(x[2] * t + x[3]) + x[4]


# fmt: off
TUNED = [
    Curve("3 exponentials", _decays, _span(0, 8, 60), [3, 0.2, 2, 1.2, 4, 5],
          [-100, -5] * 3, [100, 30] * 3, 1e-4),
    Curve("3 peaks", _peaks, _span(0, 100, 150), [5, 20, 4, 3, 48, 8, 7, 75, 3],
          [0, 0, 0.1] * 3, [100, 100, 50] * 3, 0.05),
    Curve("2 sines", _sines, _span(0, 10, 200), [2, 3, 1, 1, 11, -2],
          [0, 0, -4] * 2, [20, 30, 4] * 2, 0.1),
    Curve("Cubic over cubic", _rational, _span(0, 6, 50), [0.6, -3, 4, 2, 0.1, 0.4, -0.7],
          [-50] * 7, [50] * 7, 0.003),
    Curve("Richards' growth", _growth, _span(1, 15, 30), [700, 5, 0.75, 1.3],
          [0, -50, -10, 0.05], [1e4, 50, 10, 20], 0.02),
    Curve("Thermistor", _thermistor, _span(50, 125, 16), [0.006, 6000, 350],
          [0, 0, 0], [10, 1e5, 5e3], 1e-4),
    Curve("Predators", _integrated(_predators, [1, 0.5]), _span(0, 15, 76), [1.1, 0.9, 0.7, 1.2],
          [0.01] * 4, [100] * 4, 0.1, True),
]
FRESH = [
    Curve("4 exponentials", _decays, np.geomspace(0.01, 30, 80), [1, 0.1, 2, 0.6, 3, 3, 2, 15],
          [0, 0] * 4, [100, 100] * 4, 1e-3),
    Curve("5 lines", _lines, _span(0, 12, 240),
          [3, 1.5, 0.2, 2, 3, 0.3, 4, 5, 0.4, 1, 7, 0.2, 2, 9.5, 0.5],
          [0, 0, 0.02] * 5, [50, 12, 5] * 5, 0.03),
    Curve("3 sines", _sines, _span(0, 6, 200), [2, 4, 1, 1, 13, -2, 0.5, 29, 0.5],
          [0, 0, -4] * 3, [10, 50, 4] * 3, 0.05),
    Curve("Ringing", ringing, _span(0, 10, 100), [3, 0.3, 7, 1, 0.5],
          [0, 0, 0, -4, -20], [20, 5, 25, 4, 20], 0.1),
    Curve("Quadratic over quadratic", _rational, _span(0, 40, 60), [0.3, -2, 5, 0.02, -0.1],
          [-100] * 5, [100] * 5, 0.01),
    Curve("2 logistic steps", _steps, _span(0, 50, 80), [4, 12, 0.8, -2, 33, 0.5],
          [-100, -50, 0] * 2, [100, 100, 10] * 2, 0.03),
    Curve("2 power laws", _powers, np.geomspace(0.1, 30, 40), [5, -0.8, 0.2, 1.4],
          [-1e3, -10] * 2, [1e3, 10] * 2, 0.01),
    Curve("Shifted power law", _tail, _span(0, 50, 60), [40, 3, 1.3, 0.5],
          [0, 0.01, 0, -100], [1e4, 100, 10, 100], 0.005),
    Curve("Enzyme", _integrated(_enzyme, [2, 0, 0]), _span(0, 12, 61), [2, 0.5, 1, 0.15],
          [1e-4] * 4, [1e3] * 4, 0.03, True),
    Curve("Neuron", _integrated(_neuron, [-1, 1]), _span(0, 20, 101), [0.2, 0.2, 3],
          [-5, -5, 0.1], [5, 5, 10], 0.2),
]
# fmt: on
