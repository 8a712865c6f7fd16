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
