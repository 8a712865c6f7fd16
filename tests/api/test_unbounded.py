"""Infinite bounds."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import METHODS, Spy, is_adaptive, slow_if

import swa_jax as swa

INF = np.inf
both_methods = pytest.mark.parametrize("method", [swa.Streams(), swa.Adaptive()], ids=["S", "A"])


def posed(fun, lower=-INF, upper=INF, *args, **more):
    return swa.Problem(fun, lower, upper, args, shape=2, **more)


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


@both_methods
@pytest.mark.parametrize(
    ("lower", "upper", "centre", "least"),
    [
        (-INF, INF, [300, -2e6], [300, -2e6]),
        (1e3, INF, [0, 5e3], [1e3, 5e3]),
        ([-INF, -1], [-7, 1], [2, 0.5], [-7, 0.5]),
    ],
)
def test_a_minimum_is_found_far_from_the_start(key, method, lower, upper, centre, least):
    spy = Spy(bowl)
    result = swa.run(key, posed(spy, lower, upper, np.float64(centre)), method, max_evals=500)
    np.testing.assert_allclose(result.x, least, rtol=1e-6)
    assert result.success and result.status == swa.Status.BUDGET_SPENT
    seen = spy.seen()
    assert np.isfinite(seen).all() and np.all((seen >= lower) & (seen <= upper))


FALLING = {
    "line": lambda x: x[0] + x[1] ** 2,
    "dome": lambda x: x[1] ** 2 - x[0] ** 2,
    "exponential": lambda x: x[1] ** 2 - jnp.exp(x[0]),
}


@both_methods
@pytest.mark.parametrize("name", FALLING)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@slow_if(lambda method, name, dtype: dtype == "float32" and is_adaptive(method))
def test_an_objective_that_falls_without_end_is_no_success(key, method, name, dtype):
    problem = posed(FALLING[name], np.array(-INF, dtype))
    result = swa.run(key, problem, method, max_evals=2_000 if is_adaptive(method) else 400)
    assert result.status == swa.Status.UNBOUNDED and not result.success
    assert np.isfinite([*result.x, result.fun, result.stationarity]).all()
    assert "without end" in result.message


@both_methods
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: (x[0] - 3) ** 2,
        lambda x: 1e80 * (jnp.sum((x - 3) ** 2) - 1),
        lambda x: -jnp.exp(-jnp.sum((x - 1) ** 2)),
    ],
    ids=["ignored", "deep", "flat"],
)
def test_an_objective_with_a_floor_is_not_taken_for_unbounded(key, method, fun):
    result = swa.run(key, posed(fun), method, max_evals=500)
    assert result.success and result.status == swa.Status.BUDGET_SPENT


def test_a_target_that_is_reached_is_a_success_even_without_a_floor(key):
    result = swa.run(key, posed(FALLING["line"]), max_evals=400, target=-1e3)
    assert result.success and result.status == swa.Status.TARGET_REACHED


def test_a_constraint_can_be_the_floor_or_can_lead_away(key):
    def status(weight):
        problem = posed(lambda x, w: x[0], -INF, INF, weight, ineq=lambda x, w: w * x[0] ** 2 - 1)
        return swa.run(key, problem, max_evals=400).status

    assert status(1.0) == swa.Status.BUDGET_SPENT and status(0.0) == swa.Status.UNBOUNDED


def test_logarithms_and_integers_may_be_unbounded(key):
    def misfit(x):
        return jnp.log(x[0] / 3e9) ** 2 + (x[1] + 41.3) ** 2

    problem = posed(misfit, [1e-3, -INF], INF, log=[True, False], integer=[False, True])
    np.testing.assert_allclose(swa.run(key, problem, max_evals=300).x, [3e9, -41], rtol=1e-6)


def test_traced_bounds_may_be_infinite_and_the_result_has_derivatives(key):
    def solved(centre, lower):
        return swa.run(key, posed(bowl, lower, INF, centre), max_evals=200).x

    given = jnp.array([40.0, -3]), jnp.array([-INF, 1])
    by_centre, by_lower = jax.jit(jax.jacrev(solved, (0, 1)))(*given)
    np.testing.assert_allclose([by_centre, by_lower], [np.diag([1, 0]), np.diag([0, 1])], atol=1e-9)


def test_a_sweep_may_leave_some_runs_unbounded(key):
    keys, problem = jax.random.split(key, 2), posed(FALLING["line"], -1, 1)
    found = swa.sweep(keys, problem, lower=[-5, -INF], max_evals=400, progress=False)
    assert found.status.tolist() == [swa.Status.BUDGET_SPENT, swa.Status.UNBOUNDED]
    assert found.x[0, 0] == -5


@pytest.mark.parametrize("method", METHODS[1:], ids=lambda m: type(m).__name__)
def test_the_papers_methods_refuse_them_by_name(key, method):
    with pytest.raises(ValueError, match=f"{type(method).__name__} takes no infinite bounds"):
        swa.run(key, posed(FALLING["line"]), method)


@pytest.mark.parametrize("shift", [300, -300, 1_000])
def test_scipy_needs_no_bounds(shift):
    """Differences whose steps grew with x would be too biased to get so close."""
    options = {"max_evals": 5_000, "target": 1e-9}
    found = optimize.minimize(
        lambda x: optimize.rosen(x - shift), np.zeros(2), method=swa.scipy_method, options=options
    )
    assert found.success and np.allclose(found.x, shift + 1, rtol=0, atol=1e-3)


def test_a_long_opening_is_followed_by_a_search_near_its_end(key):
    """It may end in a local minimum, and points of size 1e50 would be of no use there."""
    spy, starts = Spy(bowl), np.random.default_rng(0).normal(size=(300, 2))
    swa.run(key, posed(spy, -INF, INF, np.ones(2)), swa.Adaptive(), x0=starts, max_evals=500)
    samples = spy.seen()[len(starts) :][:24]  # The streams, which sometimes start far out, follow.
    assert len(samples) == 24 and np.abs(samples).max() < 1e6


def test_overflow_far_out_is_a_failed_evaluation_and_no_error():
    def steep(x):
        return math.exp(x[0]) - 2 * x[0] + np.cosh(x[1] - 1)

    with warnings.catch_warnings(action="error"):
        found = swa.minimize(steep, [(0, None), (None, None)], max_evals=3_000)
    assert found.success and np.allclose(found.x, [math.log(2), 1], atol=1e-4)
    with pytest.raises(OverflowError):
        swa.minimize(steep, None, [1e3, 0])
    with pytest.raises(ValueError, match="For no bounds, give an x0"):
        swa.minimize(steep, None)
