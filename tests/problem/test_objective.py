import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import both_drivers, slow_if

import swa_jax as swa
from swa_jax._problem.objective import flatten

METHOD = swa.SteepestDescent(population_size=2)


@dataclasses.dataclass
class Model:
    centre: object

    def __call__(self, x):
        return jnp.sum((x - self.centre) ** 2)


def in_a_jit(model):
    return lambda x: jax.jit(lambda x: model(x))(x)


def in_a_rule(model):
    """The value never changes, so only the derivative can tell."""

    def fun(x):
        level = jax.custom_jvp(lambda x: jnp.sum(0 * x) + 1)
        level.defjvps(lambda t, _, x: jnp.sum(2 * (x - model.centre) * t))
        return level(x)

    return fun


@both_drivers
@pytest.mark.parametrize("wrap", [lambda model: model, in_a_jit], ids=["plain", "jit"])
@pytest.mark.parametrize("kind", [float, functools.partial(np.full, 2)], ids=["number", "array"])
@slow_if(lambda fused, wrap, kind: fused and (wrap is not in_a_jit or kind is float))
def test_a_changed_attribute_is_never_stale(key, wrap, kind, fused):
    model = Model(None)
    task = swa.Problem(wrap(model), 0, 1, shape=2)
    for centre in (0.25, 0.75):
        model.centre = kind(centre)
        np.testing.assert_allclose(swa.run(key, task, METHOD, max_evals=99, fused=fused).x, centre)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("captured", [False, True])
def test_an_array_that_is_changed_in_place_is_never_stale(key, x64, captured):
    centre = np.zeros(2)
    fun, args = (Model(centre), ()) if captured else (lambda x, c: Model(c)(x), (centre,))
    with jax.enable_x64(x64):
        task = swa.Problem(fun, 0, 1, args, shape=2)
        for centre[:] in (0.25, 0.75):
            np.testing.assert_allclose(swa.run(key, task, METHOD, max_evals=99).x, centre, 1e-5)


def test_a_changed_derivative_rule_is_never_stale():
    model = Model(None)
    task = swa.Problem(in_a_rule(model), 0, 1, shape=2)
    for centre in (0.25, 0.75):
        model.centre = centre
        assert flatten(task).with_slope(jnp.zeros(2))[1].tolist() == [-2 * centre] * 2


def test_equal_traces_share_a_program():
    def program(centre):
        return flatten(swa.Problem(lambda x: jax.nn.relu(Model(centre)(x)), 0, 1, shape=2)).program

    assert program(0.5) is program(0.5) is not program(0.6)
    assert program(np.zeros(2)) is program(np.ones(2))  # A captured array is an argument.


def test_callbacks_that_look_alike_stay_apart(key):
    def counter():
        calls = 0

        def count(x):
            nonlocal calls
            calls += 1

        def fun(x):
            jax.debug.callback(lambda x: count(x), x)
            return x**2

        return swa.Problem(fun, -1, 1), lambda: calls

    (first, _), (second, calls) = counter(), counter()
    assert flatten(first).program is flatten(first).program
    result = swa.run(key, second, METHOD, max_evals=20)
    jax.effects_barrier()
    assert calls() == result.num_evals


def test_a_list_of_scalars_is_several_objectives():
    objective = flatten(swa.Problem(lambda x: [x, 2 * x, 1], 0, 1))
    fun, grad = objective.with_slope(jnp.array([0.5]))
    assert fun.tolist() == [0.5, 1, 1]
    assert grad.tolist() == [[1], [2], [0]]
