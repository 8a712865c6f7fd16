"""Several objectives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import values_at

import swa_jax as swa
from swa_jax.metrics import igd, non_dominated

T = np.linspace(0, 1, 2_001)


def shapes(x, centre, units, kind):
    t, z = x[0], x[1:] - centre
    ripples = jnp.sum(z**2 + 1 - jnp.cos(10 * jnp.pi * z))
    curved = jnp.sum((z - jnp.sin(9 * t + jnp.arange(4)) / 2) ** 2)
    # Each end of this front belongs to another basin of z[0].
    basins = jnp.sum(z[1:] ** 2) + 20 * (z[0] ** 2 - 0.16) ** 2
    side = jnp.tanh(20 * z[0]) / 2
    pairs = [
        (t + ripples, 1 - t**2 + ripples),
        (t + z @ z, 1 - t - jnp.sin(5 * jnp.pi * t) / 5 + z @ z),
        (t + curved, (1 - t) ** 2 + curved),
        (t / 2 + basins + side, (1 - t) / 2 + basins - side),
    ]
    return units * jnp.array(pairs)[kind]


def solve(key, kind, units=(1.0, 1.0)):
    args = jnp.array([0.3, -0.4, 0.1, 0.45]), jnp.array(units), kind
    task = swa.Problem(shapes, [0] + [-1] * 4, 1, args)
    return task, swa.run(key, task, weights=40, max_evals=3_000)


FRONTS = {
    "concave": np.c_[T, 1 - T**2],
    "broken": np.c_[T, 1 - T - np.sin(5 * np.pi * T) / 5],
    "curved": np.c_[T, (1 - T) ** 2],
    "basins": np.r_[np.c_[T / 2 + 0.5, -T / 2], np.c_[T / 2 - 0.5, 1 - T / 2]],
}


@pytest.mark.parametrize("units", [(1.0, 1.0), (1e-3, 1e3)], ids=["alike", "apart"])
@pytest.mark.parametrize("name", FRONTS)
def test_the_whole_front_is_found_evenly(key, name, units):
    """One run in eight misses a small piece, so the median of several is judged."""
    front, distances = FRONTS[name][np.array(non_dominated(FRONTS[name]))], []
    for each in jax.random.split(key, 5):
        task, result = solve(each, list(FRONTS).index(name), units)
        kept = result.archive
        distances.append([igd(front, fun / np.array([units])) for fun in (kept.fun, result.fun)])
    assert np.all(np.median(distances, axis=0) < [0.003, 0.013])
    np.testing.assert_array_equal(non_dominated(kept.fun), kept.valid)
    np.testing.assert_allclose(kept.fun, values_at(task, kept.x), atol=1e-9)


def test_each_row_is_the_best_for_the_weights_reported_with_it(key):
    _, result = solve(key, 0)
    gaps = result.fun - result.fun.min(axis=0, keepdims=True)
    values = np.max(result.weights[:, None] * gaps[None], axis=2)
    np.testing.assert_allclose(np.diag(values), values.min(axis=1), atol=1e-9)
    assert result.stationarity.max() < 1e-5


def test_an_array_of_weights_is_kept(key):
    # On DTLZ2's unit sphere, with the ideal point at 0, the solution is parallel to 1 / w.
    task = swa.problems.get("DTLZ2", 8, shift=True, num_objectives=5)
    weights = jax.random.uniform(key, (6, 5), minval=0.3, maxval=3)
    result = swa.run(key, task, weights=weights, max_evals=3_000)
    np.testing.assert_array_equal(result.weights, weights)
    expected = 1 / weights / np.linalg.norm(1 / weights, axis=1, keepdims=True)
    np.testing.assert_allclose(result.fun, expected, atol=1e-5)
