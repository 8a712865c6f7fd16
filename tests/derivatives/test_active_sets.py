"""Multipliers and derivatives belong to the constraints that hold, and not to those nearby."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import slow_if

import swa_jax as swa

both_methods = pytest.mark.parametrize(
    "method", [swa.Streams(), swa.Adaptive()], ids=lambda m: type(m).__name__
)
N, INEQ = 5, 4


def is_adaptive(method, **_):
    return isinstance(method, swa.Adaptive)


@both_methods
@pytest.mark.parametrize("limits", [(1.1, 1.0), (1.0, 1.1), (1.00005, 1.0)])
def test_of_two_parallel_constraints_only_the_tighter_has_a_multiplier(key, method, limits):
    problem = swa.Problem(
        lambda x, _: (x[0] - 3) ** 2 + x[1] ** 2,
        jnp.float32(-100),
        100,
        (jnp.float32(limits),),
        shape=2,
        ineq=lambda x, limits: x[0] - limits,
    )
    found = swa.run(key, problem, method, max_evals=400).multipliers.ineq
    np.testing.assert_allclose(found, 4 * (np.array(limits) == 1), rtol=1e-3)


@both_methods
@pytest.mark.parametrize("damping", [None, 1e-6])
@slow_if(lambda method, damping: is_adaptive(method) or damping)
def test_a_constraint_that_is_only_near_does_not_move_the_minimum(key, method, damping):
    def valley(x, a, limit):
        return jnp.cosh(x[0] - a) + (x[1] - 0.3 * x[0]) ** 2

    @jax.jit
    @functools.partial(jax.jacrev, has_aux=True)
    def first(given):
        problem = swa.Problem(
            valley, jnp.float32(-50), 50, tuple(given), shape=2, ineq=lambda x, a, b: x[0] - b
        )
        result = swa.run(key, problem, method, max_evals=500, damping=damping)
        return result.x[0], result.multipliers.ineq

    for a in np.linspace(-40, 40, 21):
        derivatives, multiplier = first(jnp.float32([a, a + 0.05]))
        np.testing.assert_allclose(derivatives, [1, 0], atol=1e-3)
        assert multiplier == 0


@both_methods
@pytest.mark.parametrize(("dtype", "atol"), [("float32", 1e-4), ("float64", 1e-9)])
@slow_if(lambda method, dtype, atol: is_adaptive(method) or dtype == "float64")
def test_shares_that_sum_to_one_have_a_derivative_at_every_weight(key, method, dtype, atol):
    def weights(w):
        return jnp.array([w, 1, 2], dtype)

    def shares(w):
        problem = swa.Problem(
            lambda x: -jnp.sum(weights(w) * jnp.sqrt(x)),
            jnp.full(3, 1e-3, dtype),
            1,
            eq=lambda x: x.sum() - 1,
        )
        return swa.run(key, problem, method, max_evals=400).x

    def exact(w):
        return weights(w) ** 2 / jnp.sum(weights(w) ** 2)

    values = jnp.linspace(0.5, 3, 100, dtype=dtype)
    found = jax.lax.map(jax.jacfwd(shares), values)
    np.testing.assert_allclose(found, jax.vmap(jax.jacfwd(exact))(values), atol=atol)


def drawn(rng, gaps):
    """A strictly convex problem that is built round its solution, so that its face is known.

    Whatever does not hold is slack by a power of ten within `gaps`. The last inequality is a
    parallel copy of the first.
    """
    x, root = rng.uniform(-3, 3, N), rng.normal(size=(N, N))
    rows, holds = rng.normal(size=(INEQ + 1, N)), np.append(rng.random(INEQ) < 0.4, True)
    rows[INEQ - 1], holds[INEQ - 1] = 2 * rows[0], False
    sides, on_bound = rng.choice([-1, 1], N), np.arange(N) == rng.integers(2 * N)
    multipliers = holds * rng.uniform(0.2, 2, INEQ + 1) * np.append(np.ones(INEQ), sides[0])
    near = x + sides * np.where(on_bound, 0, 10 ** rng.uniform(gaps[0], 1, N))
    fixed = {
        "x": x,
        "hessian": root @ root.T / N + 0.5 * np.eye(N),
        "rows": rows,
        "bends": np.append(rng.uniform(0, 0.5, INEQ), 0),
        "far": x - 20 * sides,
    }
    moving = {
        "tilt": -multipliers @ rows - sides * on_bound,
        "limits": ~holds * 10 ** rng.uniform(*gaps, INEQ + 1),
        "bounds": near,
    }
    return moving, fixed, holds, on_bound, multipliers


def convex(moving, fixed):
    def fun(x):
        z = x - fixed["x"]
        return z @ fixed["hessian"] @ z / 2 + jnp.sum(z**4) / 10 + moving["tilt"] @ z

    def limits(x):
        z = x - fixed["x"]
        return fixed["rows"] @ z + fixed["bends"] * (z @ z) / 2 - moving["limits"]

    sides = moving["bounds"], fixed["far"]
    parts = {"ineq": lambda x: limits(x)[:INEQ], "eq": lambda x: limits(x)[INEQ]}
    return swa.Problem(fun, jnp.minimum(*sides), jnp.maximum(*sides), **parts)


def by_the_kkt_system(fixed, holds, on_bound, multipliers, damping):
    """The derivatives of x, and the condition number of the rows that hold."""
    rows, picks = np.vstack([np.eye(N), fixed["rows"]]), np.append(on_bound, holds)
    hessian = fixed["hessian"] + (multipliers @ fixed["bends"] + damping) * np.eye(N)
    matrix = np.block([[hessian, rows[picks].T], [rows[picks], np.zeros((picks.sum(),) * 2)]])
    inverse, moved = np.linalg.inv(matrix)[:N], np.zeros((N, len(picks)))
    moved[:, picks] = inverse[:, N:]
    derivatives = {"tilt": -inverse[:, :N], "bounds": moved[:, :N], "limits": moved[:, N:]}
    return derivatives, np.linalg.cond(rows[picks])


@both_methods
@pytest.mark.parametrize(
    ("dtype", "gaps", "error", "damping"),
    [
        ("float32", (-2.5, -1), 2e-3, None),
        ("float64", (-5.5, -1), 1e-5, None),
        ("float32", (-2.5, -1), 2e-3, 0.3),
    ],
)
@slow_if(lambda method, dtype, gaps, error, damping: is_adaptive(method) or dtype == "float64")
def test_random_convex_problems_match_their_kkt_systems(key, method, dtype, gaps, error, damping):
    @jax.jit
    @functools.partial(jax.jacfwd if dtype == "float64" else jax.jacrev, has_aux=True)
    def solve(moving, fixed):
        result = swa.run(key, convex(moving, fixed), method, max_evals=500, damping=damping)
        return result.x, jnp.append(*result.multipliers)

    rng = np.random.default_rng(0)
    for _ in range(60):
        moving, fixed, *face = drawn(rng, gaps)
        expected, condition = by_the_kkt_system(fixed, *face, damping or 0)
        found, multipliers = solve(*jax.tree.map(lambda a: a.astype(dtype), (moving, fixed)))
        np.testing.assert_array_equal(multipliers != 0, face[0])
        np.testing.assert_allclose(multipliers, face[2], atol=error * condition)
        for name, each in expected.items():
            np.testing.assert_allclose(found[name], each, atol=error * condition, err_msg=name)


def test_the_rows_of_a_front_have_no_multiplier_for_a_slack_constraint(key):
    def limits(x):
        return jnp.stack([0.3 - x[1], 0.28 - x[1], x[0] - 0.8])

    def pair(x):
        return jnp.stack([x @ x, (x[0] - 1) ** 2 + x[1] ** 2])

    problem = swa.Problem(pair, jnp.float32(-50), 50, shape=2, ineq=limits)
    result = swa.run(key, problem, weights=8, max_evals=1_500)
    slack = jax.vmap(limits)(result.x) < -1e-4
    assert np.all(result.multipliers.ineq[slack] == 0) and np.all(result.multipliers.ineq[:, 0] > 0)
