import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import both_families, is_adaptive, slow_if

import swa_jax as swa
from swa_jax._derivatives import linear


def rippled(x, a):
    """Its global minimum is at x = (a0^2, sin a1), among many local ones, with value a0 a1."""
    z = x - jnp.stack([a[0] ** 2, jnp.sin(a[1])])
    z = jnp.stack([z[0] + z[1] / 2, z[1]])
    return jnp.sum(z**2 + (1 - jnp.cos(2 * jnp.pi * z)) / 4) + a[0] * a[1]


def exact(a):
    return jnp.stack([a[0] ** 2, jnp.sin(a[1]), a[0] * a[1]])


def solved(key, method, a):
    box = jnp.full(2, 2, a.dtype)
    result = swa.run(key, swa.Problem(lambda x: rippled(x, a), -box, box), method, max_evals=4_000)
    return jnp.append(result.x, result.fun)


@both_families
@slow_if(is_adaptive)
def test_captured_values_get_the_closed_form_derivative(key, method):
    a = jnp.array([0.8, -0.5])
    jacobian = jax.jacrev(solved, argnums=2)(key, method, a)
    np.testing.assert_allclose(jacobian, jax.jacobian(exact)(a), atol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "atol", "method"), [("float32", 1e-3, swa.SteepestDescent()), ("float64", 1e-6, None)]
)
@pytest.mark.slow
def test_second_derivatives_under_jit_vmap_and_scan(key, dtype, atol, method):
    def each(batch):
        hessian = jax.vmap(jax.hessian(lambda a: solved(key, method, a)))
        return jax.lax.map(hessian, batch)

    batch = jnp.array([[[0.8, -0.5], [-1.1, 0.3]]], dtype)
    expected = jax.vmap(jax.vmap(jax.hessian(exact)))(batch)
    np.testing.assert_allclose(jax.jit(each)(batch), expected, atol=atol)


@pytest.mark.slow
def test_args_match_finite_differences_where_there_is_no_closed_form(key):
    def tilted(x, a):
        return jnp.sum(x**2 / 4 + jnp.sin(3 * x + a[1]) + a[0] * x) + a[2] * x[0] * x[1]

    def solve(a):
        result = swa.run(key, swa.Problem(tilted, -5, 5, (a,), shape=2), max_evals=3_000)
        return jnp.append(result.x, result.fun)

    def central(e):
        return (solve(a + e) - solve(a - e)) / 2

    # A long step of fourth order, since x is known to only half the digits of its value.
    a, h = jnp.array([0.3, 0.7, 0.1]), 1e-2
    differences = [(8 * central(h * e) - central(2 * h * e)) / (6 * h) for e in np.eye(3)]
    np.testing.assert_allclose(jax.jacfwd(solve)(a), np.transpose(differences), atol=1e-6)


def test_bounds_fixed_and_ignored_variables_in_a_pytree(key):
    def fun(x, a):
        return (x["free"] - a * x["pressed"]) ** 2 + (x["pressed"] - 5) ** 2 + 3 * x["fixed"]

    def solve(p):
        lower = {"free": -9, "pressed": 0, "fixed": p[2], "ignored": -1}
        upper = {"free": 9, "pressed": p[1], "fixed": p[2], "ignored": 1}
        problem = swa.Problem(fun, lower, upper, (p[0],))
        result = swa.run(key, problem, swa.SteepestDescent(population_size=4), max_evals=2_000)
        return jnp.stack([*(result.x[name] for name in lower), result.fun])

    expected = [[2, 1.5, 0], [0, 1, 0], [0, 0, 1], [0, 0, 0], [0, -6, 3]]
    np.testing.assert_allclose(jax.jacrev(solve)(jnp.array([1.5, 2.0, 0.5])), expected, atol=1e-6)


def shapes(x, a, kind):
    z = x - a
    ridge = jnp.sum(z) ** 2  # Its minima form a line, so no single x has a derivative.
    valley = 100 * (z[1] - z[0] ** 2) ** 2 + z[0] ** 2
    return jnp.stack([valley, jnp.sum(jnp.abs(z) + x**2 / 9), ridge])[kind]


