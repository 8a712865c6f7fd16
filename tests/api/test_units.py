"""The user's units change no fit, error bar or verdict."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swa_jax as swa
from swa_jax._linalg.elimination import echelon

T = np.linspace(0, 10, 40)
NOISE = np.random.default_rng(0).normal(size=40)
both_methods = pytest.mark.parametrize(
    "method", [swa.Streams(), swa.Adaptive()], ids=lambda m: type(m).__name__
)


def straight_line(size, unit):
    """Data of this size, and variables in this unit."""
    args = jnp.float32(size * (1 + 2 * T + 0.1 * NOISE)), jnp.float32(size / unit)

    def misses(p, data, scale):
        return scale * p[0] + scale * p[1] * T.astype("f4") - data

    return swa.Problem(misses, jnp.float32(-9 * unit), 9 * unit, args, shape=2, residuals=True)


@both_methods
@pytest.mark.parametrize("unit", [1, 1e-21])
def test_squares_that_underflow_are_no_success(key, method, unit):
    with pytest.warns(UserWarning, match="underflow"):
        result = swa.run(key, straight_line(1e-21, unit), method, max_evals=200)
    assert result.status == swa.Status.UNDERFLOW and not result.success
    assert np.isnan(result.covariance).all()


def test_small_data_that_can_be_squared_are_fitted(key):
    small, usual = (swa.run(key, straight_line(s, 1), max_evals=200) for s in (1e-15, 1))
    assert small.success
    np.testing.assert_allclose(small.x, usual.x, rtol=1e-3)
    np.testing.assert_allclose(small.covariance, usual.covariance, rtol=1e-2)


def test_a_variance_that_underflows_is_nan(key):
    result = swa.run(key, straight_line(1, 1e-21), max_evals=200)
    np.testing.assert_allclose(result.x, [1e-21, 2e-21], rtol=0.1)
    assert result.success and np.isnan(result.covariance).all()


def test_a_perfect_fit_is_no_underflow(key):
    problem = swa.Problem(
        lambda x: jnp.append(x, 2 * x), jnp.float32(-1), 2, shape=2, residuals=True
    )
    assert swa.run(key, problem, max_evals=200).success


@both_methods
def test_equalities_between_variables_of_very_different_size_narrow_the_errors(key, method):
    t, truth = np.linspace(0, 100, 40), np.array([1, 2e-2, -3e-4, 4e-6])
    powers = np.vander(t, 4, increasing=True)
    data = powers @ truth + 0.05 * NOISE
    problem = swa.Problem(
        lambda p: powers.astype("f4") @ p - data.astype("f4"),
        jnp.float32(truth - 3 * np.abs(truth)),
        truth.astype("f4") + 4 * np.abs(truth).astype("f4"),
        eq=lambda p: p[0] + p[2:] - (truth[0] + truth[2:]).astype("f4"),
        residuals=True,
    )
    result = swa.run(key, problem, method, max_evals=500)
    free = np.array([[1, 0, -1, -1], [0, 1, 0, 0]]).T
    inverse = np.linalg.inv((powers @ free).T @ (powers @ free))
    errors = np.sqrt(np.diag(free @ inverse @ free.T) * result.fun / 38)
    np.testing.assert_allclose(np.sqrt(np.diag(result.covariance)), errors, rtol=1e-2)
    assert result.success and result.fun < 1.05 * np.sum((0.05 * NOISE) ** 2)


@pytest.mark.parametrize("seed", range(20))
def test_the_null_space_does_not_depend_on_units(seed):
    rng = np.random.default_rng(seed)
    rank = rng.integers(1, 4)
    rows = rng.integers(-3, 4, (4, rank)) @ rng.integers(-3, 4, (rank, 5))
    scaled = 10 ** rng.uniform(-6, 6, (4, 1)) * rows * 10 ** rng.uniform(-6, 6, 5)
    basis, used = jax.jit(echelon)(jnp.float32(scaled), 1e-5).null_space()
    assert used.sum() == 5 - np.linalg.matrix_rank(rows)
    assert np.all(np.abs(scaled @ basis) <= 1e-4 * np.abs(scaled) @ np.abs(basis))


def layers(limit, objectives=1):
    def fun(x, limit):
        return jnp.stack([-x.sum(), x[0]][:objectives]) * 1e7

    def limits(x, limit):
        return [x.sum() - limit, 1e9 * x[0] - 350]

    return swa.Problem(fun, jnp.float32(1e-7), 4e-7, (jnp.float32(limit),), shape=6, ineq=limits)


@both_methods
def test_the_default_tolerance_is_a_share_of_a_small_range(key, method):
    impossible, possible = (swa.run(key, layers(a), method, max_evals=500) for a in (3e-7, 9e-7))
    assert impossible.status == swa.Status.INFEASIBLE and not impossible.success
    assert impossible.violation == pytest.approx(3e-7, rel=1e-3)
    assert possible.success and possible.fun == pytest.approx(-9, rel=1e-4)
    given = swa.run(key, layers(3e-7), method, max_evals=500, tolerance=1e-4)
    assert given.success


@pytest.mark.slow
def test_that_holds_for_a_front_too(key):
    result = swa.run(key, layers(3e-7, 2), weights=4, max_evals=1_000)
    assert result.status == swa.Status.INFEASIBLE and not result.archive.valid.any()


def test_a_small_range_far_from_0_is_met_to_its_rounding(key):
    problem = swa.Problem(
        lambda x: x[0] - x[1] ** 2, jnp.float32(7), 7.001, shape=2, eq=lambda x: x @ x - 98.0123
    )
    assert swa.run(key, problem, max_evals=300).success


def test_fewer_minima_than_were_asked_for_miss_the_target(key):
    def himmelblau(x):
        return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2

    problem = swa.Problem(himmelblau, -6, 6, shape=2)
    result = swa.run(key, problem, minima=6, target=1e-6, max_evals=2_000)
    assert np.sum(result.archive.fun <= 1e-6) == 4
    assert result.status == swa.Status.BUDGET_SPENT and not result.success


@pytest.mark.parametrize("damping", [None, 0.0])
def test_such_equalities_both_count_in_a_derivative(key, damping):
    def solve(levels):
        sizes = jnp.float32([1, 1, 1e-4, 1e-6])
        problem = swa.Problem(
            lambda p: jnp.sum((p / sizes - 1) ** 2),
            -3 * sizes,
            4 * sizes,
            eq=lambda p: p[0] + p[2:] - levels,
        )
        return swa.run(key, problem, max_evals=200, damping=damping).x

    found = jax.jit(jax.jacfwd(solve))(jnp.float32([1.0001, 1.000001]))
    np.testing.assert_allclose(found, [[0, 1], [0, 0], [1, -1], [0, 0]], atol=1e-2)
