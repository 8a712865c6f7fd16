"""States that are rebuilt: those of format 2, and those whose private part no longer fits."""

import dataclasses
import json

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import released
from support import DATA, problem, slow_if

import swa_jax as swa
from swa_jax._storage import migration, states

CASES = released.cases_of_format_2()
STREAMS = {
    f"Streams {count}": CASES["Adaptive 1"]._replace(method=swa.Streams(num_streams=count))
    for count in (1, 5)
}


@pytest.fixture(scope="module")
def format_2():
    return swa.load(DATA / "format_2/states.npz")


@pytest.fixture
def upgraded(tmp_path, monkeypatch):
    """Stores a value, and loads it as a release with another search would."""

    def again(value):
        swa.save(tmp_path / "state.npz", value)
        monkeypatch.setattr(states, "REVISION", states.REVISION + 1)
        return swa.load(tmp_path / "state.npz")

    return again


def check_goes_on(state, before, case):
    task, method, settings, _ = case
    now = swa.finish(state, task, method)
    lacking = (name for name in ("confirmations", "converged") if getattr(before, name) is None)
    now = dataclasses.replace(now, **dict.fromkeys(lacking))
    chex.assert_trees_all_close(now, before, atol=1e-6)
    while not state.done:
        state = swa.step(state, task, method)
    after = swa.finish(state, task, method)
    assert after.success and before.num_evals <= after.num_evals <= settings["max_evals"]
    if task.noisy:
        np.testing.assert_allclose(after.x, 0.5, atol=1e-3)
    else:  # A row may give up some of one objective for another, so the archives are compared.
        assert np.nanmin(after.archive.fun) <= np.nanmin(before.archive.fun) + 1e-12
    if before.status == swa.Status.RUNNING and "target" not in settings:
        assert after.num_evals > 0.6 * settings["max_evals"] and after.stationarity.max() < 1e-3
    if before.history is not None:
        past = np.array(before.history.num_evals < before.num_evals)
        np.testing.assert_array_equal(after.history.fun[past], before.history.fun[past])


@pytest.mark.parametrize("name", CASES)
@slow_if(lambda name: name in ("weights", "tree", "constrained", "constrained front", "noisy"))
def test_a_state_of_format_2_keeps_what_it_found_and_steps_to_its_end(format_2, name):
    check_goes_on(*format_2[name], CASES[name])


@pytest.mark.parametrize("name", ["Adaptive 1", "adam"])
def test_a_state_of_format_2_keeps_its_types_under_a_trace(format_2, name):
    (state, _), (task, method, *_) = format_2[name], CASES[name]
    assert jax.eval_shape(swa.step, state, task, method) == jax.eval_shape(lambda: state)


@pytest.mark.parametrize("name", released.BATCHES)
def test_a_batch_of_format_2_goes_on(format_2, name):
    check_goes_on(*jax.tree.map(lambda a: a[1], format_2[f"batch of {name}"]), CASES[name])


@pytest.mark.parametrize(
    "name", ["Adaptive 1", "Adaptive 2", "Classic 2", "adam", "done", *STREAMS]
)
def test_a_state_whose_private_part_does_not_fit_is_rebuilt(key, upgraded, name):
    case = (CASES | STREAMS)[name]
    state, before = released.stepped(key, case)
    rebuilt = upgraded(state)
    assert np.any(rebuilt._seed != state._seed)
    check_goes_on(rebuilt, before, case)


def test_a_change_of_layout_changes_the_fingerprint(key):
    state = swa.init(key, problem(2), max_evals=1_500, history=True)

    def fingerprint(state):
        return states.stored(state)["private"]["fingerprint"]

    before = fingerprint(state)
    wider = state._search._replace(core=state._search.core._replace(placing=jnp.zeros(7, bool)))
    assert fingerprint(dataclasses.replace(state, _search=wider)) != before


def test_an_older_fit_gets_errors_shaped_like_its_x():
    x = {"a": np.zeros(3), "b": np.zeros((3, 2))}
    covariance = np.arange(1, 4)[:, None, None] ** 2 * np.diag([1.0, 4, np.inf])[None]
    errors = dict(migration.result([("x", x), ("covariance", covariance)], 2))["x_error"]
    np.testing.assert_array_equal(errors["a"], [1, 2, 3])
    np.testing.assert_array_equal(errors["b"], [[2, np.inf], [4, np.inf], [6, np.inf]])


def test_numpy_alone_reads_the_portable_part(key, tmp_path):
    state, result = released.stepped(key, STREAMS["Streams 1"])
    swa.save(tmp_path / "state.npz", state)
    with np.load(tmp_path / "state.npz") as file:
        assert json.loads(file["header"].item())["version"] == 4
        np.testing.assert_array_equal(file["data.portable.progress.best.x"], result.x)


def tell(state, outside, points, **more):
    return swa.tell(state, outside.problem, outside.method, **outside.answers(points), **more)


def to_the_end(state, outside):
    while not state.done:
        state = tell(state, outside, swa.ask(state, outside.problem, outside.method))
    return swa.finish(state, outside.problem, outside.method)


@pytest.mark.parametrize("name", released.OUTSIDE)
def test_the_first_tell_of_format_2_counts_its_values_and_uses_them_given_x(format_2, name):
    (state, x), outside = format_2[f"asked {name}"], released.OUTSIDE[name]
    with pytest.warns(UserWarning, match="counted but not used.*as x"):
        blind = tell(state, outside, x)
    assert blind.num_evals == state.num_evals + len(x)

    x = np.vstack([x, problem().args[0]])  # Any number of points will do.
    told = tell(state, outside, x, x=x)
    assert told.num_evals == state.num_evals + len(x)
    assert swa.finish(told, outside.problem, outside.method).history.fun.min() == 0
    end = to_the_end(told, outside)
    assert end.fun.min() < 1e-12 and end.num_evals <= 600
    with pytest.raises(ValueError, match="x cannot have been asked for"):
        tell(state, outside, x, x=x + 9)


def test_points_that_format_2_asks_for_anew_are_told_as_usual(format_2):
    (state, _), outside = format_2["asked gradients"], released.OUTSIDE["gradients"]
    x = swa.ask(state, outside.problem)
    following = swa.ask(tell(state, outside, x, x=x), outside.problem)
    assert not np.array_equal(following, x)


@pytest.mark.parametrize("name", [*released.OUTSIDE, "Streams"])
def test_a_rebuilt_state_still_waits_for_the_points_that_it_asked_for(upgraded, name):
    outside = released.OUTSIDE.get(name) or released.Outside(1, True, swa.Streams(), 9)
    old, x = outside.begun()
    state = upgraded(upgraded(old))
    np.testing.assert_array_equal(swa.ask(state, outside.problem, outside.method), x)
    with pytest.raises(ValueError, match="ask gave"):
        tell(state, outside, np.vstack([x, x]))
    state = tell(state, outside, x)
    lowest = swa.finish(state, outside.problem, outside.method).history.fun[-1]
    assert state.num_evals == old.num_evals + len(x)
    assert np.all(lowest <= outside.answers(x)["fun"].min(axis=0))
    assert to_the_end(state, outside).num_evals <= 600
