"""Profile-likelihood intervals."""

import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import swa_jax as swa
from swa_jax._api.profile import driver

TIMES = np.linspace(0.5, 4, 12)
NOISE = np.random.default_rng(1).standard_normal(12)
LINE = 1 + 2 * TIMES + 0.3 * NOISE


def model(x, data, kind):
    """A line, a saturation or a product. `kind` is traced, so that they share their code."""
    curves = x[0] + x[1] * TIMES, x[0] * (1 - jnp.exp(-x[1] * TIMES)), x[0] * x[1] * TIMES
    return jnp.select([kind == 0, kind == 1], curves[:2], curves[2]) - data


def posed(data=LINE, kind=0.0, lower=-50, upper=50, **more):
    return swa.Problem(model, lower, upper, (data, kind), shape=2, residuals=True, **more)


def profiled(problem, level=0.95):
    key = jax.random.key(0)
    fit = swa.run(key, problem, max_evals=300)
    return jax.device_get((fit, swa.profile(key, problem, fit, level)))


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_a_linear_fit_gets_students_interval(level):
    fit, found = profiled(posed(), level)
    half = stats.t.ppf((1 + level) / 2, 10) * fit.x_error
    np.testing.assert_allclose([fit.x - found.lower, found.upper - fit.x], [half, half], rtol=2e-3)
    assert not found.found_better and "closed" in repr(found) and "x[1]" in repr(found)
    # Each curve is the parabola of that error, in order.
    curve = fit.fun * (1 + ((found.curve_x - fit.x[:, None]) / fit.x_error[:, None]) ** 2 / 10)
    np.testing.assert_allclose(found.curve_fun, curve, rtol=1e-8)
    assert np.all(np.isfinite(curve).sum(axis=1) >= 7) and not np.any(np.diff(found.curve_x) < 0)


def test_a_side_that_runs_out_of_points_is_unknown_and_not_open(monkeypatch):
    monkeypatch.setattr(driver, "POINTS", 2)
    monkeypatch.setattr(driver, "call", lambda function, *args: jax.jit(function)(*args))
    with pytest.warns(UserWarning, match="too rough"):
        found = profiled(posed())[1]
    assert np.isnan([found.lower, found.upper]).all() and "4 end(s) are unknown" in found.message


def least(data, held, value):
    """Of the saturation with one variable held, from a fine grid of the other."""
    if held:
        shape = 1 - np.exp(-value * TIMES)
        return np.sum((shape * (shape @ data) / (shape @ shape) - data) ** 2)
    shapes = 1 - np.exp(-np.geomspace(1e-4, 50, 100_000)[:, None] * TIMES[None])
    return np.sum((value * shapes - data[None]) ** 2, axis=1).min()


@pytest.mark.parametrize("log", [False, True])
def test_a_nonlinear_fit_gets_the_ends_of_the_f_test(log):
    data = 5 * (1 - np.exp(-0.5 * TIMES)) + 0.35 * NOISE
    fit, found = profiled(posed(data, 1.0, 1e-3, log=log))
    threshold = fit.fun * (1 + stats.f.ppf(0.95, 1, 10) / 10)
    assert found.threshold == pytest.approx(threshold)
    for i in range(2):
        for end, bound in ((found.lower[i], 1e-2), (found.upper[i], 40)):
            root = optimize.brentq(lambda t: least(data, i, t) - threshold, fit.x[i], bound)  # noqa: B023
            assert end - fit.x[i] == pytest.approx(root - fit.x[i], rel=5e-3)
    assert (found.upper - fit.x)[0] > 1.3 * (fit.x - found.lower)[0]


@pytest.mark.parametrize("upper", [50, np.inf])
def test_a_side_that_the_data_leave_open_is_infinite(upper):
    _, found = profiled(posed(5 + 0.3 * NOISE, 1.0, 0, upper))
    assert np.isposinf(found.upper[1]) and np.isfinite([*found.lower, found.upper[0]]).all()
    assert np.nanmax(found.curve_x) <= upper and "1 side(s) open" in found.message
    _, found = profiled(posed(LINE, 2.0, 1e-9, upper))
    assert np.isposinf(found.upper).all()


@pytest.mark.parametrize("rate", [50, 4e3, 1e5])
def test_an_end_at_the_far_side_of_a_plateau_is_a_crossing(key, rate):
    data = 10 + 0.1 * NOISE * np.sign(NOISE[0] - NOISE.mean())
    problem = posed(data, 1.0, 0, [100, rate])
    on_plateau = types.SimpleNamespace(x=np.array([data.mean(), rate]), fun=1)
    found = swa.profile(key, problem, on_plateau)
    root = optimize.brentq(lambda t: least(data, 1, t) - found.threshold, 1, 50)
    assert found.lower[1] == pytest.approx(root, rel=2e-3)


