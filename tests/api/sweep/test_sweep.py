import dataclasses
import re
import socket
import subprocess
import sys

import chex
import jax
import numpy as np
import pytest
import support
import sweeping
from jax.sharding import AxisType
from support import slow_if, two_devices
from sweeping import CENTRES, COUNT, METHOD, keys, problem, sweep, wells

import swa_jax as swa
from swa_jax._api.sweep.batches import FusedBatches, line_up
from swa_jax._api.sweep.runs import check_runs
from swa_jax._api.sweep.sizes import choose_size
from swa_jax._machine import memory as _memory


def assert_same(results, expected):
    chex.assert_trees_all_close(
        *(dataclasses.replace(r, archive=None) for r in (results, expected)), atol=1e-9
    )


def test_run_i_takes_key_i_and_row_i():
    tasks = [swa.Problem(wells, -3, 3, (centre, 1.0), shape=2) for centre in CENTRES]
    runs = [swa.run(*pair, METHOD, max_evals=60) for pair in zip(keys(), tasks, strict=True)]
    expected = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
    for size in (2, 1):
        assert_same(sweep(batch_size=size), expected)
    assert_same(sweep(keys=jax.random.key_data(keys())), expected)


@pytest.mark.parametrize("limit", [{"target": -1.9}, {"patience": 10}, {}], ids=str)
@pytest.mark.cpu
def test_on_a_cpu_runs_that_can_end_early_do_not_wait_for_each_other(limit):
    spy = support.Spy(wells)
    budgets = {"max_evals": [600] + [6] * (COUNT - 1), "batch_size": COUNT}
    results = sweep(problem=problem(spy), **budgets, **limit)
    assert results.num_evals[0] > 2 * results.num_evals[1:].max()
    assert len(spy.seen()) < 1.5 * results.num_evals.sum()


def test_a_short_last_batch_and_a_second_sweep_compile_nothing(caplog):
    sweep(keys=keys()[:2], args=(CENTRES[:2], None))
    with jax.log_compiles():
        sweep(keys=keys(1), max_evals=90)
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text and "solve_batch" not in caplog.text


def test_a_failed_run_harms_no_other_and_the_bar_counts_runs(capsys):
    centres = np.where(np.arange(COUNT)[:, None] == 2, np.nan, CENTRES)
    results, sound = sweep(args=(centres, None), progress=True), sweep()
    assert results.status[2] == swa.Status.NO_FINITE_VALUE
    np.testing.assert_array_equal(np.delete(results.x, 2, 0), np.delete(sound.x, 2, 0))
    assert re.search(rf"7/7.*best={np.nanmin(results.fun):.6g}", capsys.readouterr().err)


def test_budgets_targets_and_settings_may_differ_among_runs():
    method = swa.Classic(population_size=6, perturbation=np.array([0, 0, 1, 1.0]), polish=False)
    results = swa.sweep(
        keys()[np.zeros(4, int)],
        problem(),
        method,
        max_evals=[100, 3_000, 3_000, 3_000],
        target=[-9, -9, -9, 99],
    )
    assert results.num_evals[0] <= 100 and results.num_evals[3] == 6
    assert not np.array_equal(results.archive.x[1], results.archive.x[2], equal_nan=True)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.cpu
def test_any_mesh_gives_the_same_results(kind):
    mesh = two_devices((1, 2), ("a", "b"), axis_types=(kind, kind))
    assert_same(sweep(mesh=mesh, batch_size=3), sweep())
    with jax.set_mesh(mesh):
        inside = sweep(
            mesh=mesh, batch_size=4, args=(jax.device_put(CENTRES, jax.P(None, "b")), None)
        )
    assert_same(inside, sweep())


def runs_of(count, task):
    return check_runs(jax.random.split(jax.random.key(0), count), task)


@support.one_and_two
@slow_if(lambda m: m == 2)
@pytest.mark.cpu
def test_a_sharded_batch_lowers_for_cuda_without_communication(m):
    mesh = line_up(two_devices())
    batches = FusedBatches(runs_of(4, support.problem(m, dtype="float32")), mesh, 4)
    traced = batches.function.trace(*batches.arguments(0))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "num_partitions = 2" in text and "stablehlo.while" in text
    assert not re.search(r"all_reduce|all_gather|all_to_all|collective_|callback", text)


