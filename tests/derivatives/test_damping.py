"""`damping=`. The rule is tested at given points, which needs no search, and through whole runs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import is_adaptive, slow_if

import swa_jax as swa
from swa_jax._derivatives import implicit
from swa_jax._derivatives.damped import Damping
from swa_jax._problem.objective import flatten

both_modes = pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
A = jnp.array([0.4, -0.7])


def at(problem, x, damping):
    objective = flatten(problem)
    x = jnp.asarray(x, float)
    x = x if objective.logs is None else objective.logs.inward(x)
    fun = jax.lax.stop_gradient(objective.value(x).ravel()[0])
    x, fun = implicit.minimum(objective, x, fun, Damping(jnp.asarray(damping), jnp.asarray(1e-6)))
    return jnp.append(objective.outward(x), fun)


def textbook(fun, x, a, damping):
    """-(H + d I)^-1 times the mixed derivative, and the derivative of the value at a fixed x."""
    x = jnp.asarray(x, float)
    matrix = jax.hessian(fun)(x, a) + damping * jnp.eye(len(x))
    moves = -jnp.linalg.solve(matrix, jax.jacfwd(jax.grad(fun), 1)(x, a))
    return jnp.vstack([moves, jax.grad(fun, 1)(x, a)])


def wavy(x, a):
    return jnp.sum(jnp.sin(2 * x * a + 1)) + a[0] * x[0] * x[1] + x[0] ** 2 / 3


SHAPES = {
    "in mid-descent": (wavy, [2.5, 1.2]),
    "where it is concave": (wavy, [0.7, 0.1]),
    "on a flat direction": (lambda x, a: (x.sum() - a @ a) ** 2, [0.25, 0.4]),
    "at a kink": (lambda x, a: a[1] ** 2 * jnp.abs(x[0] - a[0]) + (x[1] - a[0]) ** 2, [0.4, 0.4]),
}


@both_modes
@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("log", [False, True])
@slow_if(lambda mode, name, log: log and name != "in mid-descent")
def test_it_is_the_implicit_rule_with_a_shifted_hessian_in_the_users_units(mode, name, log):
    fun, x = SHAPES[name]

    def answer(a):
        return at(swa.Problem(fun, [0.01, -3], [30, 3], (a,), log=[log, False]), x, 0.05)

    np.testing.assert_allclose(jax.jit(mode(answer))(A), textbook(fun, x, A, 0.05), atol=1e-9)


def test_a_bound_holds_a_variable_only_while_that_presses_against_it():
    def first(given):
        problem = swa.Problem(lambda x: (x[0] - given[0]) ** 2, -3, given[1:])
        return at(problem, [1.0], 2.0)[0]

    derivatives = jax.jit(jax.vmap(jax.grad(first)))(jnp.array([[2.0, 1.0], [0.0, 1.0]]))
    np.testing.assert_allclose(derivatives, [[0, 1], [0.5, 0]], atol=1e-12)


@both_modes
def test_a_singular_hessian_without_any_damping_still_gives_finite_numbers(mode):
    fun, x = SHAPES["on a flat direction"]
    assert np.isfinite(mode(lambda a: at(swa.Problem(fun, -3, [3, 3], (a,)), x, 0.0))(A)).all()


def test_it_has_second_derivatives():
    def first(a):
        return at(swa.Problem(lambda x: (x[0] - a**3) ** 2, -3, [3]), [1.0], 2.0)[0]

    assert jax.jit(jax.hessian(first))(1.0) == pytest.approx(3)


def faulty(x, a, shift, cusp):
    """With a `cusp`, the slopes at the minimum are NaN. With a `shift` of NaN, so is all."""
    z = x - a - shift
    return jnp.sum(z**2) + jnp.sum(a * jnp.sqrt(jnp.where(cusp, 0 * z**2, 1)))


@functools.cache
def batch_of_runs(method, mode):
    def answers(a, damping):
        def one(shift, cusp, damping):
            problem = swa.Problem(faulty, -3, 3, (a, shift, cusp), shape=2)
            result = swa.run(jax.random.key(0), problem, method, max_evals=200, damping=damping)
            return jnp.hstack([result.x, result.fun, result.archive.x[0]]), result.status

        faults = jnp.array([0, jnp.nan, 0, 0]), jnp.array([False, False, True, False])
        return jax.vmap(one)(*faults, damping)

    return jax.jit(mode(answers, has_aux=True))


@both_modes
@pytest.mark.parametrize("method", [swa.Streams(), swa.Adaptive()], ids=lambda m: type(m).__name__)
@pytest.mark.parametrize("wrong", [-1.0, np.nan, np.inf])
@slow_if(is_adaptive)
def test_in_a_batch_a_run_that_fails_has_a_zero_derivative_and_spoils_no_other(mode, method, wrong):
    derivatives, statuses = batch_of_runs(method, mode)(A, jnp.array([2, 2, 2, wrong]))
    expected = np.vstack([np.eye(2) / 2, np.ones(2), np.zeros((2, 2))])
    np.testing.assert_allclose(derivatives[0], expected, atol=1e-6)
    assert np.isfinite(derivatives).all() and not derivatives[1::2].any()
    assert list(statuses[1::2]) == [swa.Status.NO_FINITE_VALUE, swa.Status.INVALID_OPTION]


@pytest.mark.parametrize("wrong", [-1e-3, np.nan, np.inf, 1e300, [0.1, 0.2], True])
@pytest.mark.parametrize("door", [swa.run, swa.init, swa.sweep])
def test_a_damping_that_is_no_size_is_refused(key, door, wrong):
    problem = swa.Problem(lambda x: x @ x, jnp.float32(-1), 1, shape=2)
    with pytest.raises(ValueError, match="damping"):
        door(jax.random.split(key, 3) if door is swa.sweep else key, problem, damping=wrong)


def bowl(a):
    return swa.Problem(lambda x, a: jnp.sum((x - a) ** 2), -3, 3, (a,), shape=2)


def test_it_changes_no_result(key):
    keys = jax.random.split(key, 2)
    plain = swa.run(keys[1], bowl(A), max_evals=30)
    damped = swa.run(keys[1], bowl(A), max_evals=30, damping=1.0)
    swept = swa.sweep(keys, bowl(A), max_evals=30, damping=[0.1, 0.2], progress=False)
    np.testing.assert_array_equal(damped.x, plain.x)
    np.testing.assert_allclose(swept.x[1], plain.x)


def test_a_state_keeps_it_through_a_file(key, tmp_path):
    swa.save(tmp_path / "state.npz", swa.init(key, bowl(A), max_evals=30, damping=2.0))
    state = swa.load(tmp_path / "state.npz")
    found = jax.jacfwd(lambda a: swa.finish(state, bowl(a)).x)(A)
    np.testing.assert_allclose(found, np.eye(2) / 2)


@pytest.mark.slow
def test_the_rows_of_an_unfinished_front_have_finite_derivatives(key):
    def rows(a):
        problem = swa.Problem(lambda x: jnp.abs(x - a) + jnp.sin(x[::-1]), -3, 3, shape=2)
        method = swa.SteepestDescent(population_size=4)
        result = swa.run(key, problem, method, weights=4, max_evals=12, damping=0.1)
        return jnp.hstack([result.x, result.fun])

    found = jax.jit(jax.jacrev(rows))(A)
    assert np.isfinite(found).all() and found.any()
