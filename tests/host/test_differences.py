"""Finite differences clear the noise of the values, and what rests on their digits is checked."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares, rosen

import swa_jax as swa

T, U, D = np.linspace(0, 10, 40), np.linspace(-2, 2, 21), np.linspace(-64, -62, 400)
TRUTH, BOX = [2.5, 0.8, 0.4], [(0.1, 10), (0.01, 5), (-5, 5)]


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2]


def line(p):
    return p[1] * p[2] / ((D - p[0]) ** 2 + p[2] ** 2)


Y = decay(TRUTH) + 0.02 * np.random.default_rng(0).normal(size=40)
Z = line([-62.87, 6e7, 0.02]) + 2e7 * np.random.default_rng(0).normal(size=400)


def reference(exact, truth):
    """The fit with exact Jacobians, and its errors."""
    fit = least_squares(exact, truth, jac="cs", x_scale="jac", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    sizes = np.linalg.norm(fit.jac, axis=0)
    inverse = np.linalg.inv((fit.jac / sizes).T @ (fit.jac / sizes))
    return fit.x, np.sqrt(np.diag(inverse) * 2 * fit.cost / (len(fit.fun) - len(truth))) / sizes


def parabola(p):
    return p[0] + p[1] * U**2 - 3 - 0.02 * np.sin(2 * U)


def in_other_units(p):
    return decay(p * [1e-9, 1e6, 1]) - Y


DECAY = lambda p: decay(p) - Y, TRUTH, BOX
FITS = {
    "a best value of 0": (parabola, parabola, [3.0, 0.0], [(-10, 10)] * 2),
    "a model cast to float32": (lambda p: decay(p).astype("f4") - Y, *DECAY),
    "variables cast to float32": (lambda p: decay(p.astype("f4")) - Y, *DECAY),
    "a model printed to four decimals": (lambda p: decay(p).round(4) - Y, *DECAY),
    "a large baseline": (lambda p: (decay(p) + 1e9) - (Y + 1e9), *DECAY),
    "other units": (
        in_other_units,
        in_other_units,
        [2.5e9, 8e-7, 0.4],
        [(-1e10, 1e10), (0, 1e-3), (-5, 5)],
    ),
    "an amplitude that fills a wide range": (
        *[lambda p: line(p) - Z] * 2,
        [-62.87, 6e7, 0.02],
        [(-64, -62), (0, 1e9), (1e-3, 1)],
    ),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("rng", range(3))
def test_a_fit_and_its_errors_are_those_of_exact_jacobians(name, rng):
    fun, exact, truth, bounds = FITS[name]
    (best, errors), calls = reference(exact, truth), []
    found = swa.minimize(
        lambda p: calls.append(p) or fun(p), bounds, residuals=True, rng=rng, max_evals=3_000
    )
    assert found.success and np.all(np.abs(found.x - best) < 0.3 * errors)
    np.testing.assert_allclose(np.sqrt(np.diag(found.covariance)), errors, rtol=0.02)
    assert found.nfev == len(calls) <= 3_000
    assert np.all((np.min(bounds, axis=1) <= calls) & (calls <= np.max(bounds, axis=1)))


@pytest.mark.parametrize("jac", [None, lambda x: np.array([-1.0, -2.0])], ids=["none", "jac"])
@pytest.mark.parametrize("rng", range(3))
def test_a_constraint_may_be_computed_in_float32(jac, rng):
    disc = {"type": "ineq", "fun": lambda x: 1 - np.sum(x.astype("f4") ** 2)}
    options = {"jac": jac, "constraints": disc, "rng": rng, "max_evals": 1_000}
    found = swa.minimize(lambda x: -x[0] - 2 * x[1], [(-3, 3)] * 2, **options)
    assert found.success and found.fun == pytest.approx(-(5**0.5), abs=2e-6)


@pytest.mark.parametrize(
    "blurred",
    [lambda f: 1e9 + f, lambda f: float(np.float32(1 + f)), lambda f: round(f, 6)],
    ids=["a large constant", "float32", "six decimals"],
)
def test_an_objective_may_hide_its_digits(blurred):
    found = swa.minimize(lambda x: blurred(rosen(x)), [(-3, 3)] * 3, max_evals=3_000)
    assert rosen(found.x) < 3e-4


def test_a_start_at_0_has_a_slope():
    found = swa.minimize(lambda x: np.sum((x - 1) ** 2), [(-3, 3)] * 3, [1e-20] * 3, max_evals=40)
    assert found.fun < 1e-6


def drive(problem, answer, key=0, between=lambda state: state, **options):
    state, count = swa.init(jax.random.key(key), problem, **options), 0
    while not state.done:
        x = swa.ask(state, problem)
        state, count = between(swa.tell(state, problem, fun=answer(x), x=x)), count + len(x)
    result = swa.finish(state, problem)
    assert result.num_evals == state.num_evals == count <= options["max_evals"]
    return result


def external_fit(dtype="float32", **flags):
    lower, upper = np.transpose(BOX).astype(dtype)
    return swa.Problem(swa.External(gradients=False), lower, upper, residuals=True, **flags)


def misses(x):
    return np.stack([decay(p) - Y for p in x]).astype(x.dtype)


@pytest.mark.parametrize("log", [False, [True, True, False]], ids=["plain", "log"])
@pytest.mark.parametrize("key", range(3))
def test_an_external_fit_in_float32_has_its_errors(log, key):
    with jax.enable_x64(False):
        result = drive(external_fit(log=log), misses, key, max_evals=600)
    best, errors = reference(*DECAY[:2])
    assert np.all(np.abs(result.x - best) < 0.3 * errors)
    np.testing.assert_allclose(np.sqrt(np.diag(result.covariance)), errors, rtol=0.02)


@pytest.mark.parametrize("key", range(3))
def test_external_multipliers_in_float32_with_a_logarithm_and_an_integer(key):
    def answer(x):
        value = 50 + 4 / x[:, 0] + (x[:, 1] - 1) ** 2 + (x[:, 2] - 2.2) ** 2
        return swa.Outcome(value, ineq=np.stack([x[:, 0] - 2, x[:, 1] + x[:, 2] - 2], axis=1))

    with jax.enable_x64(False):
        flags = {"log": [True, False, False], "integer": [False, False, True]}
        problem = swa.Problem(swa.External(ineq=2, gradients=False), [0.01, -5, 0], 9, **flags)
        result = drive(problem, answer, key, max_evals=1_500)
    np.testing.assert_allclose(result.x, [2, 0, 2], atol=1e-3)
    np.testing.assert_allclose(result.multipliers.ineq, [1, 2], rtol=0.02)


def test_errors_that_two_step_sizes_do_not_confirm_are_nan():
    noise = np.random.default_rng(0)
    result = drive(
        external_fit(float),
        lambda x: misses(x) + 0.02 * noise.normal(size=(len(x), 40)),
        max_evals=300,
    )
    assert np.isnan(result.covariance).all()


def test_errors_are_nan_until_they_are_checked_and_the_check_survives_a_save(tmp_path):
    def between(state):
        seen.append(bool(np.isnan(swa.finish(state, problem).covariance).all()))
        swa.save(tmp_path / "state.npz", state)
        return swa.load(tmp_path / "state.npz")

    problem, seen = external_fit(float), []
    straight = drive(problem, misses, max_evals=90)
    np.testing.assert_array_equal(
        drive(problem, misses, between=between, max_evals=90).covariance, straight.covariance
    )
    assert all(seen[:-1]) and not seen[-1]


def test_what_the_data_leave_open_is_still_infinite():
    def redundant(p):
        return decay([p[0] * p[3], p[1], p[2]]) - Y + 0 * p[4]

    found = swa.minimize(redundant, [*BOX, (0.5, 2), (0, 1)], residuals=True, max_evals=1_000)
    errors, expected = np.sqrt(np.diag(found.covariance)), reference(*DECAY[:2])[1]
    assert np.isinf(errors[[0, 3, 4]]).all()
    np.testing.assert_allclose(errors[1:3], expected[1:], rtol=0.05)


def test_exact_gradients_pay_nothing_for_any_of_this():
    def fun(x):
        calls.append(x)
        return np.sum((x - 1) ** 2), 2 * (x - 1)

    calls, problem = [], swa.Problem(lambda x: jnp.sum((x - 1) ** 2), -3, 3, shape=3)
    found = swa.minimize(fun, [(-3, 3)] * 3, [0.0] * 3, jac=True, target=1e-12)
    own = swa.run(jax.random.key(0), problem, x0=jnp.zeros(3), target=1e-12)
    assert found.nfev == len(calls) == own.num_evals
