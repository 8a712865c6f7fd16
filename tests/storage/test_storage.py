import collections
import dataclasses
import fcntl
import json
import resource
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import released
from support import DATA, METHODS, every_method, one_and_two, options, problem, slow_if, solve

import swa_jax as swa
from swa_jax._storage import trees as _trees


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stored.npz"


def again(path, value):
    swa.save(path, value)
    return swa.load(path)


def to_the_end(state, task, method):
    while not state.done:
        state = swa.step(state, task, method)
    return swa.finish(state, task, method)


@every_method
@one_and_two
def test_a_stored_state_goes_on_to_the_same_result(key, path, method, m):
    task = problem(m, ripple=2.0)
    state = swa.step(swa.init(key, task, method, max_evals=1_500, **options(m)), task, method)
    result = again(path, to_the_end(again(path, state), task, method))
    chex.assert_trees_all_equal(result, solve(key, task, method), strict=True)


@pytest.mark.parametrize("name", released.cases())
@slow_if(lambda name: name not in ("Adaptive 2", "Classic 2", "Classic 1", "adam"))
def test_a_state_is_stored_without_the_names_of_modules(key, path, name):
    task, method, settings, _ = released.cases()[name]
    state = jax.eval_shape(lambda: swa.init(key, task, method, **settings))
    swa.save(path, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), state))
    assert b"swa_jax._" not in np.load(path)["header"].item()
    assert jax.tree.structure(swa.load(path)) == jax.tree.structure(state)


@pytest.fixture(scope="module")
def format_1():
    return swa.load(DATA / "format_1/states.npz")


@pytest.mark.parametrize("name", released.cases())
@slow_if(lambda name: name != "Adaptive 1")
def test_a_state_of_format_1_keeps_its_types_under_a_trace(format_1, name):
    (state, _), (task, method, *_) = format_1[name], released.cases()[name]
    assert jax.eval_shape(swa.step, state, task, method) == jax.eval_shape(lambda: state)


@pytest.mark.parametrize("name", released.cases())
@slow_if(lambda name: name in ("weights", "tree"))
def test_a_state_of_format_1_keeps_what_it_found_and_steps_to_its_end(format_1, path, name):
    (state, before), (task, method, settings, _) = format_1[name], released.cases()[name]
    now = dataclasses.replace(swa.finish(state, task, method), confirmations=None, converged=None)
    np.testing.assert_allclose(
        *(np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(r)]) for r in (now, before)),
        atol=1e-6,
    )

    after = to_the_end(again(path, state), task, method)
    assert after.success and before.num_evals <= after.num_evals <= settings["max_evals"]
    assert after.fun.min() <= before.fun.min() + 1e-12
    if "target" in settings:
        assert after.status == swa.Status.TARGET_REACHED
    elif not state.done:
        # In float32 the tree's value is 0 within 2.7e-5 of its minimum, where the curvature is 83.
        steepest = 83 * 2.7e-5 if name == "tree" else 1e-3
        assert after.num_evals > 0.6 * settings["max_evals"] and after.stationarity.max() < steepest
    if before.history is not None:
        past = np.array(before.history.num_evals < before.num_evals)
        np.testing.assert_array_equal(after.history.fun[past], before.history.fun[past])
        assert after.history.num_evals[-1] == after.num_evals


@pytest.mark.parametrize("name", released.BATCHES)
def test_a_batch_of_format_1_goes_on(format_1, name):
    (states, before), (task, method, *_) = format_1[f"batch of {name}"], released.cases()[name]
    for i in range(2):
        state = jax.tree.map(lambda leaf: leaf[i], states)  # noqa: B023
        np.testing.assert_allclose(swa.finish(state, task, method).fun, before.fun[i])
        assert to_the_end(state, task, method).num_evals > before.num_evals[i]


def test_format_1_is_not_rounded_when_x64_is_off():
    with jax.enable_x64(False):
        state = swa.load(DATA / "version_1.npz")["states"][0, 1]
    assert to_the_end(state, problem(), METHODS[0]).x.dtype == np.float64


