import numpy as np
import pytest

from swa_jax import metrics


def test_igd_is_the_mean_distance_to_the_nearest_finite_point():
    assert metrics.igd([[0, 0], [3, 5]], [[0, 1], [np.nan, 0], [9, 9]]) == (1 + 5) / 2


def test_igd_refuses_mismatched_shapes():
    with pytest.raises(ValueError, match="one column per objective"):
        metrics.igd(np.ones((3, 2)), np.ones((3, 3)))
