"""Robust losses, known errors and `x_error`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import Spy

import swa_jax as swa
from swa_jax._problem import residuals
from swa_jax._problem.losses import Loss

LOSSES = "soft_l1", "huber", "cauchy", "arctan"
TIMES, TRUTH, SCALE = np.linspace(0, 8, 60), np.array([3, 0.6, 0.5]), 0.1
NOISE = 0.05 * np.random.default_rng(0).standard_normal(60)


def decay(x, xp=jnp):
    return x[0] * xp.exp(-x[1] * TIMES) + x[2]


DATA = decay(TRUTH, np) + NOISE + 2.0 * (np.arange(60) % 10 == 3)


def misfit(x, data=DATA):
    return decay(x) - data


def in_numpy(x):
    return decay(x, np) - DATA


def jacobian(x):
    fall = np.exp(-x[1] * TIMES)
    return np.column_stack([fall, -x[0] * TIMES * fall, 1 + 0 * fall])


def posed(fun=misfit, loss="cauchy", *args, f_scale=SCALE, **more):
    return swa.Problem(
        fun, -1, 5, args, shape=3, residuals=True, loss=loss, f_scale=f_scale, **more
    )


def reference(loss, free=slice(None)):
    """SciPy's answer, and the sandwich from the loss as a textbook writes it."""
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    fit = optimize.least_squares(in_numpy, TRUTH, jacobian, loss=loss, f_scale=SCALE, **tight)
    rho = {
        "soft_l1": lambda z: 2 * (jnp.sqrt(1 + z) - 1),
        "huber": lambda z: jnp.where(z > 1, 2 * jnp.sqrt(z) - 1, z),
        "cauchy": jnp.log1p,
        "arctan": jnp.arctan,
    }[loss]
    psi = jax.grad(lambda r: SCALE**2 * rho((r / SCALE) ** 2) / 2)
    first, second = jax.jit(jax.vmap(jax.value_and_grad(psi)))(fit.fun)
    plain, z = jacobian(fit.x), (fit.fun / SCALE) ** 2
    slopes = np.array(first / np.sqrt(SCALE**2 * rho(z)))  # Of the root of each point's loss.
    leverage = np.sum(np.linalg.qr(slopes[:, None] * plain)[0] ** 2, axis=1)
    rows = plain[:, free]
    bread = np.linalg.inv(rows.T * np.array(second) @ rows)
    meat = rows.T * np.array(first / (1 - leverage)) ** 2 @ rows
    return fit.x, 2 * fit.cost, bread @ meat @ bread


def agrees(result, loss="cauchy", rtol=1e-4):
    x, fun, covariance = reference(loss)
    np.testing.assert_allclose(result.x, x, rtol=1e-5)
    np.testing.assert_allclose(result.fun, fun, rtol=1e-9)
    np.testing.assert_allclose(result.covariance, covariance, rtol=rtol)
    np.testing.assert_allclose(result.x_error, np.sqrt(np.diag(covariance)), rtol=rtol)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("method", [swa.Streams(), swa.Adaptive()], ids=["S", "A"])
def test_a_loss_gives_scipys_answer_and_the_sandwich(key, loss, method):
    spy = Spy(misfit)
    result = swa.run(key, posed(spy, loss), method, max_evals=500)
    agrees(result, loss)
    assert len(spy.seen()) == result.num_evals


@pytest.mark.parametrize("jac", [jacobian, None], ids=["jac", "differences"])
def test_minimize_takes_a_loss(jac):
    given = {"residuals": True, "loss": "cauchy", "f_scale": SCALE, "max_evals": 1_500}
    agrees(swa.minimize(in_numpy, [(-1, 5)] * 3, jac=jac, **given), rtol=1e-3)


def test_a_run_by_ask_and_tell_keeps_its_sandwich_in_a_file(key, tmp_path):
    problem = posed(swa.External())
    state = swa.init(key, problem, x0=TRUTH, max_evals=30)
    while not state.done:
        x = swa.ask(state, problem)
        state = swa.tell(state, problem, fun=[*map(in_numpy, x)], grad=[*map(jacobian, x)])
    swa.save(tmp_path / "s.npz", state)
    agrees(swa.finish(swa.load(tmp_path / "s.npz"), problem))
    with pytest.raises(ValueError, match="cauchy loss"):
        swa.finish(state, posed(swa.External(), "huber"))


