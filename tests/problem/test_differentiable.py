"""Objectives with derivatives of their own, or with only one mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import slow_if

import swa_jax as swa
from swa_jax._problem.objective import flatten


@jax.custom_vjp
def exp_by_vjp(x):
    return jax.lax.stop_gradient(jnp.exp(x))


exp_by_vjp.defvjp(lambda x: (exp_by_vjp(x),) * 2, lambda y, g: (y * g,))


@jax.custom_jvp
def exp_by_jvp(x):
    return jax.pure_callback(np.exp, x, x, vmap_method="expand_dims")


exp_by_jvp.defjvps(lambda t, y, x: y * t)


def exp_by_loop(x):
    def add_term(loop):
        i, term, total = loop
        return i + 1, term * x / i, total + term * x / i

    start = 1.0, jnp.ones_like(x), jnp.ones_like(x)
    return jax.lax.while_loop(lambda loop: loop[0] < 20, add_term, start)[2]


every_exp = pytest.mark.parametrize("exp", [exp_by_vjp, exp_by_jvp, exp_by_loop])


@every_exp
@slow_if(lambda exp: exp is exp_by_jvp)
def test_the_minimum_is_found_and_differentiated(key, exp):
    def solve(a):
        task = swa.Problem(lambda x: jnp.sum(exp(x) - a * x), -1, 2, shape=2)
        return swa.run(key, task, swa.SteepestDescent(population_size=2), max_evals=500).x[0]

    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.value_and_grad(solve)(1.5), (np.log(1.5), 1 / 1.5), 1e-3)


@pytest.mark.parametrize("exp", [exp_by_vjp, exp_by_loop])
def test_several_objectives_have_their_jacobian_in_both_modes(exp):
    objective = flatten(swa.Problem(lambda x, k: exp(x) * k, -1, 2, (2,), shape=2))
    x = jnp.array([0.3, 1.0])
    np.testing.assert_allclose(objective.with_slope(x)[1], np.diag(2 * np.exp(x)))
    np.testing.assert_allclose(jax.jacfwd(objective.value)(x), np.diag(2 * np.exp(x)))


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.sum(np.sin(x)),
        lambda x: float(x[0]),
        lambda x: x.fill(0),
        lambda x: jax.pure_callback(np.sum, x[0], x),
    ],
    ids=["ufunc", "float", "in place", "callback"],
)
def test_a_numpy_objective_is_sent_to_minimize(key, fun):
    with pytest.raises((TypeError, AttributeError), match=r"swa_jax\.minimize"):
        swa.run(key, swa.Problem(fun, 0, 1, shape=2))
