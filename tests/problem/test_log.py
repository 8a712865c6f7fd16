"""Variables that are searched by their logarithm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS, Spy, both_families, one_and_two, options, values_at

import swa_jax as swa

LOWER, UPPER, LOG = np.array([1e-15, -1, 0.3]), np.array([1e-3, 3, 1e9]), [True, False, True]
TRUTH, SMALL = np.array([3e-12, 1.4, 2e7]), swa.SteepestDescent(population_size=2)


def decades(x, truth):
    return jnp.log(x[0] / truth[0]) ** 2 + (x[1] - truth[1]) ** 2 + jnp.log(x[2] / truth[2]) ** 2


def pair(x, truth):
    return jnp.stack([decades(x, truth), decades(x, truth * jnp.array([10, 1, 1]))])


def task(fun=decades, truth=TRUTH):
    return swa.Problem(fun, LOWER, UPPER, (truth,), log=LOG)


@both_families
@one_and_two
def test_all_that_the_user_sees_is_in_the_users_units(key, method, m):
    fun = decades if m == 1 else pair
    spy, x0 = Spy(fun), np.array([1e-5, 0, 7])
    result = swa.run(key, task(spy), method, max_evals=1_500, x0=x0, **options(m))
    np.testing.assert_allclose(spy.seen()[0], x0)
    assert np.all((LOWER[None] <= spy.seen()) & (spy.seen() <= UPPER[None]))
    np.testing.assert_allclose(np.atleast_2d(result.x).min(axis=0), TRUTH, rtol=1e-2)
    for x, values in (result.x, result.fun), result.archive[:2]:
        np.testing.assert_allclose(values_at(task(fun), x), values, atol=1e-9)


def test_a_bound_is_met_exactly(key):
    result = swa.run(key, task(truth=np.array([1, 0, 0.01])), max_evals=300, history=True)
    assert result.x[0] == UPPER[0] and result.x[2] == LOWER[2]


def test_derivatives_are_in_the_users_units(key):
    def solve(p):
        upper = jnp.stack([p[1], 3, 1e9])
        problem = swa.Problem(decades, LOWER, upper, (jnp.stack([1.0, 1.4, p[0] ** 2]),), log=LOG)
        return swa.run(key, problem, SMALL, max_evals=500).x

    jacobian = jax.jacrev(solve)(jnp.array([500.0, 1e-3]))
    np.testing.assert_allclose(jacobian, [[0, 1], [0, 0], [1_000, 0]], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("gradients", [True, False])
def test_ask_and_tell_are_in_the_users_units(key, gradients):
    outside = swa.Problem(swa.External(gradients=gradients), LOWER, UPPER, log=LOG)
    state, slope = swa.init(key, outside, target=1e-10, history=True), jax.grad(decades)
    while not state.done:
        x = swa.ask(state, outside)
        grad = [slope(row, TRUTH) for row in x] if gradients else None
        state = swa.tell(state, outside, fun=[decades(row, TRUTH) for row in x], grad=grad)
    np.testing.assert_allclose(swa.finish(state, outside).x, TRUTH, rtol=1e-4)
    assert state.num_evals < 200
    with pytest.raises(ValueError, match="with log on 2"):
        swa.finish(state, swa.Problem(outside.fun, LOWER, UPPER))


def test_a_pytree_has_flags_of_its_own_structure(key):
    def fun(x):
        return decades(jnp.append(x["a"], x["b"]), TRUTH)

    lower, upper = ({"a": side[:2], "b": side[2]} for side in (LOWER, UPPER))
    problem = swa.Problem(fun, lower, upper, log={"a": [True, False], "b": True})
    result = swa.run(key, problem, METHODS[0], max_evals=100, history=True)
    assert result.x["b"] == pytest.approx(2e7)


@pytest.mark.parametrize(
    ("lower", "log", "message"),
    [
        ([1, 0], True, r"lower\[1\] = 0.0 is not positive"),
        ({"rate": -1, "size": 1}, True, r"lower\['rate'\] = -1.0 is not positive"),
        ([1, 1], [True] * 3, "does not broadcast"),
        ([1, 1], [0, 2], "True or False"),
        ({"rate": 1}, {"size": True}, "structure of the bounds"),
    ],
)
def test_a_mistake_is_named(lower, log, message):
    with pytest.raises((ValueError, TypeError), match=message):
        swa.Problem(jnp.sum, lower, 9, log=log)


@pytest.mark.parametrize("damping", [None, 1e-40])
def test_reverse_mode_keeps_a_variable_that_is_many_decades_smaller(key, damping):
    def total(truth):
        problem = swa.Problem(decades, LOWER, UPPER, (truth,), log=LOG)
        return swa.run(key, problem, max_evals=100, damping=damping).x.sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(TRUTH), 1, rtol=1e-5)