def test_the_default_batch_fits_the_memory(monkeypatch):
    def size(task):
        return choose_size(runs_of(1_000, task), line_up(None), None)

    def hungry(x):
        return jax.numpy.sin(x[:, None] * jax.numpy.arange(3e6)[None]).sum()

    roomy = size(problem())
    assert size(swa.Problem(hungry, 0, 1, shape=2)) < roomy
    monkeypatch.setattr(_memory, "capacity", lambda device=None: 10**7)
    assert 1 < size(problem()) < roomy
    with pytest.raises(ValueError, match="batch_size = 1000 would need"):
        choose_size(runs_of(1_000, problem()), line_up(None), 1_000)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"keys": jax.random.key(0)}, r"jax\.random\.split"),
        ({"keys": range(7)}, "must be a JAX random key"),
        ({"keys": keys()[:0]}, "at least one key"),
        ({"args": (CENTRES[:5], None)}, r"args\[0\] has shape \(5, 2\).*each of the 7 keys"),
        ({"args": (CENTRES, 1.0)}, "put None in its place"),
        ({"args": CENTRES}, "the problem has 2"),
        ({"batch_size": 0}, "at least 1"),
        ({"mesh": jax.devices()}, "must be a jax.sharding.Mesh"),
        ({"max_evals": [60] * 6 + [0]}, "at least 1"),
        ({"target": [0, 1]}, "one for each of the 7 keys"),
        ({"x0": [9, 9]}, "outside its bounds"),
        ({"problem": swa.Problem(swa.External(), 0, 1), "args": None}, "ask, tell"),
        ({"patience": [9] * 6 + [0]}, "patience must be"),
        ({"problem": wells}, "must be a swa_jax.Problem"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sweep(**changes)


def test_a_traced_sweep_is_sent_to_vmap():
    with pytest.raises(TypeError, match=r"use jax\.vmap"):
        jax.jit(sweep)()


@pytest.mark.slow
def test_two_hosts_share_a_sweep_and_its_checkpoint(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    command = [sys.executable, sweeping.__file__, "be_a_host", str(tmp_path / "s.npz"), str(port)]
    hosts = [subprocess.Popen([*command, index]) for index in "01"]
    try:
        assert [host.wait(240) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    for index in "01":
        devices, solved, resumed = swa.load(tmp_path / f"s.npz.{index}")
        assert devices == 2
        assert_same(solved, sweep())
        chex.assert_trees_all_equal(solved, resumed, swa.load(tmp_path / "s.npz"))


@pytest.mark.parametrize("shape", [(100, 20), (100, 2, 20), (20, 100)])
@jax.enable_x64(False)
def test_each_row_keeps_its_digits_or_is_refused_as_by_run(shape):
    def fun(x, t):
        return np.sum((x[0] * (t - t.ravel()[0]) - 1) ** 2)

    t = 1e6 * np.indices(shape)[0] + np.arange(shape[-1] * 1.0)
    task, many = swa.Problem(fun, 0, 1, shape=1), jax.random.split(keys()[0], len(t))
    for refused in (
        lambda: swa.sweep(many, task, args=(t,)),
        lambda: swa.Problem(fun, 0, 1, t[-1]),
    ):
        with pytest.raises(ValueError, match=r"args\[0\].*cannot tell apart its values"):
            refused()
    check_runs(many, task, args=(t - t[..., :1],))


class Column:
    """As much of a pandas `Series` as a sweep sees."""

    ndim, shape = 1, (COUNT,)

    def __len__(self):
        return COUNT

    def __array__(self, dtype=None, copy=None):
        return np.linspace(0, 1, COUNT)


def test_a_list_of_rows_and_a_column_of_a_table_are_stacks():
    assert_same(sweep(args=(list(CENTRES), Column())), sweep(args=(CENTRES, np.array(Column()))))


def test_a_square_list_is_read_as_the_problem_has_it_or_else_refused():
    def first_run(*own):
        task = swa.Problem(lambda x, c: (x[0] - c[0]) ** 2 + (x[1] - c[1]) ** 2, 0, 5, own, shape=2)
        rows = [np.array([1.0, 2.0]), np.array([3.0, 4.0])]
        return np.ravel(check_runs(keys()[:2], task, args=(rows,)).problem.args).tolist()

    assert first_run(np.zeros(2)) == [1, 2] and first_run([0.0, 0.0]) == [1, 3]
    with pytest.raises(ValueError, match=r"np.stack.*make it a tuple"):
        first_run()
