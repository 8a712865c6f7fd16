import tracemalloc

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


@pytest.mark.parametrize("m", [1, 2, 3, 4, 32, 300])
def test_non_dominated_follows_its_definition_among_ties(m):
    rng = np.random.default_rng(m)
    points = (rng.integers(4, size=(300, m)) + rng.integers(4, size=(300, 1))).astype(float)
    points = np.vstack([points, points[:20]])
    expected = [not np.any((points <= p).all(1) & (points < p).any(1)) for p in points]
    assert metrics.non_dominated(points).tolist() == expected
    assert jax.jit(metrics.non_dominated)(points).tolist() == expected


def test_non_dominated_takes_no_rows_and_no_finite_ones():
    assert metrics.non_dominated(np.zeros((0, 2))).tolist() == []
    assert metrics.non_dominated([[np.nan, 0]]).tolist() == [False]


def test_non_dominated_needs_no_table_of_all_pairs():
    line = np.linspace(0, 1, 10_000)
    points = np.concatenate([np.column_stack([line, rise - line]) for rise in (1, 2)])
    tracemalloc.start()
    mask = metrics.non_dominated(points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert mask.tolist() == [True] * len(line) + [False] * len(line)
    traced = jax.jit(metrics.non_dominated).lower(points).compile().memory_analysis()
    assert max(peak, traced.temp_size_in_bytes) < len(points) ** 2 / 4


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
