import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import both_families, is_adaptive, slow_if

import swa_jax as swa


def rippled(x, a):
    """Its global minimum is at x = (a0^2, sin a1), among many local ones, with value a0 a1."""
    z = x - jnp.stack([a[0] ** 2, jnp.sin(a[1])])
    z = jnp.stack([z[0] + z[1] / 2, z[1]])
    return jnp.sum(z**2 + (1 - jnp.cos(2 * jnp.pi * z)) / 4) + a[0] * a[1]


def exact(a):
    return jnp.stack([a[0] ** 2, jnp.sin(a[1]), a[0] * a[1]])


def solved(key, method, a):
    box = jnp.full(2, 2, a.dtype)
    result = swa.run(key, swa.Problem(lambda x: rippled(x, a), -box, box), method, max_evals=4_000)
    return jnp.append(result.x, result.fun)


@both_families
@slow_if(is_adaptive)
def test_captured_values_get_the_closed_form_derivative(key, method):
    a = jnp.array([0.8, -0.5])
    jacobian = jax.jacrev(solved, argnums=2)(key, method, a)
    np.testing.assert_allclose(jacobian, jax.jacobian(exact)(a), atol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "atol", "method"), [("float32", 1e-3, swa.SteepestDescent()), ("float64", 1e-6, None)]
)
@pytest.mark.slow
def test_second_derivatives_under_jit_vmap_and_scan(key, dtype, atol, method):
    def each(batch):
        hessian = jax.vmap(jax.hessian(lambda a: solved(key, method, a)))
        return jax.lax.map(hessian, batch)

    batch = jnp.array([[[0.8, -0.5], [-1.1, 0.3]]], dtype)
    expected = jax.vmap(jax.vmap(jax.hessian(exact)))(batch)
    np.testing.assert_allclose(jax.jit(each)(batch), expected, atol=atol)


@pytest.mark.slow
def test_args_match_finite_differences_where_there_is_no_closed_form(key):
    def tilted(x, a):
        return jnp.sum(x**2 / 4 + jnp.sin(3 * x + a[1]) + a[0] * x) + a[2] * x[0] * x[1]

    def solve(a):
        result = swa.run(key, swa.Problem(tilted, -5, 5, (a,), shape=2), max_evals=3_000)
        return jnp.append(result.x, result.fun)

    def central(e):
        return (solve(a + e) - solve(a - e)) / 2

    # A long step of fourth order, since x is known to only half the digits of its value.
    a, h = jnp.array([0.3, 0.7, 0.1]), 1e-2
    differences = [(8 * central(h * e) - central(2 * h * e)) / (6 * h) for e in np.eye(3)]
    np.testing.assert_allclose(jax.jacfwd(solve)(a), np.transpose(differences), atol=1e-6)


def test_bounds_fixed_and_ignored_variables_in_a_pytree(key):
    def fun(x, a):
        return (x["free"] - a * x["pressed"]) ** 2 + (x["pressed"] - 5) ** 2 + 3 * x["fixed"]

    def solve(p):
        lower = {"free": -9, "pressed": 0, "fixed": p[2], "ignored": -1}
        upper = {"free": 9, "pressed": p[1], "fixed": p[2], "ignored": 1}
        problem = swa.Problem(fun, lower, upper, (p[0],))
        result = swa.run(key, problem, swa.SteepestDescent(population_size=4), max_evals=2_000)
        return jnp.stack([*(result.x[name] for name in lower), result.fun])

    expected = [[2, 1.5, 0], [0, 1, 0], [0, 0, 1], [0, 0, 0], [0, -6, 3]]
    np.testing.assert_allclose(jax.jacrev(solve)(jnp.array([1.5, 2.0, 0.5])), expected, atol=1e-6)


def shapes(x, a, kind):
    z = x - a
    ridge = jnp.sum(z) ** 2  # Its minima form a line, so no single x has a derivative.
    valley = 100 * (z[1] - z[0] ** 2) ** 2 + z[0] ** 2
    return jnp.stack([valley, jnp.sum(jnp.abs(z) + x**2 / 9), ridge])[kind]


@jax.jit
def slopes(key, kind, max_evals):
    def fields(a):
        problem = swa.Problem(shapes, -2, 2, (a, kind), shape=2)
        method = swa.SteepestDescent(population_size=2)
        result = swa.run(key, problem, method, max_evals=max_evals, history=True)
        chosen = result.x[0], result.fun, result.archive.fun[0], result.history.fun[-1]
        return jnp.stack(chosen), result.stationarity

    return jax.jacrev(fields, has_aux=True)(0.3)


def test_fields_without_a_derivative_give_nan_and_spoil_no_other(key):
    derivatives, stationarity = slopes(key, 0, 2_000)
    np.testing.assert_allclose(derivatives, [1, 0, np.nan, np.nan], atol=1e-6)
    assert stationarity < 1e-8


@pytest.mark.parametrize(("kind", "max_evals"), [(0, 10), (1, 2_000)], ids=["unfinished", "kink"])
def test_a_point_that_is_not_stationary_says_so(key, kind, max_evals):
    derivatives, stationarity = slopes(key, kind, max_evals)
    assert np.isnan(derivatives).all()
    assert stationarity > 1e-3


def test_a_failed_solve_gives_nan_for_x_and_leaves_the_value(key):
    derivatives, _ = slopes(key, 2, 2_000)
    np.testing.assert_allclose(derivatives[:2], [np.nan, 0], atol=1e-6)


@both_families
@pytest.mark.slow
def test_rows_follow_their_subproblems_and_the_ideal_point(key, method):
    # With the ideal point (a1, -a1), row i balances sqrt(w0) x0 = sqrt(w1) (a0 - x0).
    def pair(x, a):
        rest = (x[1] - a[1]) ** 2
        return jnp.stack([x[0] ** 2 + rest + a[1], (x[0] - a[0]) ** 2 + rest - a[1]])

    weights = jnp.array([[1.0, 4.0], [9.0, 1.0], [0.0, 1.0]])

    def rows(a):
        problem = swa.Problem(pair, -3, 3, (a,), shape=2)
        result = swa.run(key, problem, method, weights=weights, max_evals=2_000)
        return jnp.hstack([result.x, result.fun])

    def closed_form(a):
        x = jnp.stack([a[0] * jnp.array([2 / 3, 1 / 4, 1]), jnp.full(3, a[1])], axis=1)
        return jnp.hstack([x, jax.vmap(pair, (0, None))(x, a)])

    a = jnp.array([1.5, 0.4])
    np.testing.assert_allclose(jax.jacrev(rows)(a), jax.jacobian(closed_form)(a), atol=1e-6)


@pytest.mark.slow
def test_steps_with_an_optax_downstream_can_be_unrolled(key):
    method = swa.Classic(population_size=6, downstream=optax.adam(0.05))

    @jax.jit
    def loss(a):
        # The third variable is ignored, so Adam sees a slope of exactly 0.
        problem = swa.Problem(lambda x: rippled(x[:2], a), -2, 2, shape=3)
        state = swa.init(key, problem, method)
        state, _ = jax.lax.scan(lambda s, _: (swa.step(s, problem, method), None), state, length=5)
        result = swa.finish(state, problem, method)
        return result.fun + result.x.sum()

    a, h = jnp.array([0.8, -0.5]), 1e-6
    differences = [(loss(a + h * e) - loss(a - h * e)) / (2 * h) for e in np.eye(2)]
    np.testing.assert_allclose(jax.grad(loss)(a), differences, rtol=1e-5)
