"""Each equation of the paper against values worked out by hand."""

import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from swa_jax._classic import line_search, neighbors, penetration
from swa_jax._core.points import Box, Point
from swa_jax._fronts.tchebycheff import Subproblems, best_for_each
from swa_jax._fronts.weights import even_weights

BOX = Box(jnp.full(2, -100.0), jnp.full(2, 100.0))


def descend(x, allowance=99, box=BOX):
    def fun(x):
        return x[0] ** 2 + 3 * x[1] ** 2

    x = jnp.array(x)
    members = Point(x, *jax.vmap(jax.value_and_grad(fun))(x))
    goals, evals = Subproblems(None, None), np.zeros(len(x), int)
    search = line_search.begin(goals, members, box, allowance)
    while search.searching.any():
        trials, wanted, *_ = line_search.ask(search, members, box)
        evals += np.array(wanted)
        points = Point(trials, jax.vmap(fun)(trials), None)
        search = line_search.tell(search, goals, members, points, 1e-16, allowance - evals.sum())
    return SimpleNamespace(point=line_search.reached(search, members, box), evals=evals)


def test_eq_2_and_3_halve_the_step_until_the_value_falls():
    # From (1, 1), f = 4 and g = (2, 6). alpha = 1 gives 76, 1/2 gives 12 and 1/4 gives 1.
    # From (1, 0), alpha = 1 gives the same value and 1/2 gives the minimum.
    flow = descend([[1.0, 1.0], [1.0, 0.0]])
    assert flow.point.x.tolist() == [[0.5, -0.5], [0, 0]]
    assert flow.point.fun.tolist() == [1, 0]
    assert flow.evals.tolist() == [3, 2]


def test_a_line_search_stops_at_its_allowance():
    flow = descend([[1.0, 1.0], [1.0, 0.0]], allowance=4)
    assert flow.point.x.tolist() == [[1, 1], [0, 0]]
    assert flow.evals.sum() == 4


def test_a_step_is_projected_on_the_box():
    flow = descend([[1.0, 1.0]], box=Box(jnp.array([0.5, 0.25]), BOX.upper))
    assert flow.point.x.tolist() == [[0.5, 0.25]]


def test_the_ring_is_the_repeated_shift():
    assert neighbors.ring(4, 2).tolist() == [[1, 2], [2, 3], [3, 0], [0, 1]]


def test_neighbors_are_the_closest_weights():
    share = jnp.array([0.0, 0.9, 0.1, 0.6])
    matrix = neighbors.nearest(jnp.stack([share, 1 - share], axis=1), 2)
    assert matrix.tolist() == [[2, 3], [3, 2], [0, 3], [1, 2]]


@pytest.mark.parametrize(
    ("theirs", "expected"),
    [
        ([6, 7, 8], [1 - 0.1 * (3 - 1), 1 - 0.1 * (2 - 1)]),  # None better; C2 = (3, 2).
        ([1, 2, 3], [1 + 0.1 * (3 - 1), 1 + 0.1 * (2 - 1)]),  # None worse; C1 = (3, 2).
        ([1, 2, 8], [1 + 0.1 * (1 - 7), 1 + 0.1 * (2 - 2)]),  # C1 = (1, 2) and C2 = (7, 2).
        ([5, 5, 5], [1, 1]),
    ],
)
def test_eq_5_in_each_of_its_cases(theirs, expected):
    x = jnp.array([[1.0, 1.0], [2.0, 0.0], [0.0, 4.0], [7.0, 2.0]])
    theirs = jnp.tile(jnp.array(theirs), (4, 1))
    new = penetration.cooperate(x, jnp.full(4, 5), neighbors.ring(4, 3), theirs, jnp.full(4, 0.1))
    np.testing.assert_allclose(new[0], expected)


def test_eq_6_slows_learning_where_the_stream_is_fast():
    rate = penetration.learning_rate(jnp.array([[3.0, 4.0], [0.0, 0.0]]), jnp.array([0.5, 1.0]))
    np.testing.assert_allclose(rate, [0.05 * math.exp(-5), 0.1])


def test_eq_7_redraws_the_chosen_coordinates():
    new = penetration.perturb(jnp.array([[7.0, 8.0]]), BOX, 0.1, jnp.array([[0.075, 0.5]]))
    np.testing.assert_allclose(new, [[-100 + 0.75 * 200, 8]])


def test_eq_7_is_uniform_and_has_probability_p(key):
    new = penetration.perturb(
        jnp.zeros((50_000, 2)), BOX, 0.1, jax.random.uniform(key, (50_000, 2))
    )
    counts, _ = np.histogram(new[new != 0], bins=4, range=(-100, 100))
    np.testing.assert_allclose(counts, 2_500, rtol=0.08)


def test_tchebycheff_value_and_subgradient():
    goals = Subproblems(jnp.array([[0.25, 0.75], [0.9, 0.1]]), jnp.array([1.0, 2.0]))
    jacobian = jnp.array([[1.0, 2.0, 3.0], [4.0, 8.0, 12.0]])
    points = Point(None, jnp.array([[5.0, 4.0]] * 2), jnp.stack([jacobian] * 2))
    np.testing.assert_allclose(goals.value(points.fun), [1.5, 3.6])
    np.testing.assert_allclose(goals.subgradient(points), [[3, 6, 9], [0.9, 1.8, 2.7]])


def test_each_weight_picks_its_own_best_finite_point():
    fun = jnp.array([[jnp.nan, 0], [0, 1], [0.4, 0.4], [1, 0]])
    weights = jnp.array([[1, 0], [0.5, 0.5], [0, 1]])
    assert best_for_each(weights, jnp.zeros(2), fun).tolist() == [1, 2, 3]


@pytest.mark.parametrize(("count", "m"), [(2, 2), (100, 2), (2, 3), (50, 3), (300, 3), (77, 10)])
def test_weights_are_even_for_any_count(count, m):
    weights = even_weights(count, m)
    assert weights.shape == (count, m)
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert weights.min() >= 0
    assert np.sum(weights == 1) == min(count, m)
    gaps = np.sort(np.linalg.norm(weights[:, None] - weights[None], axis=2), axis=1)[:, 1]
    assert gaps.max() <= 2 * gaps.min()
