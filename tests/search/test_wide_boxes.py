"""Boxes far wider than the answer, as people write "no bound"."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import problem, solve

import swa_jax as swa

BOXES = {
    "1e12": (-1e12, 1e12),
    "1e50": (-1e50, 1e50),
    "1e300": (-1e300, 1e300),
    "one-sided": ([0, -1e30, 0.1], 1e30),
    "mixed": ([-1e50, -2, -1e20], [1e50, 2, 2]),
}
every_box = pytest.mark.parametrize("box", BOXES.values(), ids=BOXES)


@every_box
@pytest.mark.parametrize("ripple", [0.0, 3.0])
def test_the_minimum_is_found_to_full_precision(key, box, ripple):
    task = problem(1, *box, ripple=ripple)
    np.testing.assert_allclose(solve(key, task, None, 5_000).x, task.args[0], atol=1e-7)


def landscapes(x, centre, unit, kind):
    z = (x - centre) / unit
    valley = jnp.sum(100 * (z[1:] - 2 * z[:-1] - z[:-1] ** 2) ** 2 + z[:-1] ** 2)
    rippled = jnp.sum(z**2 + 3 - 3 * jnp.cos(2 * jnp.pi * z))
    return jax.lax.select_n(kind, z @ z, valley, rippled, -jnp.expm1(-z @ z / 50))


@pytest.mark.parametrize("kind", range(4), ids=["sphere", "valley", "ripples", "well"])
@pytest.mark.parametrize(
    ("size", "unit", "bound"),
    [(1e-6, 1e-7, 1e50), (1, 1, 1e50), (1e4, 1e3, 1e50), (1e20, 1e19, 1e50), (1e9, 1e8, 2e9)],
)
def test_the_answer_may_have_any_size(key, kind, size, unit, bound):
    args = size * np.array([0.7, -1.2, 0.4]), float(unit), kind
    task = swa.Problem(landscapes, -bound, bound, args, shape=3)
    assert swa.run(key, task, target=1e-12, max_evals=50_000, history=True).success


@every_box
def test_a_front_is_found(key, box):
    result = solve(key, problem(2, *box), None)
    np.testing.assert_allclose(result.x[:, :2], np.tile([0.7, -1.2], (8, 1)), atol=0.03)
    np.testing.assert_allclose(result.x[np.array([0, -1]), 2], [0.4, 1.4], atol=1e-3)
    assert np.diff(result.x[:, 2]).max() < 0.25


@pytest.mark.parametrize("x0", [None, [3e40, -1e45, 1e49]])
def test_finite_differences_find_it_too(x0):
    found = swa.minimize(lambda x: np.sum((x - 0.7) ** 2), [(-1e50, 1e50)] * 3, x0, max_evals=2_000)
    np.testing.assert_allclose(found.x, 0.7, atol=1e-7)


@pytest.mark.slow
def test_the_answer_has_its_derivative(key):
    def first(centre):
        task, method = problem(1, -1e50, 1e50, centre), swa.SteepestDescent(population_size=2)
        return swa.run(key, task, method, x0=centre + 0.1, max_evals=200).x[0]

    np.testing.assert_allclose(jax.grad(first)(jnp.array([0.7, -1.2, 0.4])), [1, 0, 0], atol=1e-9)
