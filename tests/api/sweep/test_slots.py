"""Sweeps of short runs: refilled slots, and a box and a start for each run."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Spy, two_devices

import swa_jax as swa
from swa_jax._api.sweep import cores
from swa_jax._api.sweep.batches import Batches, FusedBatches, line_up
from swa_jax._api.sweep.runs import check_runs
from swa_jax._driver.evaluators import Evaluator

COUNT = 200
KEYS = jax.random.split(jax.random.key(0), COUNT)
CENTRES = np.random.default_rng(0).uniform(-2, 2, (COUNT, 2))
LOWER, UPPER = CENTRES + 0.25, CENTRES + np.array([2.5, 3.5])


def ripples(x, centre):
    return jnp.sum((x - centre) ** 2 + 1 - jnp.cos(2 * jnp.pi * (x - centre)))


def sweep(fun=ripples, order=slice(None), **changes):
    usual = {"args": (CENTRES[order],), "max_evals": 400, "target": 1e-9, "progress": False}
    return swa.sweep(KEYS[order], swa.Problem(fun, -3, 3, shape=2), **usual | changes)


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    monkeypatch.setattr(cores, "available", lambda: 1)


@pytest.mark.cpu
def test_an_objective_with_an_effect_is_computed_only_at_the_points_that_count():
    spy = Spy(ripples)
    results = sweep(spy)
    assert results.success.all() and results.num_evals.max() > 3 * results.num_evals.min()
    assert results.num_evals.sum() == len(spy.seen())


@pytest.mark.cpu
def test_runs_of_a_hundred_evaluations_idle_for_under_a_tenth(monkeypatch):
    """The last runs leave slots idle too, so only the ticks before those are counted."""
    evaluate, wanted = Evaluator.__call__, []

    def counting(self, own, batch):
        wanted.append(np.mean(batch.wanted))
        return evaluate(self, own, batch)

    monkeypatch.setattr(Evaluator, "__call__", counting)
    budgets = np.random.default_rng(0).integers(60, 160, 10 * COUNT)
    task = swa.Problem(ripples, -3, 3, shape=2)
    keys, args = jax.random.split(KEYS[0], len(budgets)), (np.tile(CENTRES, (10, 1)),)
    results = swa.sweep(keys, task, args=args, max_evals=budgets, progress=False)
    assert 90 < results.num_evals.mean() < 110 and len(wanted) > 2 * budgets.max()
    assert np.mean(wanted[: -budgets.max()]) > 0.9


@pytest.mark.parametrize("own", [{}, {"confirmations": 3, "patience": 50}], ids=["target", "all"])
def test_a_result_does_not_depend_on_how_long_its_batch_goes_on_or_on_a_refill(own):
    """With three times the runs, most of them wait for a slot."""
    many, few = sweep(order=np.tile(np.arange(COUNT), 3), **own), sweep(**own)
    for copy in range(3):
        chex.assert_trees_all_equal(
            jax.tree.map(lambda a, i=copy: a[i * COUNT :][:COUNT], many), few
        )


def test_a_result_does_not_depend_on_its_slot():
    order = np.random.default_rng(1).permutation(COUNT)
    chex.assert_trees_all_equal(sweep(order=order), jax.tree.map(lambda a: a[order], sweep()))


@pytest.mark.parametrize("target", [None, 1e-9], ids=["side by side", "refilled"])
def test_a_sweep_takes_the_path_of_run(target):
    """Even on a short budget, rounding ends a few descents a step later."""
    results, alike = sweep(max_evals=25, target=target), []
    for i in range(0, COUNT, 3):
        task = swa.Problem(ripples, -3, 3, (CENTRES[i],), shape=2)
        alone = swa.run(KEYS[i], task, max_evals=25, target=target)
        alike.append(np.abs(results.x[i] - alone.x).max() < 1e-6)
        assert results.status[i] == alone.status or not alike[-1]
    assert np.mean(alike) > 0.9


@pytest.mark.cpu
def test_a_mesh_a_checkpoint_and_a_bar_work(tmp_path, monkeypatch, capsys):
    mesh, solve = two_devices(), Batches.solve
    options = {"mesh": mesh, "batch_size": 80, "confirmations": 4, "target": None}
    whole = sweep(**options)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Batches, "solve", lambda self, i: solve(self, i) if i < 160 else 1 / 0)
        sweep(checkpoint=tmp_path / "s.npz", **options)
    with pytest.raises(ValueError, match="differs in confirmations"):
        sweep(checkpoint=tmp_path / "s.npz", **options | {"confirmations": 5})
    resumed = sweep(checkpoint=tmp_path / "s.npz", progress=True, **options)
    chex.assert_trees_all_equal(resumed, whole, swa.load(tmp_path / "s.npz"))
    assert "200/200" in capsys.readouterr().err and np.mean(whole.fun < 1e-9) > 0.9


def test_each_run_has_its_own_box_and_a_bad_one_spoils_no_other():
    ample = {"method": swa.Streams(), "max_evals": 1_500}  # In 400, one run of all may miss.
    sound = sweep(lower=LOWER, upper=UPPER, **ample)
    assert np.all((sound.x >= LOWER) & (sound.x <= UPPER))
    np.testing.assert_allclose(sound.x - CENTRES, 0.951, atol=1e-3)

    lower, centres = LOWER.copy(), CENTRES.copy()
    lower[3, 1], lower[4, 0], centres[5] = 99, np.nan, np.nan
    results = sweep(lower=lower, upper=UPPER, args=(centres,), **ample)
    assert results.status[3:6].tolist() == [3, 3, swa.Status.NO_FINITE_VALUE]
    assert not results.success[3:6].any() and not results.num_evals[3:5].any()
    others = jax.tree.map(lambda a: np.delete(a, [3, 4, 5], axis=0), (results, sound))
    chex.assert_trees_all_equal(*others)


def test_each_run_has_its_own_start():
    results = sweep(starts=CENTRES + 0.1)
    assert results.success.all() and results.num_evals.max() < 15


def test_rows_follow_pytrees_logarithms_and_integers():
    lower, upper = {"rate": 1e-3, "size": [0.0, 0.0]}, {"rate": 1e3, "size": 9.0}
    flags = {"log": {"rate": True, "size": False}, "integer": {"rate": False, "size": True}}
    task = swa.Problem(lambda x: x["rate"] + x["size"].sum(), lower, upper, **flags)
    rows = {"lower": {"rate": [0.1, 10.0], "size": [0.5, 2.0]}}
    rows["starts"] = {"rate": [[1, 2], [10, 20]], "size": np.full((2, 2, 2), 3.2)}
    _, objective, _, options = check_runs(KEYS[:2], task, **rows).stacked
    np.testing.assert_allclose(objective.box.lower, [[np.log(0.1), 1, 1], [np.log(10), 2, 2]])
    np.testing.assert_allclose(objective.box.upper, [[np.log(1e3), 9, 9]] * 2)
    np.testing.assert_allclose(options.x0[1], [[np.log(10), 3, 3], [np.log(20), 3, 3]])


def test_the_other_methods_take_rows_too():
    method, rows = swa.SteepestDescent(population_size=1), slice(4)
    own = {"lower": LOWER[rows], "upper": UPPER[rows], "starts": CENTRES[rows] + 1.9}
    results = sweep(order=rows, method=method, target=None, max_evals=1, **own)
    np.testing.assert_array_equal(results.x, own["starts"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"starts": CENTRES[:5]}, "starts has 5 rows, but there are 200 keys.*as x0"),
        ({"lower": LOWER[:5]}, "lower has 5 rows, but there are 200 keys"),
        ({"upper": 3.0}, "upper is one number, but there are 200 keys.*to the Problem"),
        ({"upper": np.ones((COUNT, 3))}, r"rows of shape \(3,\).*\(2,\)"),
        ({"starts": np.ones((COUNT, 3))}, r"starts has shape \(200, 3\).*each run one point"),
        ({"starts": CENTRES, "x0": [0, 0]}, "x0 and starts are both given"),
        ({"starts": CENTRES, "lower": LOWER}, r"starts\[0, 0\] = .* is outside its bounds"),
        ({"x0": [0.5, 0], "lower": LOWER}, r"x0\[0\] = 0.5 is outside the bounds of run 0"),
        ({"confirmations": [1] * 199 + [0]}, "confirmations must be"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        sweep(**changes)


def test_an_x0_with_a_row_for_each_key_gets_a_warning():
    with pytest.warns(UserWarning, match="x0 has 200 rows.*pass it as starts"):
        check_runs(KEYS, swa.Problem(jnp.sum, -3, 3, shape=2), x0=CENTRES)


@pytest.mark.cpu
def test_refilling_lowers_for_cuda_without_communication():
    mesh = line_up(two_devices())
    runs = check_runs(KEYS, swa.Problem(ripples, -3, 3, shape=2), args=(CENTRES,), confirmations=3)
    batches = FusedBatches(runs, mesh, COUNT)
    text = (
        batches.function.trace(*batches.arguments(0)).lower(lowering_platforms=("cuda",)).as_text()
    )
    assert "stablehlo.scatter" in text and "stablehlo.all_" not in text and "callback" not in text