@jax.jit
def slopes(key, kind, max_evals):
    def fields(a):
        problem = swa.Problem(shapes, -2, 2, (a, kind), shape=2)
        method = swa.SteepestDescent(population_size=2)
        result = swa.run(key, problem, method, max_evals=max_evals, history=True)
        chosen = result.x[0], result.fun, result.archive.fun[0], result.history.fun[-1]
        return jnp.stack(chosen), result.stationarity

    return jax.jacrev(fields, has_aux=True)(0.3)


def test_fields_without_a_derivative_give_nan_and_spoil_no_other(key):
    derivatives, stationarity = slopes(key, 0, 2_000)
    np.testing.assert_allclose(derivatives, [1, 0, np.nan, np.nan], atol=1e-6)
    assert stationarity < 1e-8


@pytest.mark.parametrize(("kind", "max_evals"), [(0, 10), (1, 2_000)], ids=["unfinished", "kink"])
def test_a_point_that_is_not_stationary_says_so(key, kind, max_evals):
    derivatives, stationarity = slopes(key, kind, max_evals)
    assert np.isnan(derivatives).all()
    assert stationarity > 1e-3


def test_a_kink_gives_nan_even_if_no_smooth_term_reads_the_parameter(key):
    def tip(a):
        problem = swa.Problem(lambda x: jnp.abs(x - a) + x**2 / 9, -2, 2)
        return swa.run(key, problem, max_evals=100).x

    assert np.isnan(jax.jit(jax.grad(tip))(0.3))


def test_a_failed_solve_gives_nan_for_x_and_leaves_the_value(key):
    derivatives, _ = slopes(key, 2, 2_000)
    np.testing.assert_allclose(derivatives[:2], [np.nan, 0], atol=1e-6)


@both_families
@pytest.mark.slow
def test_rows_follow_their_subproblems_and_the_ideal_point(key, method):
    # With the ideal point (a1, -a1), row i balances sqrt(w0) x0 = sqrt(w1) (a0 - x0).
    def pair(x, a):
        rest = (x[1] - a[1]) ** 2
        return jnp.stack([x[0] ** 2 + rest + a[1], (x[0] - a[0]) ** 2 + rest - a[1]])

    weights = jnp.array([[1.0, 4.0], [9.0, 1.0], [0.0, 1.0]])

    def rows(a):
        problem = swa.Problem(pair, -3, 3, (a,), shape=2)
        result = swa.run(key, problem, method, weights=weights, max_evals=2_000)
        return jnp.hstack([result.x, result.fun])

    def closed_form(a):
        x = jnp.stack([a[0] * jnp.array([2 / 3, 1 / 4, 1]), jnp.full(3, a[1])], axis=1)
        return jnp.hstack([x, jax.vmap(pair, (0, None))(x, a)])

    a = jnp.array([1.5, 0.4])
    np.testing.assert_allclose(jax.jacrev(rows)(a), jax.jacobian(closed_form)(a), atol=1e-6)


@pytest.mark.slow
def test_steps_with_an_optax_downstream_can_be_unrolled(key):
    method = swa.Classic(population_size=6, downstream=optax.adam(0.05))

    @jax.jit
    def loss(a):
        # The third variable is ignored, so Adam sees a slope of exactly 0.
        problem = swa.Problem(lambda x: rippled(x[:2], a), -2, 2, shape=3)
        state = swa.init(key, problem, method)
        state, _ = jax.lax.scan(lambda s, _: (swa.step(s, problem, method), None), state, length=5)
        result = swa.finish(state, problem, method)
        return result.fun + result.x.sum()

    a, h = jnp.array([0.8, -0.5]), 1e-6
    differences = [(loss(a + h * e) - loss(a - h * e)) / (2 * h) for e in np.eye(2)]
    np.testing.assert_allclose(jax.grad(loss)(a), differences, rtol=1e-5)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_linear_solve_is_judged_equation_by_equation(dtype):
    def solved(matrix, b):
        matrix, eps = jnp.asarray(matrix, dtype), float(np.finfo(dtype).eps)
        return linear.solve(lambda v: matrix @ v, jnp.asarray(b, dtype), eps)

    blocks = np.kron(np.diag([1.0, 3, 7]), [[2, 1], [1, 2]])
    b = np.repeat([1e-18, 1e-3, 1e12], 2) * [1, 2, 3, 4, 5, 7]
    np.testing.assert_allclose(solved(blocks, b), np.linalg.solve(blocks, b), 1e-3, 1e-24)
    assert np.isnan(solved(np.diag([0.0, 1]), [1e-20, 1])).all()
    chain = 9 * np.eye(400) - np.eye(400, k=1) - np.eye(400, k=-1)
    for b in np.eye(400)[0], np.exp(-np.arange(400.0)):
        np.testing.assert_allclose(solved(chain, b), np.linalg.solve(chain, b), atol=1e-6)


