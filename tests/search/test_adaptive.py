"""One objective."""

from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import problem, solve

import swa_jax as swa
from swa_jax._core.points import Box, Point
from swa_jax._descent import bisection


def general(x, centre, rotation, units, gain, kind):
    z = rotation @ (x / units - centre)
    rastrigin = jnp.sum(z**2 + 3 * (1 - jnp.cos(2 * jnp.pi * z)))
    valley = jnp.sum(100 * (z[1:] - 2 * z[:-1] - z[:-1] ** 2) ** 2 + z[:-1] ** 2)
    steps = jnp.sum(jnp.round(z * jnp.arange(1, 7)) ** 2)
    y = z * jnp.geomspace(1, 30, 6)
    skew = jnp.sum(y**2 + 3 * (1 - jnp.cos(2 * jnp.pi * y)))
    cusps = jnp.sum((jnp.abs(x / units - centre) + 1e-300) ** 0.7)
    return gain * jnp.stack([rastrigin, valley, steps, z @ z, skew, cusps])[kind]


def solve_general(seed, kind, units=1.0, gain=1.0, target=1e-9, max_evals=4_000):
    rng = np.random.default_rng(seed)
    centre, rotation = rng.uniform(-4, 4, 6), np.linalg.qr(rng.normal(size=(6, 6)))[0]
    units = units * np.ones(6)
    task = swa.Problem(general, -5 * units, 5 * units, (centre, rotation, units, gain, kind))
    result = swa.run(jax.random.key(seed), task, target=gain * target, max_evals=max_evals)
    return result, result.x / units - centre


@pytest.mark.parametrize(
    ("kind", "evals"),
    [(0, 600), (1, 250), (2, 3_000), (3, 9), (4, 1_500), (5, 800)],
    ids=["ripples", "valley", "steps", "sphere", "skew ripples", "cusps"],
)
def test_each_kind_of_landscape_is_solved_within_its_usual_count(kind, evals):
    # Counts move with a processor's rounding, and a median of fewer seeds would move with them.
    results = [solve_general(seed, kind)[0] for seed in range(27)]
    assert sum(result.success for result in results) >= 24
    assert np.median([result.num_evals for result in results]) <= evals


@pytest.mark.parametrize("gain", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize("units", [1.0, np.logspace(-19, 29, 6)], ids=["plain", "wild"])
def test_scale_does_not_matter(gain, units):
    result, error = solve_general(0, 0, units, gain)
    assert result.num_evals < (1_000 if np.ndim(units) else 500)  # Wide boxes begin in a window.
    np.testing.assert_allclose(error, 0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("gain", [1e-25, 1e30])
def test_scale_does_not_matter_in_float32(key, gain):
    result, centre = solve_scaled(key, np.float32(gain)), problem().args[0]
    np.testing.assert_allclose(result.x, centre, atol=1e-3)


@jax.jit
def solve_scaled(key, gain):
    task = problem(ripple=3.0, dtype="float32")
    scaled = swa.Problem(lambda x: gain * task.fun(x, *task.args), task.lower, task.upper)
    return swa.run(key, scaled, swa.Adaptive(num_streams=3), max_evals=1_500)


def decays(x, data):
    curve = x[:3] @ jnp.exp(-x[3:, None] * jnp.linspace(0, 30, 50)[None])
    return jnp.sum((curve - data) ** 2)


def test_a_fit_is_solved_in_a_box_where_most_values_are_huge():
    data = np.array([2, 4, 1]) @ np.exp(-np.outer([0.3, 1.4, 4], np.linspace(0, 30, 50)))
    task = swa.Problem(decays, -10, 10, (data,), shape=6)
    runs = [swa.run(jax.random.key(s), task, target=1e-8, max_evals=4_000) for s in range(12)]
    assert all(each.success for each in runs)
    assert np.median([each.num_evals for each in runs]) < 600


def test_a_bisection_that_keeps_gaining_still_ends_but_has_not_converged():
    box, now = Box(jnp.zeros(1), jnp.ones(1)), bisection.Bisection.at(jnp.full(1, 0.5))
    now = now._replace(age=jnp.int32(bisection.LONGEST - 1))
    for fun, ends in (-1.0, False), (-2.0, True):
        point = Point(now.x, jnp.asarray(fun), jnp.ones(1))
        now = now.advanced(point, jnp.asarray(False), Mock(best=point, price=1), box)
        assert now.has_ended == ends and not now.has_converged


def test_the_archive_holds_the_best_distinct_minima(key):
    # The six minima next to the global one lie almost 1 away along each axis.
    task = problem(ripple=3.0)
    kept = solve(key, task, swa.Adaptive(), 40_000).archive
    offsets = np.round(kept.x[:7] - task.args[0][None])
    assert np.all(np.diff(kept.fun[kept.valid]) >= 0)
    assert np.abs(offsets).sum(axis=1).tolist() == [0] + [1] * 6
    assert len(np.unique(offsets, axis=0)) == 7


@pytest.mark.slow
def test_ripples_in_many_variables_take_the_papers_budget(key):
    task = swa.problems.get("SF3", 100, shift=True)
    values = [swa.run(each, task, max_evals=2_000).fun for each in jax.random.split(key, 9)]
    assert np.sum(np.array(values) < 1e-8) >= 7


def test_memory_is_linear_at_large_n(key):
    def numbers(n):
        state = jax.eval_shape(swa.init, key, swa.problems.get("SF1", n))
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    assert numbers(100_000) < 10 * numbers(10_000) < 300 * 100_000


def test_a_short_run_fits_a_bowl_to_its_minima():
    def funnel(x, centre):
        cone = 1 - jnp.exp(-0.2 * (jnp.sqrt(jnp.mean((x - centre) ** 2) + 0.01) - 0.1))
        return 20 * cone + jnp.e - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * (x - centre))))

    def solved(seed):
        task = swa.Problem(
            funnel, -10, 10, (np.random.default_rng(seed).uniform(-7, 7, 4),), shape=4
        )
        return swa.run(jax.random.key(seed), task, swa.Adaptive(), max_evals=400, target=1e-3)

    assert sum(solved(seed).success for seed in range(10)) >= 8
