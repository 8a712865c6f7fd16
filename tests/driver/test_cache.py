"""Compiled code, in memory and on disk."""

import functools
import gc
import os
import resource
import shutil
import subprocess
import sys
import weakref
from collections import OrderedDict
from pathlib import Path
from unittest import mock

import jax
import pytest

import swa_jax as swa
from swa_jax._driver import code, disk
from swa_jax._machine import memory

SCRIPT = """
import sys, jax, jax.numpy as jnp, swa_jax as swa
jax.config.update("jax_log_compiles", True)
fun = lambda x: jnp.sum(float(sys.argv[1]) * (x - 1) ** 2 - jnp.cos(9 * (x - 1)))
method = swa.Classic(population_size=20, polish=False)
assert swa.run(jax.random.key(0), swa.Problem(fun, -3, 3), method, max_evals=999).fun < -0.99
"""
PROGRAMS = 4  # To begin, tick, review and finish.


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SWA_JAX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiles(key, monkeypatch, caplog):
    """Solves as a new process would, and says how many of the solver's programs were compiled."""

    def solve():
        monkeypatch.setattr(code, "_entries", OrderedDict())
        caplog.clear()
        method = swa.SteepestDescent(population_size=2, polish=False)
        with jax.log_compiles():
            result = swa.run(key, swa.Problem(lambda x: (x - 0.5) ** 2, 0, 1), method, max_evals=30)
        assert result.fun < 1e-12
        return caplog.text.count("Compiling jit(swa_")

    return solve


def test_two_processes_fill_the_cache_and_a_third_compiles_only_its_objective(folder):
    def start(gain):
        return subprocess.Popen(
            [sys.executable, "-c", SCRIPT, gain], stderr=subprocess.PIPE, text=True
        )

    for gains, solver_compiled in (("12", True), ("3", False)):
        children = list(map(start, gains))
        logs = "".join(child.communicate()[1] for child in children)
        assert not any(child.returncode for child in children), logs
        assert (
            "Compiling jit(evaluate" in logs and ("Compiling jit(swa_" in logs) == solver_compiled
        )
    assert all(path.stat().st_mode & 0o077 == 0 for path in (folder, *folder.iterdir()))


def test_code_that_jax_has_cached_too_is_stored_whole(folder, compiles, request):
    name = "jax_persistent_cache_min_compile_time_secs"
    request.addfinalizer(functools.partial(jax.config.update, name, getattr(jax.config, name)))
    jax.config.update(name, 0)
    compiles()
    shutil.rmtree(folder)
    assert compiles() == PROGRAMS
    assert compiles() == 0


@pytest.mark.parametrize("fault", ["cut", "flipped", "swapped", "writable by all"])
def test_a_file_that_cannot_be_trusted_is_compiled_anew(folder, compiles, fault):
    assert compiles() == PROGRAMS
    victim, other, *_ = sorted(folder.iterdir(), key=os.path.getmtime)
    whole = victim.read_bytes()
    if fault == "writable by all":
        victim.chmod(0o666)
    else:
        flipped = whole[:999] + bytes([whole[999] ^ 1]) + whole[1_000:]
        victim.write_bytes({"cut": whole[:-9], "flipped": flipped}.get(fault, other.read_bytes()))
    assert (compiles(), compiles()) == (1, 0)


def test_a_folder_that_cannot_be_made_costs_a_compilation(folder, compiles):
    folder.write_text("In the way.")
    assert compiles() == PROGRAMS and folder.read_text() == "In the way."


@pytest.mark.cpu
def test_a_full_disk_leaves_no_drafts(folder):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        disk.store(folder / "a", jax.jit(abs).lower(1).compile(), None)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(folder.iterdir())


def test_the_cache_is_bounded_and_spares_other_files(folder, compiles, monkeypatch):
    folder.mkdir()
    (folder / "mine.txt").write_bytes(bytes(10**6))
    compiles()
    sizes = {path: path.stat().st_size for path in folder.glob("*" + disk.SUFFIX)}
    monkeypatch.setattr(disk, "MAX_BYTES", sum(sizes.values()) // 2)
    min(sizes, key=sizes.get).unlink()
    assert compiles()
    assert 0 < sum(size for path, size in sizes.items() if path.exists()) <= disk.MAX_BYTES
    assert (folder / "mine.txt").exists()


def test_the_folder_can_be_chosen_or_turned_off(monkeypatch, tmp_path):
    monkeypatch.setenv("SWA_JAX_CACHE", "")
    assert disk.path_for("begin", jax.devices()[0]) is None
    monkeypatch.delenv("SWA_JAX_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert disk.folder() == tmp_path / "swa-jax"


@pytest.mark.cpu
def test_other_flags_devices_or_sources_get_other_files(folder, monkeypatch):
    paths = [disk.path_for("begin", device) for device in jax.devices("cpu")]
    with jax.enable_x64(False):
        paths.append(disk.path_for("begin", jax.devices("cpu")[0]))
    monkeypatch.setenv("XLA_FLAGS", "--other")
    paths.append(disk.path_for("begin", jax.devices("cpu")[0]))
    monkeypatch.setattr(disk, "_installation", lambda: "edited")
    assert len({*paths, disk.path_for("begin", jax.devices("cpu")[0])}) == 5


@pytest.mark.parametrize("short", [False, True], ids=["roomy", "short of mappings"])
def test_the_code_used_longest_ago_makes_way(monkeypatch, short):
    monkeypatch.setattr(code, "_entries", OrderedDict())
    monkeypatch.setattr(memory, "short_of_mappings", lambda: short)
    monkeypatch.setattr(code, "gc", mock.Mock())  # Each collection takes seconds in a long session.
    busy, others = code.jitted(abs, 1.0), []
    for size in range(code.MAX_ENTRIES + 5):
        others.append(weakref.ref(code.jitted(abs, [1.0] * size)))
        assert code.jitted(abs, 2.0) is busy
        if short and size > 2 * code.IN_USE:
            break
    gc.collect()
    assert others[0]() is None and others[-1]() is not None


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux limits mappings.")
def test_mappings_are_counted_against_the_system_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_MAPPING_LIMIT", tmp_path / "limit")
    used = len(Path("/proc/self/maps").read_text().splitlines())
    for limit, short in (used, True), (2 * used, False):
        (tmp_path / "limit").write_text(f"{limit}\n")
        assert memory.short_of_mappings() == short


def test_any_setting_that_may_change_the_code_gets_another_file(folder, monkeypatch):
    def path():
        return disk.path_for("begin", jax.devices()[0])

    paths = [path()]
    with jax.log_compiles(), jax.debug_nans(), jax.transfer_guard("log"):
        assert path() == paths[0]
    for name, value in {
        "jax_memory_fitting_level": "O1",
        "jax_use_shardy_partitioner": False,
    }.items():
        was = jax.config.values[name]
        jax.config.update(name, value)
        paths.append(path())
        jax.config.update(name, was)
    monkeypatch.setenv("LIBTPU_INIT_ARGS", "--other")
    paths.append(path())
    monkeypatch.setattr("sys.argv", ["script", "--xla_other"])
    assert len({*paths, path()}) == 5