DISCS = [[2, 0, 0.85], [2, 1.1, 0.75], [2, -1.1, 0.75], [4, 0.8, 0.85], [4, -0.9, 0.85]]
CONTROLS = np.tile([-0.5, -2.0], (20, 1)).tolist(), np.tile([2.0, 2.0], (20, 1)).tolist()


def path(u, start):
    """A unicycle's positions under 20 pairs of speed and turning rate."""
    heading = start[2] + 0.2 * jnp.cumsum(u[:, 1])
    velocity = u[:, :1] * jnp.stack([jnp.cos(heading), jnp.sin(heading)], 1)
    return start[None, :2] + 0.2 * jnp.cumsum(velocity, 0)


def plan(u, start, goal):
    places, discs = path(u, start), jnp.array(DISCS)
    apart = jnp.sqrt(jnp.sum((places[:, None] - discs[None, :, :2]) ** 2, -1) + 1e-6)
    effort = jnp.sqrt(jnp.sum((places - goal[None]) ** 2, 1) + 0.01).sum() + 0.05 * jnp.sum(u * u)
    return effort + 200 * jnp.sum(jnp.maximum(discs[None, :, 2] - apart, 0) ** 2)


@pytest.mark.slow
def test_a_shallow_minimum_has_its_derivative_in_float32(key):
    def gradients(x0, **options):
        def second_half(goal, key, start, x0):
            problem = swa.Problem(plan, *map(jnp.array, CONTROLS), (start, goal))
            x = swa.run(key, problem, swa.Streams(), max_evals=3_000, x0=x0, **options).x
            return path(x, start)[10:].sum(), x

        starts = np.random.default_rng(0).uniform(-1, 1, (32, 3)) * [0.5, 1, 1]
        each = jax.vmap(jax.grad(second_half, has_aux=True), (None, 0, 0, 0))
        return jax.device_get(jax.jit(each)(jnp.array([4.6, -0.1]), keys, starts, x0))

    keys = jax.random.split(key, 32)
    with jax.enable_x64(False):
        single, x = gradients(None)
    double, _ = gradients(x.astype(float), confirmations=1)
    assert np.isclose(single, double, rtol=0.01).all(axis=1).sum() >= 30


@pytest.mark.slow
@pytest.mark.parametrize(("loop", "log"), [("scan", False), ("fori_loop", True)])
def test_second_derivatives_of_solves_that_feed_each_other(key, loop, log):
    def solve(previous, a):  # Its minimum is where the logarithm below says.
        problem = swa.Problem(lambda x: jnp.exp(x) - (a + previous**2) * x, 0.01, 5, log=log)
        return swa.run(key, problem, max_evals=60).x

    def chained(step, a):
        if loop == "scan":
            return jax.lax.scan(lambda x, _: (step(x, a), None), a / 2, length=3)[0]
        return jax.lax.fori_loop(0, 3, lambda _, x: step(x, a), a / 2)

    for outer, inner in itertools.product([jax.jacfwd, jax.jacrev], repeat=2):
        found, expected = (
            jax.jit(outer(inner(functools.partial(chained, step))))(1.7)
            for step in (solve, lambda previous, a: jnp.log(a + previous**2))
        )
        np.testing.assert_allclose(found, expected, rtol=1e-6)

    def weighted(a, b):  # The inner derivative does not reach the solve, and the outer one does.
        return jax.lax.scan(lambda total, c: (total + b * solve(c, a), None), 0.0, np.ones(2))[0]

    assert jax.jit(jax.grad(jax.grad(weighted, 1)))(1.7, 1.0) == pytest.approx(2 / 2.7)