def test_version_1_still_opens_and_its_states_go_on():
    stored = swa.load(DATA / "version_1.npz")
    result = stored["result"]
    assert result.message == "The budget of evaluations was spent."
    np.testing.assert_allclose(result.x, [0.7, -1.2, 0.4], atol=1e-8)
    assert result.history.num_evals[-1] == result.num_evals and result.archive.valid.all()
    for (index, m), state in stored["states"].items():
        assert to_the_end(state, problem(m), METHODS[index]).fun.min() < 1e-6


Pair = collections.namedtuple("Pair", "left right")


def test_any_pytree_comes_back_whole(path):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Layer:
        weight: jax.Array
        name: str = dataclasses.field(metadata={"static": True})

    arrays = {
        "a/b": Pair(jnp.ones(2, "bfloat16"), None),
        "a_b": [Layer(np.arange(3), "first"), (np.float16(2), jnp.zeros((0, 2)))],
        "optimizer": optax.adam(1).init({1: jnp.ones(2), 2: collections.OrderedDict(z=1.0, a=2.0)}),
    }
    plain = [1, "text", -np.inf, True]
    loaded = again(path, (arrays, plain, jax.random.key(3, impl="rbg")))
    chex.assert_trees_all_equal(loaded[0], arrays, strict=True)
    assert loaded[1:] == (plain, jax.random.key(3, impl="rbg"))

    _trees._seen.clear()  # As in another process, where Layer does not exist.
    assert swa.load(path)[0]["a_b"][0].weight.tolist() == [0, 1, 2]


def test_float64_is_not_rounded_when_x64_is_off(path):
    swa.save(path, jnp.array(1 + 1e-12))
    with jax.enable_x64(False):
        assert swa.load(path) == 1 + 1e-12


def test_numpy_alone_reads_a_result(key, path):
    result = solve(key, problem(), METHODS[0])
    swa.save(path, result)
    with np.load(path, allow_pickle=False) as file:
        assert json.loads(file["header"].item())["version"] == 4
        np.testing.assert_array_equal(file["data.archive.x"], result.archive.x)


def test_no_damage_goes_unnoticed(path):
    swa.save(path, {"x": np.arange(20.0)})
    whole, refused = path.read_bytes(), 0
    flipped = [whole[:i] + bytes([whole[i] ^ 4]) + whole[i + 1 :] for i in range(len(whole))]
    for damaged in [b"", whole[:-9], *flipped]:
        path.write_bytes(damaged)
        try:
            assert swa.load(path)["x"].tolist() == list(range(20))
        except ValueError as error:
            refused += "is damaged" in str(error)
    assert refused > len(whole) / 2


def test_other_files_and_newer_versions_are_refused(path):
    np.savez(path, x=np.array([print], object))
    with pytest.raises(ValueError, match="not written by swa-jax"):
        swa.load(path)
    np.savez(path, header=json.dumps({"format": "swa-jax", "version": 5}))
    with pytest.raises(ValueError, match=r"version 5, which is newer.*Upgrade"):
        swa.load(path)


def test_a_failed_save_leaves_the_old_file(path):
    swa.save(path, 1)
    with pytest.raises(TypeError, match=r"data\.f holds a builtin.*without pickle"):
        swa.save(path, {"f": print})
    with pytest.raises(TypeError, match="the path comes first"):
        swa.save({}, path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, limits[1]))
    try:
        with pytest.raises(OSError, match="Nothing was changed"):
            swa.save(path, np.zeros(10**6))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert swa.load(path) == 1 and list(path.parent.iterdir()) == [path]


def test_a_file_keeps_its_permissions_and_a_read_only_one_is_spared(path):
    swa.save(path, 1)
    path.chmod(0o640)
    swa.save(path, 2)
    assert path.stat().st_mode & 0o777 == 0o640
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        swa.save(path, 3)
    assert swa.load(path) == 2 and list(path.parent.iterdir()) == [path]


def test_a_masked_array_keeps_its_mask(path):
    loaded, lone = again(path, [np.ma.masked_equal([[1, 7], [3, 4]], 7), np.ma.masked])
    assert loaded.tolist() == [[1, None], [3, 4]] and loaded.fill_value == 7
    assert np.ma.is_masked(lone)


def test_macos_is_told_to_flush_the_drive(path, monkeypatch):
    calls = []
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: calls.append(command))
    swa.save(path, 1)
    assert calls == [51, 51]  # The file, and its folder.
