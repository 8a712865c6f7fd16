import dataclasses
import gc
import sys
import weakref
from collections import OrderedDict
from pathlib import Path

import jax.numpy as jnp
import pytest

import swa_jax as swa
from swa_jax import _memory, _objective
from swa_jax._objective import flatten


def test_a_closure_and_its_compiled_code_are_freed_together(key):
    data = jnp.arange(3.0)
    problem = swa.Problem(lambda x: jnp.sum((x - data) ** 2), -1, 3, shape=3)
    swa.run(key, problem, swa.SteepestDescent(), max_evals=100)
    compiled = [weakref.ref(each) for each in flatten(problem).program.jitted.values()]
    del problem
    gc.collect()
    assert [each() for each in compiled] == [None] * 3


def test_programs_of_live_functions_are_bounded_in_number():
    problems = [swa.Problem(lambda x, i=i: x + i, 0, 1) for i in range(_objective.MAX_PROGRAMS + 5)]
    assert [flatten(p).value(jnp.zeros(1)) for p in problems] == list(range(len(problems)))
    assert len(_objective._programs) <= _objective.MAX_PROGRAMS


def test_old_code_makes_way_when_mappings_run_short(key, monkeypatch):
    method = swa.SteepestDescent(population_size=2)
    old, new = (swa.Problem(lambda x, c=c: (x - c) ** 2, 0, 1) for c in (0.25, 0.75))
    swa.init(key, old, method)
    code = weakref.ref(*flatten(old).program.jitted.values())
    monkeypatch.setattr(_objective, "_programs", OrderedDict([_objective._programs.popitem()]))
    monkeypatch.setattr(_memory, "short_of_mappings", lambda: True)
    monkeypatch.setattr(_objective, "FEW_TRACES", 1)

    swa.init(key, new, method)
    assert code() is None
    code = weakref.ref(*flatten(new).program.jitted.values())
    swa.init(key, new, method, x0=0.5)
    assert code() is not None
    swa.init(key, new, method, history=True)  # One problem's many kinds of run make way too.
    gc.collect()
    assert code() is None
    assert swa.init(key, old, method).num_evals == 2


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux limits mappings.")
def test_mappings_are_counted_against_the_system_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(_memory, "_MAPPING_LIMIT", tmp_path / "limit")
    used = len(Path("/proc/self/maps").read_text().splitlines())
    for limit, short in (used, True), (2 * used, False):
        (tmp_path / "limit").write_text(f"{limit}\n")
        assert _memory.short_of_mappings() == short


def test_methods_and_unhashable_objects_are_traced_once():
    @dataclasses.dataclass
    class Model:
        scale: float

        def __call__(self, x):
            return self.scale * x

    model = Model(2.0)
    for get in (lambda: model, lambda: model.__call__):
        first, second = (flatten(swa.Problem(get(), 0, 1)).program for _ in range(2))
        assert first is second


def test_a_list_of_scalars_is_several_objectives():
    objective = flatten(swa.Problem(lambda x: [x, 2 * x, 1], 0, 1))
    point = objective.point(jnp.array([0.5]))
    assert point.fun.tolist() == [0.5, 1, 1]
    assert point.grad.tolist() == [[1], [2], [0]]
