"""`minima=`. All but the slow tests share one size, and so one compiled solver."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from support import problem, slow_if, values_at

import swa_jax as swa
from swa_jax._driver.stored import Stored

CENTRE = np.array([0.3, -0.4, 0.6])
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
CORNERS = np.array(list(itertools.product([-1, 1], repeat=3)))
BOTTOMS = CORNERS @ TURN + CENTRE


def landscape(x, kind):
    z = jnp.asarray(TURN, x.dtype) @ (x - jnp.asarray(CENTRE, x.dtype))
    wells = jnp.sum(jnp.arange(1, 4) * (z**2 - 1) ** 2)
    ring = (z[0] ** 2 + z[1] ** 2 - 4) ** 2 + z[2] ** 2
    return jnp.stack([wells, ring, z @ z])[kind]


WELLS, RING, BOWL = (swa.Problem(landscape, -3, 3, (kind,), shape=3) for kind in range(3))


def solve(key, task, **options):
    return swa.run(key, task, **{"minima": 8, "max_evals": 3_000} | options)


def assert_all_wells(result, atol=1e-6):
    assert result.archive.valid.all()
    assert cdist(BOTTOMS, result.archive.x).min(axis=1).max() < atol


def test_every_equal_minimum_is_found_and_polished(key):
    result = solve(key, WELLS)
    assert_all_wells(result)
    np.testing.assert_array_equal(result.archive.x[0], result.x)
    np.testing.assert_allclose(values_at(WELLS, result.archive.x), result.archive.fun, atol=1e-20)


def test_the_descents_get_most_of_the_budget_since_only_they_add_minima(key, monkeypatch):
    review, steps = Stored.review, []

    def counting(self, buffers):
        log = self.layout.unpack(list(map(np.array, buffers))).state._search.log
        steps.append(log.stepped.sum())
        return review(self, buffers)

    monkeypatch.setattr(Stored, "review", counting)
    result = swa.run(key, WELLS, minima=8, max_evals=3_000)
    assert result.num_evals > sum(steps) > 0.65 * result.num_evals


def test_unequal_minima_come_best_first_and_polished(key):
    task = problem(ripple=3.0)
    kept = solve(key, task, max_evals=6_000).archive
    offsets = np.round(kept.x - task.args[0][None])
    assert np.abs(offsets).sum(axis=1).tolist() == [0] + [1] * 6 + [2]
    assert np.all(np.diff(kept.fun) >= 0)
    slopes = jax.vmap(jax.grad(lambda x: task.fun(x, *task.args)))(kept.x)
    assert np.abs(slopes).max() < 1e-4


def test_a_target_is_reached_when_all_of_them_reach_it(key):
    result = solve(key, WELLS, target=1e-8)
    assert result.status == swa.Status.TARGET_REACHED and result.num_evals < 2_000
    assert_all_wells(result, 1e-3)


def test_spare_slots_stay_empty(key):
    result = solve(key, BOWL, target=1e-8)
    assert result.fun <= 1e-8 and result.archive.valid.tolist() == [True] + [False] * 7
    assert not result.success  # Seven of the minima that were asked for have missed the target.


def test_a_flat_valley_fills_the_archive_with_spread_points_and_ends(key):
    result = solve(key, RING, max_evals=100_000, patience=1_500)
    assert result.status == swa.Status.STALLED and result.num_evals < 6_000
    assert result.archive.fun.max() < 1e-12
    assert pdist(result.archive.x).min() > 0.7  # Evenly spaced, they would be 1.53 apart.


def test_a_saved_search_goes_on(key, tmp_path):
    state = swa.init(key, WELLS, minima=8, max_evals=3_000)
    for _ in range(3):
        state = swa.step(state, WELLS)
    swa.save(tmp_path / "state.npz", state)
    state = swa.load(tmp_path / "state.npz")
    while not state.done:
        state = swa.step(state, WELLS)
    assert_all_wells(swa.finish(state, WELLS))


@pytest.mark.parametrize("minima", [0, -1, 2.5, True, "all"])
def test_it_must_be_a_positive_integer(key, minima):
    with pytest.raises((TypeError, ValueError), match="minima"):
        solve(key, WELLS, minima=minima)


def test_it_is_refused_where_it_cannot_apply(key):
    with pytest.raises(ValueError, match="minima applies to one objective"):
        solve(key, problem(2))
    with pytest.raises(ValueError, match="Classic takes no minima"):
        swa.run(key, WELLS, swa.Classic(), minima=8)
    with pytest.raises((TypeError, ValueError), match="cannot be traced"):
        jax.jit(lambda minima: solve(key, WELLS, minima=minima))(8)
    with pytest.raises((MemoryError, ValueError), match="fewer minima"):
        solve(key, swa.problems.get("SF1", 10_000), minima=10**9)


@pytest.mark.slow
def test_a_sweep_in_float32_finds_them_too(key):
    task = swa.Problem(landscape, np.float32(-3), np.float32(3), (0,), shape=3)
    results = swa.sweep(jax.random.split(key, 2), task, minima=8, max_evals=3_000, progress=False)
    assert results.archive.x.dtype == np.float32
    for x in results.archive.x:
        assert cdist(BOTTOMS, x).min(axis=1).max() < 1e-3


@pytest.mark.slow
def test_under_a_constraint_they_are_feasible(key):
    def inside(x, _):
        return jnp.sum((x - CENTRE) ** 2) - 2

    kept = solve(key, swa.Problem(landscape, -3, 3, (0,), shape=3, ineq=inside)).archive
    z = (np.array(kept.x) - CENTRE) @ TURN.T
    assert len(np.unique(np.sign(z), axis=0)) == 8
    np.testing.assert_allclose(z**2, np.tile(np.array([5, 8, 9]) / 11, (8, 1)), atol=1e-5)


def flat(x, kind):
    bowl, saddle = jnp.sum((x - 1) ** 2), x[0] ** 2 - x[1] ** 2
    himmelblau = (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2
    twins = ((x[0] - 500) * (x[0] - 504)) ** 2 + (x[1] - 1) ** 2
    ripples = 20 + jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x))
    return jnp.stack([bowl, saddle, himmelblau, twins, ripples, bowl**2 + 1])[kind]


HIMMELBLAU = [[3, 2], [-2.805118, 3.131313], [-3.77931, -3.283186], [3.584428, -1.848127]]
AROUND = 0.99495864 * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
LISTS = {
    "a bowl with no bounds": (0, -np.inf, np.inf, {}, [[1, 1]]),
    "a saddle": (1, -1, 1, {}, [[0, 1], [0, -1]]),
    "a start that leads to a saddle": (1, -1, 1, {"x0": [0.5, 0]}, [[0, 1], [0, -1]]),
    "a wide box": (2, -1e4, 1e4, {}, HIMMELBLAU),
    "integers": (3, 0, 5_000, {}, [[500, 1], [504, 1]]),
    "fine ripples": (4, -700, 900, {}, AROUND),
    "a flat bottom": (5, -50, 50, {}, [[1, 1]]),
}


@pytest.mark.parametrize("name", LISTS)
@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
@slow_if(lambda name, dtype: name in ("integers", "a bowl with no bounds"))
def test_it_lists_each_minimum_once_and_nothing_else(name, dtype):
    kind, lower, upper, options, expected = LISTS[name]
    box, whole = np.array([[lower] * 2, [upper] * 2], dtype), [name == "integers", False]
    task = swa.Problem(flat, *box, (kind,), integer=whole)
    for seed in range(3):
        kept = swa.run(jax.random.key(seed), task, minima=5, **options).archive
        found = np.array(kept.x)[np.array(kept.valid)]
        assert len(found) == len(expected) and cdist(expected, found).min(axis=1).max() < 0.03


def test_a_descent_that_was_cut_short_is_not_listed(key):
    assert not solve(key, RING, max_evals=4).archive.valid.any()
