import dataclasses
import errno
import itertools
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import released
import sweeping
from support import DATA, slow_if
from sweeping import CENTRES, keys, problem, sweep, wells

import swa_jax as swa
from swa_jax._api.sweep.batches import Batches
from swa_jax._api.sweep.identity import differences, identify
from swa_jax._api.sweep.runs import check_runs
from swa_jax._storage import files as _storage


@pytest.fixture
def path(tmp_path):
    (tmp_path / "work").mkdir()
    return tmp_path / "work/sweep.npz"


@pytest.fixture
def solved(monkeypatch):
    """The first run of each batch that is solved."""
    starts, solve = [], Batches.solve
    monkeypatch.setattr(Batches, "solve", lambda self, i: starts.append(i) or solve(self, i))
    return starts


def files(path):
    return {file: file.read_bytes() for file in path.parent.rglob("*") if file.is_file()}


def fill_the_disk_at(write, path):
    calls, savez = [], np.savez

    def failing(file, **arrays):
        savez(file, **arrays)
        calls.append(None)
        if len(calls) == write:
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.MonkeyPatch.context() as patch, pytest.raises(OSError, match="No space left"):
        patch.setattr(np, "savez", failing)
        sweep(checkpoint=path)


def test_a_killed_process_is_resumed_to_the_same_bits(path, solved):
    child = subprocess.run([sys.executable, sweeping.__file__, "die_in_the_third_write", path])
    assert child.returncode == -signal.SIGKILL
    with pytest.raises(ValueError, match="unfinished sweep"):
        swa.load(path)
    resumed = sweep(checkpoint=path, batch_size=None)
    assert solved == [4, 6]
    chex.assert_trees_all_equal(resumed, sweep(), swa.load(path))
    assert list(path.parent.iterdir()) == [path]


def test_the_disk_can_be_resumed_from_at_every_moment(path, monkeypatch):
    copies = []

    def copied_first(operation):
        def copying(*args, **kwargs):
            copies.append(shutil.copytree(path.parent, f"{path.parent}{len(copies)}"))
            return operation(*args, **kwargs)

        return copying

    with monkeypatch.context() as patch:
        for name in ("fsync", "replace", "unlink", "rmdir"):
            patch.setattr(os, name, copied_first(getattr(os, name)))
        whole = sweep(checkpoint=path)
    assert len(copies) > 20
    for folder in map(Path, copies):
        chex.assert_trees_all_equal(sweep(checkpoint=folder / path.name), whole)
        assert os.listdir(folder) == [path.name]


def test_each_run_is_written_twice_and_a_finished_sweep_not_again(path, monkeypatch, solved):
    sizes, write = [], _storage.write
    monkeypatch.setattr(
        _storage, "write", lambda p, r, **k: (sizes.append(len(r.x)), write(p, r, **k))
    )
    sweep(checkpoint=path)
    sweep(checkpoint=path)
    assert sizes == [2, 2, 2, 1, 7] and solved == [0, 2, 4, 6]


@pytest.mark.parametrize(("write", "left"), [(1, [0, 2, 4, 6]), (3, [4, 6]), (5, [])])
def test_a_full_disk_leaves_the_last_good_checkpoint(path, solved, write, left):
    fill_the_disk_at(write, path)
    solved.clear()
    resumed = sweep(checkpoint=path)
    assert solved == left
    chex.assert_trees_all_equal(resumed, sweep())


def test_a_sweep_can_go_on_with_another_batch_size(path, solved):
    fill_the_disk_at(3, path)
    np.testing.assert_allclose(sweep(checkpoint=path, batch_size=1).x, sweep().x, atol=1e-9)
    assert solved[3:6] == [4, 5, 6]


def test_the_parts_of_a_deleted_checkpoint_are_not_taken_up(path, solved):
    fill_the_disk_at(4, path)
    path.unlink()
    fill_the_disk_at(2, path)
    solved.clear()
    sweep(checkpoint=path)
    assert solved == [2, 4, 6]


@pytest.mark.parametrize(
    ("changes", "part"),
    [
        ({"keys": keys(1)}, "keys"),
        ({"args": (CENTRES[::-1], None)}, "args"),
        ({"max_evals": 61}, "max_evals"),
        ({"patience": 50}, "patience"),
        ({"x0": [0, 0]}, "x0"),
        ({"method": swa.SteepestDescent(population_size=4)}, "method"),
        ({"problem": problem(lambda *a: 2 * wells(*a))}, "objective"),
        ({"problem": swa.Problem(wells, -3, 4, problem().args, shape=2)}, "bounds"),
    ],
)
def test_another_sweeps_checkpoint_is_refused_and_untouched(path, changes, part):
    fill_the_disk_at(3, path)
    before = files(path)
    with pytest.raises(ValueError, match=f"differs in {part}"):
        sweep(checkpoint=path, **changes)
    assert files(path) == before


