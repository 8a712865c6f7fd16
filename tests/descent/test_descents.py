import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize, rosen

from swa_jax._core.points import Box, Point
from swa_jax._descent import curvature, descent, minimax
from swa_jax._descent.simplex import best_mixture

YES = jnp.array(True)


def bfgs(h, pairs):
    for s, y in pairs:
        v = np.eye(len(s)) - np.outer(y, s) / (s @ y)
        h = v.T @ h @ v + np.outer(s, s) / (s @ y)
    return h


def test_the_ring_equals_textbook_bfgs_on_its_latest_pairs():
    rng, n = np.random.default_rng(0), 60
    ring, bends = curvature.unknown(n, float).memory, rng.uniform(1, 9, n)
    pairs = [(s, bends * s) for s in rng.normal(size=(11, n))]
    for count, (s, y) in enumerate(pairs):
        ring = ring.learn(YES, curvature.Secant(s, y, s @ y), jnp.int32(count), YES)
        ring = ring.learn(~YES, curvature.Secant(y, -s, 1.0), jnp.int32(count), YES)
    g = rng.normal(size=n)
    expected = bfgs(0.3 * np.eye(n), pairs[-len(ring.steps) :]) @ g
    np.testing.assert_allclose(ring.times(g, jnp.full(n, 0.3)), expected)

    s, y = pairs[0]
    ring = ring.reset(YES, g).learn(YES, curvature.Secant(s, y, s @ y), jnp.int32(0), YES)
    np.testing.assert_allclose(ring.times(g, jnp.ones(n)), bfgs(np.eye(n), [(s, y)]) @ g)


def test_the_dense_update_equals_textbook_bfgs():
    s, y = np.array([1.0, 2.0]), np.array([3.0, 1.0])
    dense = curvature.Dense(jnp.eye(2)).learn(YES, curvature.Secant(s, y, s @ y), 1, ~YES)
    np.testing.assert_allclose(dense.matrix, bfgs(np.eye(2), [(s, y)]))


def test_only_a_clearly_soft_axis_gets_a_longer_step():
    axes = curvature.Axes(1.0, jnp.ones(4), jnp.array([1.0, 0.5, 1.0, 1e-3]))
    assert axes.softness[:3].tolist() == [1, 1, 1]
    assert 100 < axes.softness[3] < 1000


def descend(fun, box, x, ticks):
    def tick(_, state):
        point = Point(state.trial, *jax.value_and_grad(fun)(state.trial))
        return descent.advance(state, point, box, np.finfo(float).eps)

    return jax.lax.fori_loop(0, ticks, tick, descent.begin(x))


@pytest.mark.parametrize("n", [5, 60])
def test_a_descent_agrees_with_scipy_when_bounds_hold_it(n):
    def valley(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    upper = np.where(np.arange(n) % 3 == 1, 0.7, 2)
    expected = minimize(rosen, np.zeros(n), bounds=[(0, u) for u in upper], tol=1e-14)
    end = descend(valley, Box(jnp.zeros(n), jnp.array(upper)), jnp.zeros(n), 200)
    assert end.fun <= expected.fun + 1e-9
    np.testing.assert_allclose(end.x, expected.x, atol=1e-4)


def test_a_descent_follows_a_kink():
    box = Box(jnp.full(2, -2.0), jnp.full(2, 2.0))
    end = descend(lambda x: (x[0] - 1) ** 2 + 50 * jnp.abs(x[1] - x[0] / 3), box, -jnp.ones(2), 120)
    assert end.fun < 1e-7


@given(seed=st.integers(0, 999), m=st.sampled_from([2, 3, 6]))
def test_the_best_mixture_meets_its_optimality_conditions(seed, m):
    rng = np.random.default_rng(seed)
    slopes, terms = rng.normal(size=(m, 4)), rng.normal(size=m)
    shares = np.array(jax.jit(best_mixture)(slopes @ slopes.T, terms))
    pull = terms - slopes @ slopes.T @ shares
    assert shares.min() >= 0 and shares.sum() == pytest.approx(1)
    assert pull.max() - shares @ pull < 1e-9


def test_minimax_converges_on_a_curved_kink():
    # The point whose largest distance to three others is least: their circumcentre.
    corners = jnp.array([[0.0, 0.0, 1.0], [4.0, 0.0, 1.0], [1.0, 3.0, 1.0]])
    box, goal = Box(jnp.full(3, -5.0), jnp.full(3, 5.0)), minimax.Minimax(jnp.ones(3), jnp.zeros(3))

    def fun(x):
        return jnp.sum((x[None] - corners) ** 2, axis=1)

    def tick(_, state):
        point = Point(state.trial, fun(state.trial), jax.jacrev(fun)(state.trial))
        return descent.advance(state, point, box, np.finfo(float).eps, goal)

    end = jax.lax.fori_loop(0, 25, tick, minimax.begin(jnp.array([-4.0, 4.0, -3.0]), 3))
    np.testing.assert_allclose(end.x, [2, 1, 1], atol=1e-7)
    assert goal.stationarity(end, box) < 1e-6