def test_a_sweep_takes_a_loss(key):
    given = {"args": (np.stack([DATA] * 8),), "max_evals": 200, "progress": False}
    fits = swa.sweep(jax.random.split(key, 8), posed(misfit, "cauchy", DATA), **given)
    agrees(jax.tree.map(lambda a: a[np.argmin(fits.fun)], fits))


def test_a_robust_fit_has_derivatives_by_its_data_and_its_scale(key):
    def rate(given):
        problem = posed(misfit, "cauchy", DATA + given[0] * TIMES, f_scale=given[1])
        return swa.run(key, problem, x0=TRUTH, max_evals=40).x[1]

    both, at = jax.jit(jax.value_and_grad(rate)), np.array([0, SCALE])
    differences = [(both(at + h)[0] - both(at - h)[0]) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(both(at)[1], differences, rtol=1e-2)


def test_the_sandwich_leaves_out_a_fixed_variable_and_marks_an_idle_one(key):
    x, _, covariance = reference("cauchy", slice(2))
    fixed = swa.Problem(
        misfit, [0, 0, x[2]], [5, 5, x[2]], residuals=True, loss="cauchy", f_scale=SCALE
    )
    expected = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(
        swa.run(key, fixed, max_evals=200).x_error, [*expected, 0], rtol=1e-4
    )
    idle = swa.run(key, posed(lambda y: misfit(y.at[2].set(x[2]))), max_evals=200)
    # An idle variable adds no leverage, as a fixed one does.
    np.testing.assert_allclose(idle.x_error, [*expected, np.inf], rtol=0.03)


def test_a_jacobian_that_is_never_formed_gives_the_same_sandwich(monkeypatch):
    def evaluated():
        return jax.jit(lambda x: residuals.evaluated(parts, x, True, Loss("huber", SCALE)))(TRUTH)

    def parts(x):
        return [misfit(x)]

    whole = evaluated()
    monkeypatch.setattr(residuals, "MAX_JACOBIAN", 1)
    for ours, expected in zip(evaluated(), whole, strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-8, atol=1e-10)


def test_known_errors_give_those_of_curve_fit(key):
    sigma, data = 0.02 + 0.03 * TIMES, decay(TRUTH, np) + NOISE
    x, covariance = optimize.curve_fit(
        lambda _, *x: decay(x, np), TIMES, data, TRUTH, sigma, absolute_sigma=True
    )
    problem = posed(lambda x: misfit(x, data) / sigma, None, absolute_sigma=True)
    result = swa.run(key, problem, max_evals=200)
    np.testing.assert_allclose(result.x, x, rtol=1e-5)
    np.testing.assert_allclose(result.x_error, np.sqrt(np.diag(covariance)), rtol=1e-4)
    exact = swa.run(key, posed(lambda x: (x - 1) / 0.25, None, absolute_sigma=True), max_evals=200)
    np.testing.assert_allclose(exact.x_error, 0.25)


@pytest.mark.parametrize("log", [False, True])
def test_an_error_is_right_where_its_square_underflows(key, log):
    def errors(unit):
        lower, upper = np.float32(0.1 * unit), np.float32(5 * unit)
        fun = lambda x: misfit(x / np.float32(unit)).astype("float32")  # noqa: E731
        problem = swa.Problem(fun, lower, upper, shape=3, residuals=True, log=log)
        return swa.run(key, problem, max_evals=200).x_error

    np.testing.assert_allclose(errors(1e-25), 1e-25 * errors(1), rtol=1e-2)


def test_a_fit_prints_as_a_table_with_the_names_of_its_leaves(key):
    def named(x):
        return misfit(jnp.array([x["size"][0], x["rate"], x["size"][1]]))

    problem = swa.Problem(named, {"rate": -1, "size": [-1, -1]}, 5, residuals=True)
    result = swa.run(key, problem, max_evals=200)
    rows = {line.split()[0]: line.split()[1:] for line in repr(result).splitlines()}
    for name, pick in {"rate": lambda t: t["rate"], "size[1]": lambda t: t["size"][1]}.items():
        expected = pick(result.x), pick(result.x_error)
        np.testing.assert_allclose(np.float64(rows[name]), expected, rtol=1e-2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"loss": "huber"}, "loss.* applies to residuals"),
        ({"absolute_sigma": True}, "absolute_sigma applies to residuals"),
        ({"residuals": True, "loss": "tukey"}, "'tukey' is unknown.*'cauchy'"),
        ({"residuals": True, "loss": np.abs}, "is unknown"),
        ({"residuals": True, "loss": "huber", "f_scale": 0}, "f_scale must be one positive"),
        ({"residuals": True, "loss": "huber", "f_scale": [1, 2]}, "f_scale must be one positive"),
    ],
)
def test_bad_options_are_refused_by_name(given, message):
    with pytest.raises(ValueError, match=message):
        swa.Problem(misfit, -1, 5, shape=3, **given)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", LOSSES)
