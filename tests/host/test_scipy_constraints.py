"""Each problem has the sizes of `limited`, whose code it shares. So its equality comes thrice."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import swa_jax as swa

BOUNDS = [(-3, 3)] * 3


def distance(x):
    return np.sum((x - 2) ** 2, axis=0)


def ring(x):
    return x[0] ** 2 + x[1] ** 2


def ring_slope(x):
    return [2 * x[0], 2 * x[1], 0]


FLAT = LinearConstraint([[0, 0, 1]] * 3, 0.5, 0.5)
OBJECTS = [NonlinearConstraint(ring, 1, 2), FLAT]
DICTS = (
    {"type": "ineq", "fun": lambda x, most: [most - ring(x), ring(x) - 1], "args": (2,)},
    {"type": "eq", "fun": lambda x: [x[2] - 0.5] * 3},
)
WAYS = {
    "objects": {"constraints": OBJECTS},
    "dicts": {"constraints": DICTS},
    "one for all": {
        "constraints": NonlinearConstraint(
            lambda x: [ring(x), *x[[2] * 3]], *[[a, 0.5, 0.5, 0.5] for a in (1, 2)]
        )
    },
    "sparse": {
        "constraints": [OBJECTS[0], LinearConstraint(sparse.csr_array([[0, 0, 2]] * 3), 1, 1)]
    },
    "vectorized": {"constraints": OBJECTS, "vectorized": True},
    "jac of fun alone": {"constraints": DICTS, "jac": lambda x: 2 * (x - 2)},
    "every jac": {
        "constraints": [NonlinearConstraint(ring, 1, 2, jac=ring_slope), FLAT],
        "jac": lambda x: 2 * (x - 2),
    },
    "JAX": {"constraints": OBJECTS, "fun": lambda x: jnp.sum((x - 2) ** 2)},
    "JAX beside NumPy": {
        "constraints": [NonlinearConstraint(lambda x: float(ring(x)), 1, 2), FLAT],
        "fun": lambda x: jnp.sum((x - 2) ** 2),
    },
}


@pytest.mark.parametrize("way", WAYS)
def test_scipys_constraints_are_understood(way):
    found = swa.minimize(**{"fun": distance, "bounds": BOUNDS, "max_evals": 200} | WAYS[way])
    assert found.success and found.maxcv == found.violation < 1e-9
    np.testing.assert_allclose(found.x, [1, 1, 0.5], atol=1e-5)


@pytest.mark.slow
def test_a_lone_scalar_equality():
    flat = {"type": "eq", "fun": lambda x: x[2] - 0.5}
    found = swa.minimize(distance, BOUNDS, constraints=flat, max_evals=200)
    np.testing.assert_allclose(found.x, [2, 2, 0.5], atol=1e-5)


def test_scipy_method_passes_them_on():
    given = {"bounds": BOUNDS, "constraints": DICTS, "options": {"max_evals": 200}}
    found = optimize.minimize(distance, [0, 0, 0], method=swa.scipy_method, **given)
    np.testing.assert_allclose(found.x, [1, 1, 0.5], atol=1e-5)


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        (ring, r"constraints\[0\] must be a LinearConstraint"),
        ({"type": "less", "fun": ring}, "needs a 'type'"),
        ([FLAT, {"type": "ineq", "fun": lambda x: x[0] > 1}], r"constraints\[1\] gave booleans"),
        (NonlinearConstraint(ring, 2, 1), "Were they swapped"),
        (NonlinearConstraint(ring, [0, 0], 1), "gives 1 value"),
        (NonlinearConstraint(lambda x: None, 0, 1), "must return real numbers"),
        (LinearConstraint([1, 1], 0, 1), "a column for each of the 3"),
    ],
)
def test_a_faulty_constraint_is_named_before_the_objective_is_called(constraints, words):
    with pytest.raises((TypeError, ValueError), match=words):
        swa.minimize(lambda x: 1 / 0, BOUNDS, constraints=constraints)
