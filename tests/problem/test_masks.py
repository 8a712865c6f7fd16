"""A finite value whose gradient JAX makes NaN, from a branch or from data that is masked."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares
from support import slow_if

import swa_jax as swa
from swa_jax._problem.objective import as_written, flatten

WEIGHTS = 10 ** np.linspace(0, 1.8, 16)
T = np.linspace(0, 4, 12)
KNOWN = np.arange(12) % 5 != 2
Y = np.where(KNOWN, 2 * np.exp(-0.7 * T) + 0.05 * np.cos(9 * T), np.nan)
ROWS = np.where(KNOWN[:, None], np.c_[T, np.cos(T)], np.nan)
X = np.array([1.3, 0.4])


def branched(x, centre=1.0):
    return jnp.sum(jnp.where(x > 10, jnp.sqrt(x - 10), WEIGHTS * (x - centre) ** 2))


def misfit(x, t=T, y=Y):
    return x[0] * jnp.exp(-x[1] * t) - y


def in_a_scan(x):
    def add(total, row):
        return total + jnp.where(jnp.isnan(row[1]), 0, misfit(x, *row) ** 2), None

    return jax.lax.scan(add, jnp.zeros((), x.dtype), (T, Y))[0]


def after_a_scan(x):
    """The steps that pad a simulation are NaN, and so is its state from there on."""
    steps = np.array([0.1, 0.2, 0.3, np.nan, np.nan])
    path = jax.lax.scan(lambda y, dt: (y - dt * x[1] * y**2,) * 2, x[0], steps)[1]
    return jnp.nansum(path)


def distances(x):
    points = jnp.append(x, 3.0)
    lengths = jnp.sqrt((points[:, None] - points[None]) ** 2)
    return jnp.sum(jnp.where(np.eye(3, dtype=bool), 0, 1 / lengths))


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))

MASKED = {
    "where": lambda x: jnp.sum(jnp.where(x > 1, jnp.sqrt(x - 1), x**3)),
    "nansum": lambda x: jnp.nansum(misfit(x) ** 2),
    "an index": lambda x: jnp.sum((misfit(x) ** 2)[KNOWN]),
    "a slice": lambda x: jnp.sum(jnp.log(T * x[0] + T**2 * x[1])[1:]),
    "a clip": lambda x: jnp.sum(jnp.sqrt(jnp.maximum(x - 1, 0))),
    "a cond": lambda x: jax.lax.cond(x[1] > 1, jnp.sum, lambda r: r[0], jnp.sqrt(x - 1)),
    "a custom_jvp": lambda x: jnp.nansum(jax.nn.softplus(misfit(x))),
    "a custom_vjp": lambda x: jnp.nansum(misfit(cube(x)) ** 2),
    "a checkpoint": jax.checkpoint(lambda x: jnp.nansum(misfit(x) ** 2)),
    "in a scan": in_a_scan,
    "after a scan": after_a_scan,
    "a matrix": lambda x: jnp.nansum(jnp.sin(ROWS @ x**2)),
    "a diagonal": distances,
}


def differences(function, step=1e-4):
    def slopes(x):
        moves = step * np.eye(len(x))
        return np.array([(function(x + d) - function(x - d)) / (2 * step) for d in moves])

    return slopes


@pytest.mark.parametrize("name", MASKED)
def test_what_is_masked_does_not_enter_a_derivative_of_any_order(name):
    fun = jax.jit(MASKED[name])
    assert np.isfinite(fun(X)) and np.isnan(jax.jit(jax.grad(fun))(X)).any()
    objective = flatten(swa.Problem(fun, -5, 5, shape=2))

    @jax.jit
    def derivatives(x):
        slope = jax.grad(objective.value)
        first = objective.with_slope(x)[1], jax.jacfwd(objective.value)(x)
        return first, (jax.jacfwd(slope)(x), jax.jacrev(slope)(x))

    first, second = derivatives(X)
    np.testing.assert_allclose(first, [differences(fun)(X)] * 2, rtol=1e-5)
    np.testing.assert_allclose(second, [differences(differences(fun))(X)] * 2, 1e-4, 1e-6)


def test_a_slope_that_no_mask_hides_stays_as_it_is():
    def fun(x):
        return jnp.sum(jnp.where(x > -1, jnp.sqrt(x), 0))

    slope = flatten(swa.Problem(fun, -5, 5, shape=3)).with_slope(jnp.array([-2.0, 0.0, 4.0]))[1]
    assert slope.tolist() == [0, np.inf, 0.25]


def test_an_objective_with_no_mask_is_left_as_written():
    def valley(x):
        z = jnp.dot(np.array([[0.6, 0.8], [-0.8, 0.6]]), 2 * x - 1, precision="highest")
        return jnp.sum(jnp.sqrt(1 + (z[1:] - z[:-1] ** 2) ** 2))

    problem = swa.Problem(valley, -5, 5, shape=2)
    objective = flatten(problem)
    assert str(objective.program.sloped) == str(as_written(problem, objective.signature).sloped)


def test_an_older_checkpoint_knows_a_masked_objective_by_the_derivative_that_jax_gives():
    problem = swa.Problem(branched, -5, 5, shape=16)
    objective = flatten(problem)
    assert "strong" in str(objective.program.sloped)
    assert "strong" not in str(as_written(problem, objective.signature).sloped)


def in_rounds(key, problem):
    state = swa.init(key, problem, max_evals=400)
    while not state.done:
        state = swa.step(state, problem)
    return swa.finish(state, problem)


DRIVERS = {
    "stepwise": lambda key, problem: swa.run(key, problem, max_evals=400),
    "rounds": in_rounds,
    "fused": lambda key, problem: swa.run(key, problem, max_evals=400, fused=True),
    "sweep": lambda key, problem: swa.sweep(key[None], problem, max_evals=400, progress=False),
    "minimize": lambda key, problem: swa.minimize(problem.fun, [(-5, 5)] * 16, max_evals=400),
}


@pytest.mark.parametrize("driver", DRIVERS)
@slow_if(lambda driver: driver in ("fused", "minimize"))
def test_a_branch_that_is_not_taken_does_not_stop_a_descent(key, driver):
    result = DRIVERS[driver](key, swa.Problem(branched, -5, 5, shape=16))
    assert result.fun < 1e-6 and result.success


def test_a_mask_is_respected_without_jit_too():
    with jax.disable_jit():
        objective = flatten(swa.Problem(branched, -5, 5, shape=16), untraced=True)
        np.testing.assert_allclose(objective.with_slope(jnp.zeros(16))[1], -2 * WEIGHTS)


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_fit_with_gaps_has_the_answer_and_the_derivative_of_its_known_points(key, x64):
    def solve(y):
        problem = swa.Problem(lambda x: jnp.nansum(misfit(x, T.copy(), y) ** 2), 0, 5, shape=2)
        return swa.run(key, problem, max_evals=300).x[1]

    def exact(known):
        return least_squares(
            misfit, X, args=(T[KNOWN], known), xtol=1e-15, ftol=1e-15, gtol=1e-15
        ).x[1]

    with jax.enable_x64(x64):
        rate, slopes = jax.jit(jax.value_and_grad(solve))(Y.copy())
    np.testing.assert_allclose(rate, exact(Y[KNOWN]), 1e-3)
    np.testing.assert_allclose(np.array(slopes)[KNOWN], differences(exact, 1e-3)(Y[KNOWN]), 0, 1e-3)
    assert not np.array(slopes)[~KNOWN].any()


def test_residuals_objectives_and_constraints_all_have_their_slopes():
    def onset(x):
        return x[0] * jnp.sqrt(jnp.maximum(T - x[1], 0)) + x[0] * x[1]

    def pair(x):
        return jnp.stack([MASKED["nansum"](x), MASKED["where"](x)])

    fit = flatten(swa.Problem(onset, -5, 5, shape=2, residuals=True, ineq=pair))
    slopes = jax.jit(fit.with_slope)(X)[1]
    np.testing.assert_allclose(slopes[0], differences(lambda x: jnp.sum(onset(x) ** 2))(X), 1e-5)
    np.testing.assert_allclose(slopes[1:3].T, differences(pair)(X), 1e-5)
    front = flatten(swa.Problem(pair, -5, 5, shape=2))
    np.testing.assert_allclose(jax.jit(front.with_slope)(X)[1].T, differences(pair)(X), 1e-5)