def test_no_loss_turns_a_huge_residual_into_a_small_one(name, dtype):
    r = np.geomspace(1e-3, np.finfo(dtype).max / 10, 300).astype(dtype)
    for given in (r, jnp.asarray(r)):
        robust = Loss(name, np.dtype(dtype).type(SCALE)).of(given)
        assert all(np.isfinite(each).all() for each in robust)
        assert np.all(np.diff(robust.residuals) >= -1e-5 * robust.residuals[1:])


@jax.enable_x64(False)
def test_a_robust_fit_is_not_drawn_to_where_its_model_overflows(key):
    t = np.linspace(5, 10, 20)
    y = 2 * np.exp(0.3 * t) + 0.3 * np.random.default_rng(0).standard_normal(20)
    problem = swa.Problem(
        lambda x: x[0] * jnp.exp(x[1] * t) - y, 0, 10, shape=2, residuals=True, loss="soft_l1"
    )
    results = swa.sweep(jax.random.split(key, 32), problem, max_evals=400, progress=False)
    np.testing.assert_allclose(results.x[:, 1], 0.3, atol=0.01)


def test_the_errors_of_a_robust_fit_are_the_same_by_logarithms(key):
    t = np.linspace(0, 4e-3, 40)
    y = 1e6 * (np.exp(-1e3 * t) + 0.02 * np.random.default_rng(0).standard_normal(40))
    box, robust = ([1e5, 1e2], [1e7, 1e4]), {"residuals": True, "loss": "soft_l1", "f_scale": 4e4}

    def errors(log):
        problem = swa.Problem(lambda x: x[0] * jnp.exp(-x[1] * t) - y, *box, log=log, **robust)
        return swa.run(key, problem, max_evals=300).x_error

    def in_numpy(x):
        return x[0] * np.exp(-x[1] * t) - y

    outside = swa.minimize(in_numpy, np.transpose(box), log=True, max_evals=600, **robust).x_error
    np.testing.assert_allclose([errors(True), outside], [errors(False)] * 2, rtol=1e-3)


@pytest.mark.parametrize("loss", [None, "soft_l1"])
def test_rows_of_padding_are_no_measurements(key, loss):
    counts = 60, 30, 15, 8
    data = decay(TRUTH, np) + NOISE
    weights = (
        np.array([np.isin(range(60), np.linspace(0, 59, n).astype(int)) for n in counts]) * 1.0
    )
    kind = {"residuals": True, "shape": 3} | ({"loss": loss, "f_scale": SCALE} if loss else {})

    def weighted(x, weights):
        return weights * misfit(x, data)

    padded = swa.Problem(weighted, -1, 5, (weights[-1],), **kind)
    swept = swa.sweep(jax.random.split(key, 4), padded, args=(weights,), max_evals=300)
    if loss is None:
        for real, errors in zip(weights > 0, swept.x_error, strict=True):
            fit = optimize.least_squares(lambda x: (decay(x, np) - data)[real], TRUTH)  # noqa: B023
            variance = 2 * fit.cost / (real.sum() - 3) * np.linalg.inv(fit.jac.T @ fit.jac)
            np.testing.assert_allclose(errors, np.sqrt(np.diag(variance)), rtol=1e-3)
    short = swa.Problem(lambda x: misfit(x, data)[weights[-1] > 0], -1, 5, **kind)
    fit = swa.run(key, short, max_evals=300)
    np.testing.assert_allclose(swept.x_error[-1], fit.x_error, rtol=1e-4)
    with_padding, without = (swa.profile(key, each, fit) for each in (padded, short))
    np.testing.assert_allclose(with_padding.threshold, without.threshold, rtol=1e-8)
