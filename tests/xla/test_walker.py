import jax
import jax.numpy as jnp
import numpy as np

from swa_jax._xla.walker import bind, walk


def walked(function, *inputs):
    """Return the outputs, and the names of the operations that the walk has applied."""
    names = []

    def apply(equation, given):
        names.append(equation.primitive.name)
        return bind(equation, given)

    return walk(jax.make_jaxpr(function)(*inputs), inputs, apply), names


def test_calls_are_opened_and_nothing_is_computed_twice_or_in_vain():
    def function(x):
        jnp.exp(x)
        return jax.jit(jnp.sin)(2 * x) + jnp.sin(2 * x)

    (value,), names = walked(function, jnp.ones(2))
    np.testing.assert_allclose(value, 2 * np.sin(2))
    assert names == ["mul", "sin", "add"]


def test_constants_that_only_compare_equal_stay_apart():
    outputs, _ = walked(lambda x: (1 / (x * 0.0), 1 / (x * -0.0)), jnp.ones(()))
    assert [float(each) for each in outputs] == [np.inf, -np.inf]


def test_an_effect_happens_as_often_as_it_was_traced():
    seen = []

    def note(x):
        jax.debug.callback(seen.append, x)

    walked(lambda x: (jax.jit(note)(x), jax.jit(note)(x)), jnp.ones(()))
    jax.effects_barrier()
    assert len(seen) == 2
