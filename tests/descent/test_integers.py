import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from limited import square
from scipy.optimize import LinearConstraint, milp
from scipy.stats import ortho_group
from support import Spy

import swa_jax as swa

HALF = np.arange(8) < 4


def mixed(fun, lower=-6.5, upper=6.5):
    return swa.Problem(fun, lower, upper, shape=8, integer=HALF)


def test_only_whole_values_are_evaluated(key):
    spy = Spy(lambda x: square(x - 9) + jnp.sum(jnp.sin(3 * x)))
    result = swa.run(key, mixed(spy), max_evals=3_000, x0=np.full(8, 6.4))
    seen = spy.seen()
    assert len(seen) == result.num_evals and np.abs(seen[:, HALF]).max() == 6
    np.testing.assert_array_equal(seen[:, HALF] % 1, 0)
    np.testing.assert_array_equal(result.x, [6] * 4 + [6.5] * 4)


def test_a_turned_ellipsoid_is_not_solved_by_rounding_its_centre(key):
    rng = np.random.default_rng(2)
    root, centre = (
        np.logspace(0, 2, 8)[:, None] * ortho_group.rvs(8, random_state=rng),
        rng.uniform(-2, 2, 8),
    )
    reduced = np.linalg.inv(np.linalg.inv(root.T @ root)[:4, :4])
    z = np.array(list(itertools.product(range(-6, 7), repeat=4)))
    values = np.sum((z - centre[:4]) @ reduced * (z - centre[:4]), axis=1)
    assert np.any(z[values.argmin()] != centre[:4].round())
    result = swa.run(key, mixed(lambda x: square(root @ (x - centre))), max_evals=600)
    np.testing.assert_array_equal(result.x[:4], z[values.argmin()])
    assert result.fun == pytest.approx(values.min()) and result.stationarity < 1e-4


def test_an_index_with_no_slope_is_solved(key):
    price, size = np.random.default_rng(0).uniform(0, 1, (2, 4, 7))

    def catalogue(x):
        chosen = np.arange(4), x[:4].astype(int)
        return jnp.asarray(price)[chosen].sum() + square(x[4:] - jnp.asarray(size)[chosen])

    result = swa.run(key, mixed(catalogue, 0, 6), target=price.min(axis=1).sum() + 1e-9)
    np.testing.assert_array_equal(result.x[:4], price.argmin(axis=1))


def test_finite_differences_take_whole_steps(key):
    seen = []

    def fun(x):
        seen.append(x)
        return float(np.sum((x - 1.3) ** 2))

    found = swa.minimize(fun, [(-6, 6)] * 8, integrality=HALF, max_evals=1_000)
    np.testing.assert_array_equal(np.array(seen)[:, HALF] % 1, 0)
    np.testing.assert_allclose(found.x, [1] * 4 + [1.3] * 4, atol=1e-6)


@pytest.mark.slow
def test_a_knapsack_agrees_with_an_exact_solver(key):
    weights = np.random.default_rng(0).integers(10, 99, (3, 25))
    worth, room = weights.sum(axis=0), weights[:2].sum(axis=1) // 2
    best = milp(
        -worth, constraints=LinearConstraint(weights[:2], ub=room), integrality=1, bounds=(0, 1)
    )
    problem = swa.Problem(
        lambda x: -worth @ x, 0, 1, shape=25, integer=True, ineq=lambda x: weights[:2] @ x - room
    )
    assert swa.run(key, problem, target=best.fun + 1e-6).success


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"lower": [0, 0.2], "upper": [1, 0.8]}, r"no whole number from lower\[1\] = 0.2"),
        ({"upper": np.float32(1e8)}, "float32 holds every whole number only below 16777216"),
        ({"upper": 1e17}, "too large: float64"),
        ({"log": True}, "log and integer"),
        ({"integer": [0, 2]}, "True or False"),
    ],
)
def test_a_faulty_range_is_named(given, words):
    with pytest.raises((TypeError, ValueError), match=words):
        swa.Problem(square, **{"lower": 1, "upper": 5, "integer": True} | given)


def test_a_state_knows_its_integers(key):
    state = swa.init(key, mixed(square))
    with pytest.raises(ValueError, match="4 integer"):
        swa.step(state, swa.Problem(square, -6, 6, shape=8, integer=~HALF))


@pytest.mark.slow
def test_a_traced_range_with_no_whole_number_is_invalid(key):
    def status(upper):
        return swa.run(key, swa.Problem(square, 0.2, upper, integer=True), max_evals=99).status

    expected = [swa.Status.INVALID_BOUNDS, swa.Status.BUDGET_SPENT, swa.Status.INVALID_BOUNDS]
    np.testing.assert_array_equal(jax.vmap(status)(jnp.array([0.8, 3, 1e17])), expected)