def test_closures_are_told_apart_by_what_they_hold():
    def identity(scale=1.0, data=(1.0, 2.0), rate=0.1, loud=False):
        def fun(x):
            if loud:
                jax.debug.print("{}", x)
            return scale * x @ np.array(data)

        method = swa.Classic(downstream=optax.adam(rate))
        task = swa.Problem(fun, 0, 1, shape=2)
        return identify(check_runs(keys(), task, method))

    assert differences(identity(), identity(loud=True)) == []
    assert differences(identity(), identity(scale=2.0))[0] == "objective"
    assert differences(identity(), identity(data=(1.0, 3.0))) == ["objective"]
    assert differences(identity(), identity(rate=0.2))[0] == "downstream"


def test_a_sweep_that_was_begun_in_a_terminal_goes_on_in_a_pipe(path, monkeypatch, solved):
    with monkeypatch.context() as patch:
        patch.setattr("jax._src.pretty_printer.CAN_USE_COLOR", True)
        assert "\x1b" in str(jax.make_jaxpr(jnp.sin)(1.0))
        fill_the_disk_at(3, path)
    solved.clear()
    sweep(checkpoint=path)
    assert solved == [4, 6]


def test_a_checkpoint_of_format_3_is_refused_for_another_objective(tmp_path):
    path = shutil.copytree(DATA / "format_3", tmp_path / "copy") / "short.npz"
    task, _, settings, _ = released.cases_of_format_3()["short"]
    other = swa.Problem(lambda *a: 2 * task.fun(*a), task.lower, task.upper, task.args)
    with pytest.raises(ValueError, match="differs in objective"):
        swa.sweep(jax.random.split(jax.random.key(5), 6), other, checkpoint=path, **settings)


def in_a_jit(c):
    return jax.jit(lambda x: jnp.sum((x - np.array([c, 1.0])) ** 2))


def in_a_rule(c):
    fun = jax.custom_jvp(lambda x: x.sum())
    fun.defjvps(lambda t, _, x: t @ np.array([c, 1.0]))
    return fun


def in_a_loop(c):
    return lambda x: jax.lax.fori_loop(0, 2, lambda _, total: total + in_a_jit(c)(x), 0.0)


@pytest.mark.parametrize("make", [in_a_jit, in_a_rule, in_a_loop])
def test_a_constant_deep_inside_the_objective_tells_it_apart(make):
    def identity(c):
        return identify(check_runs(keys(), swa.Problem(make(c), 0, 1, shape=2), sweeping.METHOD))

    assert differences(identity(0.5), identity(0.5)) == []
    assert differences(identity(0.5), identity(0.5 + 1e-12))[0].startswith("objective")


@pytest.mark.parametrize("fault", ["damaged", "damaged part", "newer", "differs in kind"])
def test_a_file_that_cannot_be_trusted_is_refused_and_untouched(path, monkeypatch, fault):
    fill_the_disk_at(3, path)
    if fault.startswith("damaged"):
        victim = next(path.parent.glob("*.parts/*")) if "part" in fault else path
        victim.write_bytes(victim.read_bytes()[:-200])
    else:
        with monkeypatch.context() as patch:
            patch.setattr(_storage, "VERSION", _storage.VERSION + (fault == "newer"))
            swa.save(path, [1])
    before = files(path)
    with pytest.raises(ValueError, match=fault.removesuffix(" part")):
        sweep(checkpoint=path)
    assert files(path) == before


def test_a_path_that_cannot_be_written_is_refused_before_any_run(path, solved):
    with pytest.raises(FileNotFoundError, match="folder exists"):
        sweep(checkpoint=path / "absent/sweep.npz")
    assert not solved


def test_a_checkpoint_of_version_1_is_resumed(path, solved):
    shutil.copy(DATA / "checkpoint_1.npz", path)
    resumed = sweep(checkpoint=path)
    assert solved == [2, 4, 6]
    np.testing.assert_array_equal(resumed.x[:2], np.load(DATA / "checkpoint_1.npz")["data.x"])
    np.testing.assert_allclose(resumed.x[2:], sweep().x[2:], atol=1e-9)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        *itertools.product((1, 2), released.SWEEPS),
        (2, "short"),
        *itertools.product([3], released.SWEEPS_OF_FORMAT_3),
    ],
)
@slow_if(lambda version, name: name != "adam")
def test_an_unfinished_sweep_of_an_older_format_keeps_its_runs(tmp_path, solved, version, name):
    """In format 2, the default method of the "short" one was Adaptive."""
    folder = shutil.copytree(DATA / f"format_{version}", tmp_path / "copy")
    path = folder / f"{name.replace(' ', '_')}.npz"
    before = [_storage.read(file)[1] for file in (path, *Path(f"{path}.parts").iterdir())]
    resumed = released.sweep(name, path)
    assert solved == [4] and resumed.success.all()
    kept = jax.tree.map(lambda *leaves: np.concatenate(leaves), *before)
    if name in ("Adaptive 1", "short") and version < 3:
        kept = dataclasses.replace(kept, confirmations=np.zeros(4, np.int32))
    if kept.weights is None:
        kept = dataclasses.replace(kept, converged=kept.success)
    chex.assert_trees_all_equal(jax.tree.map(lambda leaf: leaf[:4], resumed), kept)
    chex.assert_trees_all_equal(swa.load(path), resumed, released.sweep(name, path))
