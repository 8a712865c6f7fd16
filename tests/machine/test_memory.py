import ctypes
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import problem

import swa_jax as swa
from swa_jax._machine import memory

capacity = memory.host_capacity.__wrapped__


@pytest.mark.parametrize(
    ("line", "top", "name"),
    [
        ("0::/job/step/task", ".", "memory.max"),
        ("4:memory:/job/step", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_any_enclosing_group_counts(tmp_path, monkeypatch, line, top, name):
    (tmp_path / top / "job/step").mkdir(parents=True)
    for folder, limit in ((".", "max"), ("job", "5000"), ("job/step", "9000")):
        (tmp_path / top / folder / name).write_text(limit + "\n")
    (tmp_path / "own").write_text(f"1:cpu:/other\n{line}\n")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    assert capacity() == 5_000


def test_windows_is_asked_in_its_own_way(monkeypatch):
    def status(record):
        assert ctypes.sizeof(record) == ctypes.c_uint32.from_buffer(record).value == 64
        ctypes.c_uint64.from_buffer(record, 8).value = 12_345

    library = types.SimpleNamespace(kernel32=types.SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(ctypes, "windll", library, raising=False)
    monkeypatch.setattr(sys, "platform", "win32")
    assert capacity() == 12_345


def test_the_estimate_includes_the_state_of_optax(key):
    method = swa.Classic(downstream=optax.scale_by_lbfgs(memory_size=10**9))
    with pytest.raises(ValueError, match="would need about"):
        swa.run(key, problem(), method)


@pytest.mark.cpu
def test_shared_data_is_not_copied_for_each_run(key):
    def batch(keys, data):
        task = swa.Problem(lambda x, data: jnp.sum((data @ x) ** 2), -1, 1, (data,), shape=500)
        return jax.vmap(lambda key: swa.run(key, task, method).fun)(keys)

    method, data = swa.SteepestDescent(population_size=2), np.ones((2_000, 500))
    compiled = jax.jit(batch).lower(jax.random.split(key, 16), data).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 3 * data.nbytes
