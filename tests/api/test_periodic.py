"""Variables whose two bounds are one point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Spy

import swa_jax as swa

PI = np.pi
both_methods = pytest.mark.parametrize("method", [swa.Streams(), swa.Adaptive()], ids=["S", "A"])


def well(x, phase, folds=1):
    return 1 - jnp.cos(folds * (x[0] - phase)) + (x[1] - 0.5) ** 2


def posed(fun, *args, **more):
    return swa.Problem(fun, [-PI, -1], [PI, 1], args, periodic=[True, False], **more)


@both_methods
@pytest.mark.parametrize("start", [3.1, 3.1 + 4 * PI])
def test_a_descent_crosses_the_seam_and_fun_sees_only_the_box(key, method, start):
    spy = Spy(well)
    result = swa.run(key, posed(spy, -3.1), method, x0=[start, 0.5], target=1e-12, max_evals=500)
    assert result.success and result.num_evals < 15
    np.testing.assert_allclose(result.x, [-3.1, 0.5], atol=1e-5)
    assert np.all(np.abs(spy.seen()[:, 0]) <= PI)


@both_methods
def test_a_minimum_at_the_seam_is_one_minimum(key, method):
    archive = swa.run(key, posed(well, PI, 3.0), method, max_evals=500).archive
    assert np.sum(archive.fun < 1e-3) == 3


def test_all_the_minima_count_the_seam_once(key):
    archive = swa.run(key, posed(well, PI, 3.0), minima=6, max_evals=1_500).archive
    assert archive.valid.sum() == 3 and np.all(archive.fun[:3] < 1e-12)


@pytest.mark.parametrize("damping", [None, pytest.param(1e-9, marks=pytest.mark.slow)])
def test_the_derivative_at_the_seam_is_not_that_of_a_bound(key, damping):
    def angle(phase):
        given = {"x0": jnp.array([PI, 0.5]), "max_evals": 60, "damping": damping}
        return swa.run(key, posed(well, phase), **given).x[0]

    found, slope = jax.jit(jax.value_and_grad(angle))(PI)
    assert abs(found) == pytest.approx(PI) and slope == pytest.approx(1)


def test_a_fitted_phase_at_the_seam_has_an_error_and_an_interval_across_it(key):
    times = np.linspace(0, 2 * PI, 24, endpoint=False)
    data = 0.5 * np.cos(times + PI) + 0.05 * np.cos(5 * times)
    problem = posed(lambda x: jnp.exp(x[1]) * jnp.cos(times + x[0]) - data, residuals=True)
    fit = swa.run(key, problem, x0=[PI, np.log(0.5)], max_evals=60)
    error = 0.05 / 0.5 / np.sqrt(22)
    assert abs(fit.x[0]) == pytest.approx(PI) and fit.x_error[0] == pytest.approx(error)
    found = swa.profile(key, problem, fit)
    ends = np.array([found.lower[0], found.upper[0]])
    np.testing.assert_allclose(ends - fit.x[0], [-2.074 * error, 2.074 * error], rtol=0.01)


def test_constraints_and_integers_cross_the_seam_too(key):
    def misfit(x):
        return -jnp.cos(x[0] + 3) - jnp.cos(2 * PI * (x[1] - 1) / 12)

    problem = swa.Problem(
        misfit,
        [-PI, 0],
        [PI, 12],
        periodic=True,
        integer=[False, True],
        ineq=lambda x: jnp.sin(x[0] + 3.1),
    )
    result = swa.run(key, problem, x0=[2.9, 11], target=-1 - np.cos(0.1) + 1e-9, max_evals=30)
    assert result.success
    np.testing.assert_allclose(result.x, [-3.1, 1], atol=1e-6)


@pytest.mark.slow
def test_a_front_may_span_the_seam(key):
    def two(x):
        return [well(x, 2.8), well(x, -2.8)]

    front = swa.run(key, posed(two), weights=8, max_evals=1_500)
    angles = np.asarray(front.x[:, 0])
    assert np.all((np.abs(angles) > 2.79) & (np.abs(angles) <= PI)) and np.ptp(angles) > 6


def test_minimize_takes_them():
    def plain(x):
        return 1 - np.cos(x[0] + 3.1) + (x[1] - 0.5) ** 2

    given = {"periodic": [True, False], "target": 1e-10}
    found = swa.minimize(plain, [(-PI, PI), (-1, 1)], [3.1, 0.5], **given)
    assert found.success and found.nfev < 100 and found.x[0] == pytest.approx(-3.1, abs=1e-4)


def test_a_saved_state_goes_on_only_with_the_same_periods(key, tmp_path):
    problem = posed(well, -3.1)
    swa.save(tmp_path / "s.npz", swa.init(key, problem, x0=[3.1, 0.5], max_evals=500))
    state = swa.step(swa.load(tmp_path / "s.npz"), problem)
    assert swa.finish(state, problem).fun < 1e-12
    with pytest.raises(ValueError, match="1 periodic"):
        swa.step(state, swa.Problem(well, [-PI, -1], [PI, 1], (-3.1,)))


@pytest.mark.parametrize(
    ("lower", "more", "message"),
    [
        (-np.inf, {}, "periodic.* infinite bound"),
        (1, {"log": True}, "log and periodic"),
        (0.5, {"integer": True}, "periodic.* not whole"),
    ],
)
def test_what_has_no_period_is_refused(lower, more, message):
    with pytest.raises(ValueError, match=message):
        swa.Problem(well, lower, 7, shape=2, periodic=True, **more)


def test_the_papers_method_refuses_them_by_name(key):
    with pytest.raises(ValueError, match="Classic takes no periodic"):
        swa.run(key, posed(well, 0.0), swa.Classic())
