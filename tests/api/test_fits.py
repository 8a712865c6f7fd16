import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit
from support import METHODS, Spy

import swa_jax as swa
from swa_jax._problem import residuals

TIMES, TRUTH = np.linspace(0, 6, 40), np.array([2.0, 0.4, 7.0])
LOWER, UPPER = np.array([0.01, 0.01, 0.1]), np.array([10.0, 5, 15])
NOISE = 0.05 * np.random.default_rng(0).standard_normal(40)


def ringing(t, *x, xp=jnp):
    return x[0] * xp.exp(-x[1] * t) * xp.sin(x[2] * t)


DATA = ringing(TIMES, *TRUTH, xp=np) + NOISE
BEST, COVARIANCE = curve_fit(lambda *a: ringing(*a, xp=np), TIMES, DATA, TRUTH, xtol=1e-14)
LEAST = np.sum((ringing(TIMES, *BEST, xp=np) - DATA) ** 2)


def misses(x, data=DATA):
    return ringing(TIMES, *x) - data


def in_numpy(x):
    return ringing(TIMES if x.ndim == 1 else TIMES[:, None], *x, xp=np).T - DATA


def fit(fun=misses, lower=LOWER, upper=UPPER, options=None, **more):
    problem = swa.Problem(fun, lower, upper, residuals=True, **more)
    return swa.run(jax.random.key(0), problem, **{"max_evals": 1_000} | (options or {}))


def check(result, rtol=1e-4):
    np.testing.assert_allclose(result.x, BEST, rtol=rtol)
    np.testing.assert_allclose(result.fun, LEAST, rtol=rtol)
    np.testing.assert_allclose(result.covariance, COVARIANCE, rtol=20 * rtol, atol=1e-9)


@pytest.mark.parametrize("log", [False, True])
def test_a_fit_agrees_with_curve_fit(log, tmp_path):
    result = fit(log=log)
    check(result)
    assert result.fun_error is None and "error bars" in repr(result)
    swa.save(tmp_path / "fit.npz", result)
    check(swa.load(tmp_path / "fit.npz"))


def test_a_linear_model_takes_a_few_counted_evaluations():
    matrix = np.vander(TIMES, 3) * [1e3, 1, 1e-2]
    spy = Spy(lambda x: matrix @ (x - TRUTH))
    result = fit(spy, options={"target": 1e-18})
    assert result.success and result.num_evals == len(spy.seen()) < 12


@pytest.mark.parametrize(
    "shaped",
    [
        lambda r: r.reshape(5, 8),
        lambda r: {"a": r[:7], "b": [r[7], r[8:]]},
        lambda r: r[:20] + 1j * r[20:],
    ],
    ids=["matrix", "pytree", "complex"],
)
def test_residuals_may_come_in_any_form(shaped):
    check(fit(lambda x: shaped(misses(x))))


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize(
    ("model", "known"),
    [
        (lambda x: x[0] * x[1] * TIMES + x[2], [False, False, True]),
        (lambda x: x[0] * TIMES + x[2], [True, False, True]),
        (lambda x: x[0] * TIMES + x[1] * TIMES**2 + x[2], [True, False, True]),
    ],
    ids=["a product", "unused", "on a bound"],
)
def test_what_the_data_leave_open_has_no_finite_error(model, known, noise):
    errors = np.diag(fit(lambda x: model(x) - 2 * TIMES - 7 - noise * NOISE).covariance)
    assert np.isfinite(errors).tolist() == known and (errors > 0).all()


def test_a_fixed_variable_is_known_and_costs_no_degree_of_freedom():
    result = fit(lower=[0.01, 0.4, 0.1], upper=[10, 0.4, 15])
    model = lambda t, a, f: ringing(t, a, 0.4, f, xp=np)  # noqa: E731
    expected = curve_fit(model, TIMES, DATA, [2, 7])[1]
    np.testing.assert_allclose(result.covariance[::2, ::2], expected, rtol=1e-3)
    assert not result.covariance[1].any()