@jax.enable_x64(False)
def test_an_end_that_the_values_cannot_resolve_is_unknown(key):
    problem = swa.Problem(lambda x: 1e8 + jnp.sum((x - 1) ** 2), -50, 50, shape=2)
    with pytest.warns(UserWarning, match="lost in the rounding.*float64"):
        found = profiled(problem)[1]
    assert np.isnan([found.lower, found.upper]).all()


def test_the_others_stay_within_their_bounds_and_a_fixed_one_counts_as_known():
    fit, found = profiled(posed(lower=[1, -50], upper=[1, 50]))
    assert found.lower[0] == found.upper[0] == 1
    assert found.upper[1] - fit.x[1] == pytest.approx(stats.t.ppf(0.975, 11) * fit.x_error[1], 2e-3)
    free, held = (profiled(posed(lower=[bound, -50]))[1] for bound in (-50, 0.9))
    assert np.isneginf(held.lower[0]) and held.upper[1] < free.upper[1] - 0.01


def test_known_errors_and_a_likelihood_use_chi_squared(key):
    fit, known = profiled(posed(absolute_sigma=True))
    np.testing.assert_allclose(known.upper - fit.x, 1.96 * fit.x_error, rtol=2e-3)

    def poisson(x):
        return x["rate"] - 3 * jnp.log(x["rate"]) + (x["count"] - 20.3) ** 2 / 18

    whole = {"rate": False, "count": True}
    problem = swa.Problem(poisson, {"rate": 1e-3, "count": 0}, 100, integer=whole)
    _, found = profiled(problem)
    rise = [t - 3 - 3 * np.log(t / 3) for t in (found.lower["rate"], found.upper["rate"])]
    np.testing.assert_allclose(rise, stats.chi2.ppf(0.95, 1) / 2, rtol=3e-3)
    assert (found.lower["count"], found.upper["count"]) == (15, 26)


def test_an_interval_respects_constraints():
    free = profiled(posed())[1]
    edge = (free.x[1] + free.upper[1]) / 2
    _, found = profiled(posed(ineq=lambda x, *_: x[1] - edge))
    assert found.upper[1] == pytest.approx(edge, abs=1e-3) and found.lower[0] > free.lower[0] + 0.01
    assert found.lower[1] == pytest.approx(free.lower[1], abs=1e-3)


def test_an_outlier_does_not_widen_the_interval_of_a_robust_fit():
    clean = profiled(posed())[1]
    robust = profiled(posed(LINE + 30 * (np.arange(12) == 5), loss="cauchy", f_scale=0.6))[1]
    np.testing.assert_allclose(robust.upper - robust.lower, clean.upper - clean.lower, rtol=0.3)


def test_it_says_so_when_it_meets_a_better_minimum(key):
    problem = posed()
    early = swa.run(key, problem, x0=[0.0, 2.0], max_evals=1)
    with pytest.warns(UserWarning, match="better minimum"):
        found = swa.profile(key, problem, early)
    assert found.found_better and found.best_fun < early.fun
    assert np.sum(model(found.best_x, LINE, 0) ** 2) == pytest.approx(found.best_fun)


def test_it_is_saved_and_drawn(tmp_path):
    found = profiled(posed(5 + 0.3 * NOISE, 1.0, 0))[1]
    swa.save(tmp_path / "p.npz", found)
    again = swa.load(tmp_path / "p.npz")
    chex.assert_trees_all_equal(again, found)
    axes = swa.plot.profile(again)
    assert [each.get_xlabel() for each in axes] == ["x[0]", "x[1]"]
    np.testing.assert_array_equal(
        axes[1].lines[0].get_xdata(), found.curve_x[1][np.isfinite(found.curve_fun[1])]
    )


@pytest.mark.slow
def test_a_batch_of_fits_is_profiled_under_vmap(key):
    def upper(data):
        problem = posed(data)
        return swa.profile(key, problem, swa.run(key, problem, max_evals=50)).upper

    ends = jax.jit(jax.vmap(upper))(jnp.stack([LINE, 2 * LINE]))
    expected = profiled(posed())[1].upper
    np.testing.assert_allclose(ends, [expected, 2 * expected], rtol=1e-3)


def test_bad_input_is_refused_by_name(key):
    fit = profiled(posed())[0]
    for level in (0, 1, 95, np.nan, "0.9", [0.5, 0.9]):
        with pytest.raises(ValueError, match="level must be"):
            swa.profile(key, posed(), fit, level)
    others = {
        "a front": swa.Problem(lambda x: x, 0, 1, shape=2),
        "noisy": swa.Problem(lambda x, key: x.sum(), 0, 1, shape=2, noisy=True),
        "External": swa.Problem(swa.External(), 0, 1, shape=2),
    }
    for message, problem in others.items():
        with pytest.raises((ValueError, TypeError), match=message):
            swa.profile(key, problem, fit)
    with pytest.raises(ValueError, match="is a batch"):
        swa.profile(key, posed(), jax.tree.map(lambda a: a[None], fit))
