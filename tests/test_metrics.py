import jax
import numpy as np
import pytest

from swa_jax import metrics


def test_igd_is_the_mean_distance_to_the_nearest_finite_point():
    assert metrics.igd([[0, 0], [3, 5]], [[0, 1], [np.nan, 0], [9, 9]]) == (1 + 5) / 2


def test_igd_refuses_mismatched_shapes():
    with pytest.raises(ValueError, match="one column per objective"):
        metrics.igd(np.ones((3, 2)), np.ones((3, 3)))


def test_hypervolume_is_the_area_of_the_staircase():
    points = [[1, 3], [2, 1], [3, 3], [5, 0], [np.nan, 0]]
    assert metrics.hypervolume(points, [4, 4]) == 3 * 1 + 2 * 2
    assert metrics.hypervolume(points, [0, 0]) == 0


def test_non_dominated_keeps_equal_rows_and_drops_undefined_ones():
    mask = metrics.non_dominated([[1, 2], [1, 2], [1, 3], [-np.inf, 0], [2, 0]])
    assert mask.tolist() == [True, True, False, False, True]


@jax.enable_x64(False)
def test_known_values_keep_their_digits_when_x64_is_off():
    points = 1e9 + np.array([[0.0, 0], [1, 1]])
    assert metrics.non_dominated(points).tolist() == [True, False]
    assert metrics.non_dominated(2**60 + np.array([[0, 0], [1, 1]])).tolist() == [True, False]
    assert metrics.igd(points[:1], points[1:]) == pytest.approx(2**0.5)
    assert metrics.hypervolume(points, points[1] + 1) == 4


def test_masked_rows_are_ignored_and_traced_ones_work():
    points = np.ma.masked_equal([[0.0, 0], [1, 2], [2, 1]], 0)
    assert metrics.non_dominated(points).tolist() == [False, True, True]
    assert metrics.igd([[1, 0]], points) == pytest.approx(2**0.5)
    assert metrics.hypervolume(points, [3, 3]) == 3
    assert jax.jit(metrics.non_dominated)(points.data).tolist() == [True, False, False]
    assert jax.jit(lambda p: metrics.igd([[1, 0]], p))(points.data) == 1
