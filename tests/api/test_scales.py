"""Variables whose sizes differ by many decades from each other, or from their ranges."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import swa_jax as swa

TIMES, NOISE = np.linspace(0, 4, 40), np.random.default_rng(0).standard_normal(400)
DECAY = np.exp(-TIMES) + 0.02 * NOISE[:40]
BEST = curve_fit(lambda t, a, k: a * np.exp(-k * t), TIMES, DECAY)[0]
SIZES = [(1e3, 1e-3), (1e9, 1e-9), (1e-9, 1e9), (1e-9, 1e-9), (1e9, 1e9)]


def decay(x, t, y, xp=jnp):
    return x[0] * xp.exp(-x[1] * t) - y


def swept(problem, max_evals=400, **options):
    keys = jax.random.split(jax.random.key(0), 16)
    return swa.sweep(keys, problem, swa.Streams(), max_evals=max_evals, progress=False, **options)


def test_a_small_rate_is_found_with_no_upper_bound():
    problem = swa.Problem(decay, 0, np.inf, (1e3 * TIMES, 1e3 * DECAY), shape=2, residuals=True)
    np.testing.assert_allclose(swept(problem).x[:, 1], 1e-3 * BEST[1], rtol=1e-5)


@pytest.mark.parametrize("sizes", SIZES, ids=str)
@pytest.mark.parametrize("door", ["sweep", "minimize"])
def test_a_fit_from_all_ones_finds_parameters_of_any_size(sizes, door):
    args = TIMES / sizes[1], sizes[0] * DECAY
    if door == "sweep":
        problem = swa.Problem(decay, -np.inf, np.inf, args, shape=2, residuals=True)
        found = swept(problem, 2_000, x0=np.ones(2))
    else:
        found = swa.minimize(decay, None, np.ones(2), (*args, np), residuals=True)
    assert np.all(found.success) and np.allclose(found.x / sizes, BEST, rtol=1e-4)


@jax.enable_x64(False)
def test_a_line_far_from_the_origin_gets_its_slope_in_float32():
    t = 6e4 + np.arange(40.0)
    y = 3 + 0.5 * (t - 6e4) + NOISE[:40]
    problem = swa.Problem(lambda x: x[0] + x[1] * t - y, -1e5, 1e5, shape=2, residuals=True)
    np.testing.assert_allclose(swept(problem).x[:, 1], np.polyfit(t, y, 1)[0], atol=2e-3)


@pytest.mark.parametrize("n", [2, 16, pytest.param(60, marks=pytest.mark.slow)])
@jax.enable_x64(False)
def test_a_plain_descent_neglects_no_variable_in_float32(n):
    sizes = np.geomspace(1e-2, 3e4, n)
    problem = swa.Problem(lambda x: jnp.sum((x / sizes - 1) ** 2) + 1, -1e5, 1e5, shape=n)
    assert np.sum(swept(problem, 200 * n).fun < 1.001) >= 15


@pytest.mark.slow
def test_a_tall_narrow_line_is_found_by_differences():
    def line(x):
        return x[1] * x[2] / ((np.linspace(-64, -62, 400) - x[0]) ** 2 + x[2] ** 2)

    truth, bounds = [-62.87, 6e7, 0.02], [(-64, -62), (0, 1e9), (1e-3, 1)]
    data = line(truth) + 2e7 * NOISE
    for seed in range(24):
        found = swa.minimize(
            lambda x: line(x) - data, bounds, residuals=True, rng=seed, max_evals=3_000
        )
        np.testing.assert_allclose(found.x, truth, rtol=0.01)
