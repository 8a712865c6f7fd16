"""`success` needs a best point that has converged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import METHODS, each_for_one, slow_if

import swa_jax as swa


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def ends(x, kind):
    cusp, step = jnp.linalg.norm(x - 1), jnp.sum(jnp.floor(x - 0.5) ** 2)
    shapes = (lambda: cusp), (lambda: step), (lambda: jnp.sum(jnp.sqrt(x + 3)))
    return jax.lax.switch(kind, shapes)


@pytest.mark.parametrize("method", [None, *METHODS], ids=lambda m: type(m).__name__)
@slow_if(lambda method: method is not None)
def test_a_descent_that_is_cut_short_is_no_success(key, method):
    result = swa.run(key, swa.Problem(rosenbrock, -5, 10, shape=16), method, max_evals=60)
    assert result.status == swa.Status.BUDGET_SPENT and result.fun > 1e-3
    assert not result.success and not result.converged and "cut short" in result.message


def test_a_batch_says_which_runs_were_cut_short(key):
    problem, budgets = swa.Problem(rosenbrock, -5, 10, shape=3), np.array([5, 500, 5])
    results = swa.sweep(jax.random.split(key, 3), problem, max_evals=budgets, progress=False)
    assert results.success.tolist() == [False, True, False]
    assert "2 of 3 runs: The budget of evaluations was spent. x has neither" in results.message


@each_for_one
@pytest.mark.parametrize("kind", range(3), ids=["cusp", "step", "bound"])
def test_a_cusp_a_step_and_a_bound_can_converge(key, method, kind):
    problem = swa.Problem(ends, -3, 3, (kind,), shape=3)
    result = swa.run(key, problem, method, max_evals=4_000, history=True)
    assert result.success and result.converged
    assert result.fun < 1e-6 or (kind == 1 and isinstance(method, swa.SteepestDescent))


@jax.custom_jvp
def opaque(x):
    return x


opaque.defjvps(lambda tangent, *_: jnp.nan * tangent)


def test_a_row_with_no_gradient_is_never_called_stationary(key):
    problem = swa.Problem(lambda x: [jnp.sum((opaque(x) - c) ** 2) for c in (0, 1)], -3, 3, shape=3)
    result = swa.run(key, problem, max_evals=1_500, weights=8, history=True)
    assert np.isnan(result.stationarity).all()


@each_for_one
def test_a_point_with_no_gradient_is_never_called_stationary(key, method):
    problem = swa.Problem(lambda x: jnp.sum((opaque(x) - 1) ** 2), -3, 3, shape=3)
    result = swa.run(key, problem, method, max_evals=400, history=True)
    assert not result.success and np.isnan(result.stationarity)
    assert "gradient is not known" in result.message


@pytest.mark.parametrize("n", [2, 70], ids=["by Jacobians", "by gradients"])
@slow_if(lambda n: n > 2)
def test_a_fit_that_has_not_converged_has_no_error_bars(key, n):
    def misfit(x):
        return jnp.append(jnp.exp(x) - 2, jnp.exp(x) - 2.1)

    problem = swa.Problem(misfit, -5, 9, shape=n, residuals=True)
    early, late = (swa.run(key, problem, swa.Streams(), max_evals=evals) for evals in (3, 400))
    assert np.isnan(early.x_error).all() and np.isnan(early.covariance).all()
    assert late.success and np.isfinite(late.x_error).all()


def test_a_layer_with_a_short_budget_still_gives_its_point_and_a_derivative(key):
    def layer(shift):
        problem = swa.Problem(lambda x: rosenbrock(x - shift), -5, 10, shape=3)
        result = swa.run(key, problem, max_evals=8, damping=0.1)
        return result.x.sum(), result.success

    (total, success), slope = jax.jit(jax.value_and_grad(layer, has_aux=True))(0.3)
    assert not success and np.isfinite(total) and np.isfinite(slope) and slope != 0


@pytest.mark.parametrize("method", [swa.Streams(), swa.Adaptive()], ids=["Streams", "Adaptive"])
@slow_if(lambda method: isinstance(method, swa.Adaptive))
@jax.enable_x64(False)
def test_rounding_far_out_is_not_taken_for_a_minimum(method):
    def fun(x, far):
        cancelling = x[0] ** 2 - 2 * x[0] * x[1] + x[1] ** 2 + 1
        return jnp.where(far, (x[0] - 3e5) ** 2 + (x[1] - 1) ** 2 + 1, cancelling)

    def solve(seed, far):
        problem = swa.Problem(fun, -np.inf, np.inf, (far,), shape=2)
        return swa.run(jax.random.key(seed), problem, method, max_evals=400)

    results = [solve(seed, False) for seed in range(16)]
    assert all(abs(each.fun - 1) < 0.01 or not each.success for each in results)
    assert any("rounding error" in each.message for each in results)
    assert all(
        each.success and each.fun < 1.01 for each in (solve(seed, True) for seed in range(8))
    )


@jax.enable_x64(False)
def test_a_plateau_does_not_confirm_itself(key):
    def misfit(x, y):
        return x[0] * jnp.exp(-2 * (t - x[1]) ** 2) - y

    t, centres = np.linspace(0, 100, 400), np.random.default_rng(0).uniform(2, 98, 40)
    data = np.exp(-2 * (t - centres[:, None]) ** 2)
    problem = swa.Problem(misfit, [0, 0], [5, 100], (data[0],), residuals=True)
    keys = jax.random.split(key, 40)
    results = swa.sweep(keys, problem, args=(data,), confirmations=6, progress=False)
    assert np.sum(np.abs(results.x[:, 1] - centres) < 0.01) >= 39


def test_digits_that_samples_add_to_a_minimum_leave_it_converged():
    for seed in range(6):
        found = swa.minimize(optimize.rosen, [(-3, 3)] * 3, max_evals=3_000, rng=seed)
        assert found.success and found.fun < 1e-9
