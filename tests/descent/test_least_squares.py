"""The Levenberg-Marquardt descent, and the linear algebra with fixed loops behind it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares, lsq_linear

import swa_jax as swa
from swa_jax._linalg import gram_schmidt, jacobi

both_methods = pytest.mark.parametrize(
    "method", [swa.Streams(), swa.Adaptive()], ids=["Streams", "Adaptive"]
)


def ill_conditioned(rng, rows, n, condition):
    left, right = (np.linalg.qr(rng.normal(size=(size, n)))[0] for size in (rows, n))
    return left * np.geomspace(1, 1 / condition, n) @ right.T


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_triangle_keeps_the_digits_that_the_normal_equations_lose(xp):
    rng = np.random.default_rng(0)
    matrix, x = 1e150 * ill_conditioned(rng, 30, 5, 1e10), rng.normal(size=5)
    factor = np.array(gram_schmidt.triangle(xp.asarray(np.vstack([matrix.T, matrix @ x]))))
    np.testing.assert_allclose(np.linalg.solve(factor[:5].T, factor[5]), x, atol=1e-5)


def test_a_dependent_column_gets_a_row_of_zeros():
    a, b, r = np.random.default_rng(0).normal(size=(3, 9))
    factor = gram_schmidt.triangle(jnp.array([a, 0.3 * a, b, r]))
    assert not factor[:, 1].any() and np.all(factor[2:, 2])


@pytest.mark.parametrize("damping", [1e-24, 1e-6, 10.0])
def test_a_damped_solution_agrees_with_the_svd(damping):
    rng = np.random.default_rng(0)
    jacobian, residuals = ill_conditioned(rng, 5, 5, 1e8), rng.normal(size=5)
    left, values, right = np.linalg.svd(jacobian)
    parts = -values * (left.T @ residuals) / (values**2 + damping)
    step, curvature = gram_schmidt.damped_solution(jacobian, residuals, damping)
    np.testing.assert_allclose(step, right.T @ parts, rtol=1e-6)
    assert curvature == pytest.approx(
        parts @ parts / np.sum(parts**2 / (values**2 + damping)), 1e-5
    )


@pytest.mark.parametrize("n", [1, 2, 5, 16])
def test_rotations_give_the_singular_values_and_vectors(n):
    rng = np.random.default_rng(n)
    for matrix in (ill_conditioned(rng, 2 * n, n, 1e9), np.ones((2 * n, n)), np.eye(2 * n, n)):
        values, axes = map(np.array, jax.jit(jacobi.singular)(matrix))
        expected = np.linalg.svd(matrix, compute_uv=False)
        np.testing.assert_allclose(np.sort(values)[::-1], expected, rtol=1e-6, atol=1e-14)
        np.testing.assert_allclose(axes @ axes.T, np.eye(n), atol=1e-13)
        np.testing.assert_allclose(axes.T * values**2 @ axes, matrix.T @ matrix, atol=1e-12)


@both_methods
@pytest.mark.parametrize("x64", [False, True])
def test_a_rank_deficient_fit_takes_the_shortest_step(key, method, x64):
    def turned(q, weight):
        angle = q[0] + weight * q[1]
        return jnp.array([jnp.cos(angle) - np.cos(0.72), jnp.sin(angle) - np.sin(0.72)])

    for weight, end in ((1.0, [0.31, 0.41]), (3.0, [0.222, 0.166])):
        with jax.enable_x64(x64):
            task = swa.Problem(turned, -3, 3, (weight,), shape=2, residuals=True)
            result = swa.run(key, task, method, x0=[0.3, 0.4], target=1e-10)
        np.testing.assert_allclose(result.x, end, atol=1e-9 if x64 else 1e-6)


def test_so_does_one_in_numpy_whose_residuals_do_not_vanish():
    t = np.linspace(0, 1, 9)
    slope, data = np.outer(t, [1, 3]), 2 * t + 0.1 * np.cos(9 * t)
    shortest = np.linalg.lstsq(slope, data)[0]
    target = np.sum((slope @ shortest - data) ** 2) * (1 + 1e-9)
    options = {"jac": lambda x: slope, "residuals": True, "target": target}
    found = swa.minimize(lambda x: slope @ x - data, [(-3, 3)] * 2, [0, 0], **options)
    np.testing.assert_allclose(found.x, shortest, atol=1e-7)


@both_methods
def test_bounds_hold_a_linear_fit_where_scipy_says(key, method):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        matrix, data = ill_conditioned(rng, 12, 3, 100), rng.normal(size=12)
        task = swa.Problem(
            lambda x, a, b: a @ x - b, -1, 1, (matrix, data), shape=3, residuals=True
        )
        expected = lsq_linear(matrix, data, (-1, 1), method="bvls")
        result = swa.run(key, task, method, max_evals=1_000, confirmations=1)
        np.testing.assert_allclose(result.x, expected.x, atol=1e-9)
        assert result.num_evals < 20


@both_methods
def test_a_long_curved_valley_is_followed_to_its_last_digits(key, method):
    t, truth = np.linspace(50, 125, 16), np.array([0.0056, 6181, 345])

    def thermistor(x, data):
        return x[0] * jnp.exp(x[1] / (t + x[2])) - data

    data = thermistor(truth, 0) + np.random.default_rng(0).normal(size=16)
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15) | {"x_scale": truth, "args": (data,)}
    best = least_squares(thermistor, truth, jax.jit(jax.jacfwd(thermistor)), **tight)
    task = swa.Problem(thermistor, 0, [10, 1e5, 5e3], (data,), residuals=True)
    result = swa.run(key, task, method, x0=[0.02, 4000, 250], max_evals=1_000, confirmations=1)
    np.testing.assert_allclose(result.x, best.x, rtol=1e-7)
    assert result.num_evals < 200
