import jax
import jax.numpy as jnp
import numpy as np
import pytest
from limited import ball

import swa_jax as swa

pytestmark = pytest.mark.slow


def quarter(radius, centre=0.0):
    """Its front is a quarter of a circle."""
    return swa.Problem(lambda x: x, -3, [3, 3], ineq=lambda x: ball(x - centre, radius))


def solve(key, problem, **options):
    return swa.run(key, problem, **{"max_evals": 2_000, "weights": 8} | options)


def test_rows_and_archive_lie_on_the_constraint(key, tmp_path):
    swa.save(tmp_path / "front.npz", solve(key, quarter(2.0)))
    result = swa.load(tmp_path / "front.npz")
    x, held = np.asarray(result.x), result.archive.x[result.archive.valid]
    assert result.success and len(held) > 50
    np.testing.assert_allclose(np.hypot(*x.T), 2, atol=1e-7)
    np.testing.assert_allclose(x[[0, -1]], [[-2, 0], [0, -2]], atol=0.02)
    np.testing.assert_allclose(result.violation, np.maximum(np.sum(x**2, 1) - 4, 0), atol=1e-14)
    assert np.sum(held**2, axis=1).max() <= 4 + 1e-6
    # shares * weights = -2 x * multiplier, and the shares add up to 1.
    expected = 1 / np.sum(-2 * x[1:-1] / result.weights[1:-1], axis=1)
    np.testing.assert_allclose(result.multipliers.ineq[1:-1], expected, rtol=1e-3)


def test_with_no_feasible_point_every_row_has_the_least_violation(key):
    result = solve(key, quarter(1.0, centre=4.0))
    assert result.status == swa.Status.INFEASIBLE and not result.success
    assert not result.archive.valid.any()
    np.testing.assert_allclose([result.x, result.fun], 3)
    np.testing.assert_allclose(result.violation, 1)


def test_a_front_of_integers_is_complete(key):
    problem = swa.Problem(lambda x: x, -6, [6, 6], ineq=lambda x: ball(x, 5.1), integer=True)
    archive = solve(key, problem).archive
    expected = [(-5, -1), (-4, -3), (-3, -4), (-1, -5)]
    assert sorted(map(tuple, archive.x[archive.valid].tolist())) == expected


@pytest.mark.parametrize("m", [1, 2])
def test_a_sweep_takes_a_radius_and_a_tolerance_for_each_run(key, m):
    fun = (lambda x, r: x) if m == 2 else (lambda x, r: x.sum())
    problem = swa.Problem(fun, -3, [3, 3], (1.0,), ineq=lambda x, r: jnp.sum(x**2) - r)
    given = {"args": (np.array([1, 4, -0.1, -0.1]),), "tolerance": np.array([1e-6] * 3 + [0.2])}
    given |= {"weights": 8} if m == 2 else {}
    results = swa.sweep(jax.random.split(key, 4), problem, max_evals=1_500, progress=False, **given)
    np.testing.assert_array_equal(results.success, [True, True, False, True])
    radii = np.linalg.norm(results.x, axis=-1)[:2].T
    np.testing.assert_allclose(radii, np.broadcast_to([1, 2], radii.shape), atol=1e-6)
