import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swa_jax as swa


def sphere(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("lower", "upper", "shape", "expected"),
    [
        (-1, 1, None, ()),
        (-1, 1, 3, (3,)),
        ([0, 0], 1, None, (2,)),
        ((0, 0), (1, 2), (4, 2), (4, 2)),
        (np.zeros((2, 1), int), [[1, 2, 3]], None, (2, 3)),
    ],
)
def test_bounds_broadcast_to_floating_point(lower, upper, shape, expected):
    problem = swa.Problem(sphere, lower, upper, shape=shape)
    assert problem.lower.shape == problem.upper.shape == expected
    assert problem.lower.dtype == problem.upper.dtype == jnp.float64


def test_python_numbers_follow_the_dtype_of_the_arrays():
    problem = swa.Problem(sphere, {"a": np.zeros(2, "f4"), "b": 0}, {"a": [1, 2], "b": 1.0})
    assert {leaf.dtype for leaf in jax.tree.leaves(problem)} == {np.dtype("f4")}


def test_a_scalar_bound_covers_a_whole_pytree():
    problem = swa.Problem(sphere, 0, [jnp.ones(2), jnp.ones(3)])
    assert [leaf.shape for leaf in problem.lower] == [(2,), (3,)]


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        ([0, 2], [1, 1], r"lower\[1\] = 2 is above upper\[1\] = 1. Were the bounds swapped"),
        ({"a": [0, 2]}, {"a": 1}, r"lower\['a'\]\[1\] = 2 is above"),
        ([0, np.inf], np.inf, r"lower\[1\] = inf is not finite"),
        (0, [1, np.nan], r"upper\[1\] = nan is not finite"),
        (np.float32(0), 1e39, "not finite in float32"),
        (np.float32(-3e38), 3e38, "upper - lower is not finite"),
        ([0, 0], [1, 1, 1], r"shape \(2,\), which does not broadcast"),
        ({"a": 0}, {"b": 1}, "differ in structure"),
        ([[0, 0], [0]], 1, "not a rectangular array"),
        ([], [], "empty"),
        (None, 1, "must hold real numbers"),
    ],
)
def test_bad_bounds_are_named(lower, upper, message):
    with pytest.raises((ValueError, TypeError), match=message):
        swa.Problem(sphere, lower, upper)


def test_known_bounds_are_checked_inside_jit():
    with pytest.raises(ValueError, match="swapped"):
        jax.jit(lambda: swa.Problem(sphere, [2.0], [1.0]))()


@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda x: jnp.outer(x, x), r"returned shape \(2, 2\)"),
        (lambda x: x[:0], r"returned shape \(0,\)"),
        (lambda x: (sphere(x), 2 * x), "no gradient"),
        (lambda x: None, "returned None"),
        (lambda x: {"loss": sphere(x)}, "must return a scalar"),
        (lambda x: sphere(x) * 1j, "complex"),
        (lambda x: 1.0 if x[0] > 0 else 0.0, "cannot be traced"),
    ],
)
def test_a_wrong_objective_is_named(key, fun, message):
    with pytest.raises((ValueError, TypeError), match=message):
        swa.run(key, swa.Problem(fun, 0, 1, shape=2))
