"""The files that the release of format 3 wrote. Its checkpoints are in sweep/test_checkpoint.py."""

import jax
import numpy as np
import pytest
import released
from support import DATA, slow_if

import swa_jax as swa

PATH = DATA / "format_3/states.npz"
CASES = released.cases_of_format_3()


@pytest.fixture(scope="module")
def stored():
    return swa.load(PATH)


@pytest.mark.parametrize(("name", "kind"), [("result", swa.Result), ("profile", swa.Profile)])
def test_a_result_and_a_profile_open_whole(stored, name, kind):
    assert type(stored[name]) is kind and stored[name].message and repr(stored[name])
    loaded = {
        f"data.{name}.{jax.tree_util.keystr(path, simple=True, separator='.')}": leaf
        for path, leaf in jax.tree.leaves_with_path(stored[name])
    }
    with np.load(PATH) as file:
        members = [member for member in file if member.startswith(f"data.{name}.")]
        assert len(members) > 10
        for member in members:
            np.testing.assert_array_equal(loaded[member], file[member], strict=True)


@pytest.mark.parametrize("name", CASES)
@slow_if(lambda name: name in ("noisy", "Adaptive 2"))
def test_a_state_keeps_what_it_found_and_steps_to_its_end(stored, name):
    (state, before), (task, _, settings, _) = stored[name], CASES[name]
    now = swa.finish(state, task)
    assert now.status == before.status and now.num_evals == before.num_evals
    np.testing.assert_allclose(now.x, before.x)
    np.testing.assert_allclose(now.fun, before.fun)
    while not state.done:
        state = swa.step(state, task)
    after = swa.finish(state, task)
    assert after.success and 0.6 * settings["max_evals"] < after.num_evals <= settings["max_evals"]
    if task.noisy:
        np.testing.assert_allclose(after.x, 0.5, atol=1e-3)
    else:
        assert np.nanmin(after.archive.fun) <= np.nanmin(before.archive.fun) + 1e-12
    if name == "robust":
        np.testing.assert_allclose(after.x, stored["result"].x, rtol=1e-6)
        np.testing.assert_allclose(after.x_error, stored["result"].x_error, rtol=0.01)
    if name == "minima":
        assert after.archive.valid.sum() == 3


@pytest.mark.parametrize("name", released.OUTSIDE_OF_FORMAT_3)
def test_a_state_still_waits_for_the_points_that_it_asked_for(stored, name):
    (old, x), outside = stored[f"asked {name}"], released.OUTSIDE[name]
    task = outside.problem
    np.testing.assert_array_equal(swa.ask(old, task), x)
    state = swa.tell(old, task, **outside.answers(x), x=x)
    assert state.num_evals == old.num_evals + len(x)
    while not state.done:
        state = swa.tell(state, task, **outside.answers(swa.ask(state, task)))
    end = swa.finish(state, task)
    assert end.success and end.num_evals <= 600 and end.fun <= swa.finish(old, task).fun
