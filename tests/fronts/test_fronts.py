"""Several objectives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import slow_if, values_at

import swa_jax as swa
from swa_jax.metrics import hypervolume, igd, non_dominated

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
@slow_if(lambda name, units: name != "concave" and (units[0] != 1 or name != "broken"))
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


def spoiled(x, penalty, wall):
    """Two bowls, with a penalty on each beyond a wall that cuts off a fifth of the front."""
    fun = jnp.stack([x @ x, (x - 1) @ (x - 1)]) / 5
    return jnp.where((x[0] < wall) & (penalty > 0), penalty, fun)


def evenness(fun):
    gaps = np.linalg.norm(np.diff(fun, axis=0), axis=1)
    return gaps.max() / gaps.mean()


@pytest.mark.parametrize("penalty", [(1e12, 1e12), (0, 1e12), (1e30, 0), (0, 1e6)])
@pytest.mark.parametrize("wall", [-0.5, 0.2])
def test_a_penalty_does_not_set_the_scale(key, penalty, wall):
    """About one run in a hundred leaves a gap, so evenness is judged by the median of three."""
    task = swa.Problem(spoiled, -2, 1.5, (np.array(penalty, float), wall), shape=5)
    keys = key, *jax.random.split(key)
    fronts = [np.array(swa.run(each, task, weights=40, max_evals=3_000).fun) for each in keys]
    for fun in fronts:
        assert fun.max() < 1.01 and fun[:, 1].min() < 1e-6 and fun[:, 0].min() < 0.01
    assert np.median([*map(evenness, fronts)]) < 1.8


@pytest.mark.parametrize(("value", "noise", "place"), [(0, 0, 2), (7, 0, 0), (1e9, 1, 1)])
@pytest.mark.slow
def test_an_objective_that_does_not_vary_is_left_out(key, value, noise, place):
    def fun(x, value, noise, order):
        level = value * jnp.where(noise, jnp.sin(x[0]) ** 2 + jnp.cos(x[0]) ** 2, 1)
        return jnp.stack([x @ x, (x - 1) @ (x - 1), level])[order]

    args = float(value), noise, np.insert([0, 1], place, 2)
    result = swa.run(key, swa.Problem(fun, -2, 3, args, shape=2), weights=20, max_evals=3_000)
    rows, weights = (np.delete(each, place, axis=1) for each in (result.fun, result.weights))
    np.testing.assert_allclose(np.sqrt(rows / 2).sum(axis=1), 1, atol=2e-3)
    assert evenness(rows) < 1.6 and rows.min(axis=0).max() < 1e-6
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    np.testing.assert_allclose(*(weights * rows).T, atol=1e-5)


def test_each_row_is_the_best_for_the_weights_reported_with_it(key):
    _, result = solve(key, 0)
    gaps = result.fun - result.fun.min(axis=0, keepdims=True)
    values = np.max(result.weights[:, None] * gaps[None], axis=2)
    np.testing.assert_allclose(np.diag(values), values.min(axis=1), atol=1e-9)
    assert result.stationarity.max() < 1e-5


@pytest.mark.slow
def test_an_array_of_weights_is_kept(key):
    # On DTLZ2's unit sphere, with the ideal point at 0, the solution is parallel to 1 / w.
    task = swa.problems.get("DTLZ2", 8, shift=True, num_objectives=5)
    weights = jax.random.uniform(key, (6, 5), minval=0.3, maxval=3)
    result = swa.run(key, task, weights=weights, max_evals=3_000)
    np.testing.assert_array_equal(result.weights, weights)
    expected = 1 / weights / np.linalg.norm(1 / weights, axis=1, keepdims=True)
    np.testing.assert_allclose(result.fun, expected, atol=1e-5)


@pytest.mark.slow
def test_a_search_that_no_longer_improves_leaves_the_budget_to_the_front():
    """In 30 variables the first search could take most of the budget, and the front be coarse."""
    volumes = []
    for seed in range(9):
        task = swa.problems.get("ZDT1", shift=True, seed=seed)
        result = swa.run(jax.random.key(seed), task, weights=100, max_evals=5_000)
        volumes.append(hypervolume(result.fun, np.full(2, 1.1)))
    assert np.median(volumes) > 0.871  # The whole front has 0.877.


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_a_front_that_spans_decades_reaches_both_ends(key, dtype):
    def beam(x):
        return [x[0] * x[1], 1 / (x[0] * x[1] ** 3)]

    result = swa.run(key, swa.Problem(beam, np.full(2, 0.01, dtype), np.ones(2, dtype)))
    for fun in (np.array(result.fun), np.array(result.archive.fun)):
        np.testing.assert_allclose(fun[np.nanargmin(fun, axis=0)], [[1e-4, 1e8], [1, 1]], rtol=1e-3)


def branches(x, turn):
    """Each place on the front has its own well in x[1:], and the wells lie far apart."""
    wells = 0.8 * jnp.cos(turn + jnp.outer(jnp.arange(1, 6), jnp.array([1.0, 2.3, 3.7, 5.1])))
    squares = jnp.sum((x[None, 1:] - wells) ** 2, axis=1)
    own = jnp.min(squares + 8 * (x[0] - jnp.linspace(0.1, 0.9, 5)) ** 2)
    return jnp.stack([x[0] + own, 1 - x[0] + own])


def test_a_front_whose_parts_share_no_basin_keeps_every_branch(key):
    for seed in range(4):
        task = swa.Problem(branches, [0] + [-1] * 4, 1, (float(seed),))
        fun = swa.run(jax.random.key(seed), task, weights=40, max_evals=3_000).archive.fun
        knees = np.c_[np.linspace(0.1, 0.9, 5), np.linspace(0.9, 0.1, 5)]
        assert igd(knees, fun) < 0.01


def test_cusps_in_the_other_variables_do_not_hide_a_trade_in_one(key):
    def kursawe(x, shift):
        z = x - shift
        wells = -10 * jnp.exp(-0.2 * jnp.sqrt(z[:-1] ** 2 + z[1:] ** 2))
        return jnp.stack([wells.sum(), jnp.sum(jnp.abs(z) ** 0.8 + 5 * jnp.sin(z**3))])

    task = swa.Problem(kursawe, -5, 5, (np.array([0.3, -0.8, 0.5, 0.9, -0.2]),), shape=5)
    keys = jax.random.split(key, 5)
    ideals = [swa.run(each, task, weights=40, max_evals=3_000).fun.min(axis=0) for each in keys]
    # All five are 0 at one end. No ripple is below -3.9, so at the other all five are in one.
    assert np.all(np.median(ideals, axis=0) < [-39.9, -18])


@pytest.mark.slow
def test_a_narrow_funnel_in_fifty_variables_is_found_within_the_papers_budget():
    tasks = [swa.problems.get("MF3", 50, shift=True, seed=seed) for seed in range(10)]
    runs = [swa.run(jax.random.key(i), each, max_evals=3_000) for i, each in enumerate(tasks)]
    assert sum(igd(tasks[0].front(), each.archive.fun) <= 0.0038 for each in runs) >= 6
