import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swa_jax as swa
from swa_jax.problems import get

E, HALF = math.e, math.sqrt(0.5)
# g of MF3 and MF5 when one variable of z is 0.1 and n = 2 or 3.
G3 = -20 * math.exp(-math.sqrt(1 + 0.1 / 2)) - math.exp(1 / 2) + 20 / E + E
G5 = -20 * math.exp(-math.sqrt(1 + 0.1 / 3)) - math.exp(1 / 3) + 20 / E + E


def value(problem, x):
    return problem.fun(jnp.asarray(x), *problem.args)


@pytest.mark.parametrize(
    ("name", "x", "expected"),
    [
        ("SF1", [0.5, 1.0], 6.25 + 1),
        ("SF2", [1.0, -1.0], 20 / E - 20 * math.exp(-math.sqrt(2))),
        ("MF1", [0.25, 0.1], [6.01 + 0.75, 6.01 + 0.25]),
        ("MF2", [1 / 3, 0.2], [0.04 + math.sqrt(0.75), 0.04 + 0.5]),
        ("MF3", [1.0, 0.1], [G3 + 1 - math.cos(1), G3 + 1 - math.sin(1)]),
        ("MF4", [0.5, 0.5, 0.2], [0.54, 0.54, 0.04 + HALF]),
        ("MF5", [0.5, 0.0, 0.1], [G5, G5 + 1 - HALF, G5 + 1 - HALF]),
    ],
)
def test_values_match_the_printed_formulas(name, x, expected):
    np.testing.assert_allclose(value(get(name, len(x)), x), expected)


@pytest.mark.parametrize("name", ["SF1", "SF2", "SF3", "SF4"])
def test_a_shifted_optimum_is_zero_inside_the_box_and_off_centre(name):
    problem = get(name, 7, shift=True, seed=3)
    assert abs(problem.f_opt) < 1e-14
    assert 0.2 < np.max(np.abs(problem.x_opt) / problem.upper) <= 0.8
    assert value(problem, problem.x_opt + 0.01) > 1e-4


def test_a_rotation_keeps_lengths_and_couples_the_variables():
    problem = get("SF3", 5)
    rotation, x = problem.args[1], jnp.linspace(-1, 2, 5)
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(5), atol=1e-14)
    np.testing.assert_allclose(value(problem, x), value(get("SF1", 5), rotation @ x))
    assert abs(jax.hessian(lambda x: value(problem, x))(x)[0, 1]) > 1


def test_fronts_have_their_closed_forms_and_offsets():
    np.testing.assert_allclose(get("MF1").front(5)[:, 0], [0, 0.25, 0.5, 0.75, 1], atol=1e-4)
    for name in ("MF2", "MF4"):
        np.testing.assert_allclose(np.linalg.norm(get(name).front(), axis=1), 1)
    arc = get("MF3", shift=True).front() - (E - math.exp(9 / 10))
    np.testing.assert_allclose(np.linalg.norm(arc - 1, axis=1), 1)
    np.testing.assert_allclose(get("MF5").front().min(axis=0), E - math.exp(8 / 10))


def test_a_three_objective_front_is_even():
    points = get("MF4").front()
    gaps = np.sort(np.linalg.norm(points[:, None] - points[None], axis=2), axis=1)[:, 1]
    assert len(points) == 1_000 and gaps.max() < 2 * gaps.min()


def test_unknown_names_and_sizes_are_refused():
    with pytest.raises(ValueError, match="Choose from SF1"):
        get("SF9")
    with pytest.raises(ValueError, match="at least 3"):
        get("MF4", 2)


def test_a_benchmark_is_a_pytree():
    problem = jax.jit(lambda p: p)(get("MF1"))
    assert isinstance(problem, swa.Problem) and problem.front().shape == (500, 2)