def test_fewer_residuals_than_variables_are_solved():
    result = fit(lambda x: jnp.array([x[0] * x[1] - 2, x[2] - 3]))
    assert result.fun < 1e-20 and np.isinf(result.covariance).all()


def test_nan_in_the_data_is_named():
    result = fit(args=(np.where(TIMES == 0, np.nan, DATA),))
    assert result.status == swa.Status.NO_FINITE_VALUE and "NaN in the data" in result.message
    assert np.isnan(result.covariance).all()


def test_a_model_may_fail_in_part_of_the_box():
    check(fit(lambda x: jnp.where((x[0] > 3) | (x[1] > 2), jnp.nan, misses(x))))


def test_a_jacobian_is_condensed_alike_in_blocks_and_from_products(monkeypatch):
    times, x = np.linspace(0, 6, 500), jnp.array([1.0, 1, 5])

    def parts(x):
        return [ringing(times, *x) - 1]

    r, jacobian = parts(x)[0], jax.jacfwd(parts)(x)[0]
    for name in ("BLOCK", "MAX_JACOBIAN"):
        monkeypatch.setattr(residuals, name, 30)
        values, slopes = jax.jit(lambda x: residuals.evaluated(parts, x, True))(x)
        np.testing.assert_allclose(values[::4], [r @ r, 500])
        np.testing.assert_allclose([slopes[0] / 2, values[1:4] @ slopes[1:4]], [r @ jacobian] * 2)
        np.testing.assert_allclose(slopes[1:4].T @ slopes[1:4], jacobian.T @ jacobian)


@pytest.mark.slow
def test_a_search_by_gradients_still_gives_a_covariance(monkeypatch):
    monkeypatch.setattr(residuals, "MAX_VARIABLES", 2)
    check(fit(log=True, options={"history": True}))


@pytest.mark.parametrize("how", ["differences", "jac", "pair", "vectorized", "complex", "jax"])
def test_minimize_takes_residuals(how):
    jac = jax.jit(jax.jacfwd(misses))
    paired = lambda r: r[:20] + 1j * r[20:]  # noqa: E731
    given = {
        "differences": {"fun": in_numpy},
        "jac": {"fun": in_numpy, "jac": jac},
        "pair": {"fun": lambda x: (in_numpy(x), jac(x)), "jac": True},
        "vectorized": {"fun": lambda x: in_numpy(x).T, "vectorized": True},
        "complex": {
            "fun": lambda x: paired(in_numpy(x)),
            "jac": lambda x: paired(np.array(jac(x))),
        },
        "jax": {"fun": misses},
    }[how]
    options = {"residuals": True, "target": LEAST * (1 + 1e-9)}
    check(swa.minimize(bounds=np.transpose([LOWER, UPPER]), **given, **options))


@pytest.mark.parametrize("gradients", [False, True])
def test_ask_and_tell_take_residuals_and_survive_a_save(key, tmp_path, gradients):
    problem = swa.Problem(swa.External(gradients=gradients), LOWER, UPPER, residuals=True)
    state, jac = swa.init(key, problem, target=LEAST * (1 + 1e-9)), jax.jit(jax.jacfwd(misses))
    swa.save(tmp_path / "state.npz", state)
    state = swa.load(tmp_path / "state.npz")
    while not state.done:
        x = swa.ask(state, problem)
        grad = np.reshape([jac(each) for each in x], (-1, 5, 8, 3)) if gradients else None
        state = swa.tell(state, problem, fun=in_numpy(x.T).reshape(-1, 5, 8), grad=grad)
    check(swa.finish(state, problem))


