import runpy

import jax
import numpy as np
import pytest
from support import ROOT


def example(name):
    return runpy.run_path(str(ROOT / f"examples/{name}.py"))


@pytest.mark.slow
def test_only_the_global_inner_solver_learns_the_right_parameter():
    ours, local = example("bilevel")["main"]()
    assert ours == pytest.approx(2, abs=1e-4)
    assert abs(local - 2) > 1


@pytest.mark.slow
def test_the_curve_fit_finds_both_tones():
    result = example("curve_fit")["main"]()
    np.testing.assert_allclose(np.sort(result.x["frequency"]), [7.3, 18.9], atol=0.03)


@pytest.mark.slow
def test_the_predators_rates_are_found():
    names = example("predators")
    np.testing.assert_allclose(names["main"]().x, names["TRUTH"], atol=1e-2)


@pytest.mark.slow
def test_the_cluster_is_the_icosahedron():
    assert example("cluster")["main"]().fun == pytest.approx(-44.326801, abs=1e-5)


@pytest.mark.slow
def test_the_beams_taper_as_theory_says():
    # Where no bound holds it, a segment's height^4 is proportional to its share of the sag.
    heights = np.array(example("beam")["main"]().x)
    free = heights[np.all((heights > 0.021) & (heights < 0.099), axis=1)]
    assert len(free) >= 2
    for row in free:
        np.testing.assert_allclose((row / row[-1]) ** 4, [61, 37, 19, 7, 1], rtol=1e-3)


@pytest.mark.slow
def test_the_washboards_minimum_is_in_the_well_nearest_to_the_tilt(tmp_path):
    names = example("sweep")
    results = names["main"](tmp_path / "sweep.npz")
    np.testing.assert_array_equal(results.x.round().T, np.tile(names["TILTS"].round(), (5, 1)))


@pytest.mark.slow
def test_the_brackets_multipliers_give_the_slope_of_its_cost():
    names = example("bracket")
    _, slope = names["main"]()
    central = (names["design"](160.01).fun - names["design"](159.99).fun) / 0.02
    assert slope < 0 and slope == pytest.approx(float(central), rel=1e-4)


def test_every_voxel_of_the_scan_is_fitted(tmp_path):
    with jax.enable_x64(False):
        fits, truth, squares = example("scan")["main"](tmp_path / "scan.png")
    assert fits.success.all() and np.all(fits.fun <= 1.0001 * squares)
    assert np.median(np.abs(fits.x["slow"] - truth["slow"])) < 0.02
    assert fits.num_evals.mean() < 150 and (tmp_path / "scan.png").stat().st_size > 10_000


def test_the_energy_model_trains(tmp_path):
    with jax.enable_x64(False):
        losses = example("energy")["main"](tmp_path / "energy.png")
    assert np.isfinite(losses).all() and losses[-10:].mean() < losses[0] / 10
    assert (tmp_path / "energy.png").stat().st_size > 10_000


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_arm_follows_its_path_in_small_and_cheap_steps(tmp_path, x64):
    with jax.enable_x64(x64):
        results = example("arm")["main"](tmp_path / "arm.png")
    assert results.success.all() and results.num_evals.mean() <= 6
    assert np.abs(np.diff(results.x, axis=0)).max() <= 0.05
    assert (tmp_path / "arm.png").stat().st_size > 10_000
