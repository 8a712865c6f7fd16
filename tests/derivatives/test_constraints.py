"""The rule is tested at known solutions, which needs no search, and once through a whole run."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from limited import ball, downhill, square
from support import slow_if

import swa_jax as swa
from swa_jax._derivatives import implicit
from swa_jax._problem.objective import flatten

HALF = 0.5**0.5


def disc(r):
    return swa.Problem(downhill, jnp.full(2, -3, r.dtype), 3, ineq=lambda x: ball(x, r))


def at(make, x):
    def answer(a):
        problem = make(a)
        fun = jax.lax.stop_gradient(problem.fun(jnp.asarray(x, float), *problem.args))
        return jnp.append(*implicit.minimum(flatten(problem), jnp.asarray(x, float), fun))

    return answer


@pytest.mark.slow
def test_a_batch_of_runs_has_the_discs_derivatives(key):
    def solved(r):
        result = swa.run(key, disc(r), max_evals=300)
        return jnp.append(result.x, result.fun), result.multipliers.ineq

    radii = jnp.array([0.5, 2.0], "float32")
    jacobians, multipliers = jax.jit(jax.vmap(jax.jacrev(solved, has_aux=True)))(radii)
    np.testing.assert_allclose(jacobians, [[HALF, HALF, -2 * HALF]] * 2, atol=1e-4)
    np.testing.assert_allclose(multipliers, HALF / radii, rtol=1e-3)


def plane(a, **given):
    return swa.Problem(lambda x, a: square(x), -3, 3, (a,), shape=2, **given)


CASES = {
    "repeated equalities": (
        lambda a: plane(a, eq=lambda x, a: jnp.array([1, 1, 1e-5]) * (x.sum() - a**2)),
        lambda a: jnp.array([a**2 / 2, a**2 / 2, a**4 / 2]),
    ),
    "a slack inequality": (
        lambda a: plane(a, ineq=lambda x, a: [a - x[0], x[1] - 2 * a]),
        lambda a: jnp.array([a, 0, a**2]),
    ),
    "a vertex of a linear program": (
        lambda a: swa.Problem(downhill, 0, [3, 3], ineq=lambda x: [a * x[0] - 1, x[1] - x[0] / 2]),
        lambda a: jnp.array([1, 0.5, -1.5]) / a,
    ),
    "a constraint and a bound": (
        lambda a: swa.Problem(downhill, 0, [a / 3, 3], ineq=ball),
        lambda a: jnp.array([x := a / 3, y := jnp.sqrt(1 - x**2), -x - y]),
    ),
    "an integer": (
        lambda a: plane(a, eq=lambda x, a: x.sum() - 2 * a, integer=[True, False]),
        lambda a: jnp.array([1, 2 * a - 1, 1 + (2 * a - 1) ** 2]),
    ),
}


@pytest.mark.parametrize("name", CASES)
@slow_if(lambda name: name in ("a slack inequality", "a vertex of a linear program"))
def test_first_derivatives_match_the_closed_form(name):
    make, exact = CASES[name]
    found = jax.jit(jax.jacrev(at(make, exact(1.2)[:2])))(1.2)
    np.testing.assert_allclose(found, jax.jacfwd(exact)(1.2), atol=1e-9)


@pytest.mark.slow
def test_second_derivatives_match_the_closed_form():
    make, exact = CASES["a constraint and a bound"]
    found = jax.jit(jax.hessian(at(make, exact(1.2)[:2])))(1.2)
    np.testing.assert_allclose(found, jax.hessian(exact)(1.2), atol=1e-9)


def test_a_point_that_is_no_solution_has_no_derivative():
    def derivative(x):
        return jax.jacfwd(at(disc, x))(jnp.asarray(1.0))

    # Inside, outside, on the rim, and the maximum.
    x = jnp.array([[0.5, 0.5], [1, 1], [1, 0], [-HALF, -HALF], [HALF, HALF]])
    np.testing.assert_array_equal(
        np.isnan(jax.jit(jax.vmap(derivative))(x)).all(axis=1), [1, 1, 1, 1, 0]
    )


@pytest.mark.slow
def test_rows_follow_their_constraint(key):
    weights = np.array([[1.0, 1.0], [1.0, 2.0]])

    def rows(r):
        problem = swa.Problem(lambda x: x, -3, [3, 3], ineq=lambda x: ball(x, r))
        return swa.run(key, problem, weights=weights, max_evals=1_500).x

    x, dx = jax.jvp(rows, (2.0,), (1.0,))
    np.testing.assert_allclose(dx, x / 2, atol=1e-6)  # The whole problem scales with r.


@pytest.mark.parametrize("n", [3, 300])
@slow_if(lambda n: n > 3)
def test_a_run_and_its_derivative_lower_for_cuda_without_a_host_callback(key, n):
    def least(r):
        whole = np.arange(n) == 0
        problem = swa.Problem(downhill, -3, 3, (r,), shape=n, ineq=ball, integer=whole)
        return swa.run(key, problem).fun

    text = jax.export.export(jax.jit(jax.grad(least)), platforms=["cuda"])(1.0).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @(\w*callback|lapack)", text)