def test_mistakes_are_named(key):
    bounds = np.transpose([LOWER, UPPER])
    for method in METHODS[1:]:
        with pytest.raises(ValueError, match="takes no residuals"):
            fit(options={"method": method})
    with pytest.raises(ValueError, match="no residuals"):
        fit(lambda x: None)
    with pytest.raises(ValueError, match="one objective"):
        fit(swa.External(objectives=2))
    with pytest.raises(ValueError, match="a row for each residual"):
        swa.minimize(in_numpy, bounds, jac=lambda x: np.ones((3, 40)), residuals=True)
    with pytest.raises(ValueError, match="must not depend on x"):
        swa.minimize(lambda x: in_numpy(x)[: int(2 * x[2]) + 1], bounds, residuals=True)


@pytest.mark.slow
def test_an_equality_narrows_the_errors_and_an_integer_has_none():
    result = fit(eq=lambda x: x[0] - 5 * x[1], integer=[False, False, True])
    x, variance = curve_fit(lambda t, k: ringing(t, 5 * k, k, 7, xp=np), TIMES, DATA, [0.4])
    np.testing.assert_allclose(result.x, [5 * x[0], x[0], 7], rtol=1e-6)
    np.testing.assert_allclose(result.covariance[:2, :2], variance * [[25, 5], [5, 1]], rtol=1e-4)
    assert np.isinf(result.covariance[2, 2])


@pytest.mark.slow
def test_minimize_fits_under_constraints():
    tie = {"type": "ineq", "fun": lambda x: 1.5 - x[0]}
    for jac in (None, jax.jit(jax.jacfwd(misses))):
        options = {"jac": jac, "constraints": tie, "residuals": True, "max_evals": 4_000}
        found = swa.minimize(in_numpy, np.transpose([LOWER, UPPER]), **options)
        np.testing.assert_allclose(found.x[::2], [1.5, 7], rtol=1e-2)
        assert np.isfinite(found.covariance).all()


@pytest.mark.slow
def test_a_sweep_refits_and_minima_finds_both_signs(key):
    problem = swa.Problem(misses, LOWER, UPPER, (DATA,), log=True, residuals=True)
    both = swa.sweep(
        jax.random.split(key), problem, args=(np.stack([DATA, 2 * DATA]),), max_evals=1_000
    )
    check(jax.tree.map(lambda a: a[0], both))
    np.testing.assert_allclose(both.covariance[1, 0, 0], 4 * COVARIANCE[0, 0], rtol=1e-3)
    held = fit(lower=[-5, 0, -15], options={"minima": 2, "max_evals": 3_000}).archive
    np.testing.assert_allclose(np.sort(held.x[:, 2]), [-BEST[2], BEST[2]], rtol=1e-5)


@pytest.mark.slow
def test_a_fit_has_derivatives_even_through_a_while_loop(key):
    def looped(x, scale):
        body = lambda loop: (loop[0] + 1, loop[1] + ringing(TIMES, *x) / 2)  # noqa: E731
        return jax.lax.while_loop(lambda loop: loop[0] < 2, body, (0, 0 * TIMES))[1] - scale * DATA

    def answer(scale):
        problem = swa.Problem(looped, LOWER, UPPER, (scale,), residuals=True)
        result = swa.run(key, problem, max_evals=1_000)
        return jnp.append(result.x, result.fun)

    expected = [BEST[0], 0, 0, 2 * LEAST]
    np.testing.assert_allclose(jax.jit(jax.jacrev(answer))(1.0), expected, atol=1e-5)


@pytest.mark.slow
def test_float32_gives_the_same_error_bars():
    with jax.enable_x64(False):
        check(fit(lower=LOWER.astype("f4"), upper=UPPER.astype("f4")), rtol=1e-3)


@pytest.mark.slow
def test_a_batch_of_fits_lowers_for_cuda_without_a_host_callback(key):
    problem = swa.Problem(misses, LOWER, UPPER, residuals=True)
    batch = jax.jit(jax.vmap(lambda key: swa.run(key, problem).covariance))
    text = batch.trace(jax.random.split(key)).lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text and "callback" not in text
