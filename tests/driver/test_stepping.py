"""The engine's driver: what it compiles, and that its two ways round the loop agree."""

import collections
import re
import signal
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import problem, two_devices

import swa_jax as swa
from swa_jax._api.sweep import cores
from swa_jax._driver import code
from swa_jax._driver.evaluators import Evaluator

TIMES = np.linspace(0, 3, 12)


def decay(x, data, offset=0.0):
    return x[0] * jnp.exp(-x[1] * TIMES) + offset - data


def decays(count, fun=decay, seed=0, residuals=True, **options):
    """Return the results of so many fits, and their true parameters."""
    truth = np.random.default_rng(seed).uniform(0.5, 2, (count, 2))
    data = truth[:, :1] * np.exp(-truth[:, 1:] * TIMES)
    task, keys = swa.Problem(fun, 0.1, 3, shape=2, residuals=residuals), jax.random.key(seed)
    options = {"max_evals": 60, "progress": False} | options
    return swa.sweep(jax.random.split(keys, count), task, args=(data,), **options), truth


@pytest.fixture
def compiled(caplog):
    """Does a job, and names the objectives and the solver's programs that it has compiled."""

    def names(job):
        caplog.clear()
        with jax.log_compiles():
            job()
        return re.findall(r"Compiling (?:jit\()?(evaluate|solve_batch|swa_[a-z]+)", caplog.text)

    return names


@pytest.mark.cpu
def test_a_new_count_budget_or_data_compile_nothing_and_a_new_objective_only_itself(compiled):
    decays(70)
    assert not compiled(lambda: decays(1_300, seed=1, max_evals=33, batch_size=700))
    assert compiled(lambda: decays(99, lambda x, y: decay(x, y, 1e-9))) == ["evaluate"]


@pytest.mark.parametrize("lone", [False, True], ids=["sweep", "run"])
@pytest.mark.cpu
def test_a_new_process_takes_all_but_the_objective_from_the_disk(key, compiled, monkeypatch, lone):
    def job():
        task = swa.Problem(decay, 0.1, 3, (np.exp(-TIMES),), shape=2, residuals=True)
        x, truth = (swa.run(key, task, max_evals=60), 1) if lone else decays(70)
        np.testing.assert_allclose(x.x, truth, atol=1e-6)

    job()
    monkeypatch.setattr(code, "_entries", collections.OrderedDict())
    assert compiled(job) == ["evaluate"]


def test_new_code_of_the_users_compiles_neither_the_tick_nor_the_review(key, compiled):
    def job(width):
        method = swa.Streams(hop=lambda key, x: x + width * jax.random.normal(key, x.shape))
        assert swa.run(key, problem(), method, max_evals=50).fun < 1e-12

    job(0.1)
    assert sorted(compiled(lambda: job(0.2))) == ["swa_begin", "swa_own"]


@pytest.mark.parametrize("count", [1, 3, 20, 600])
def test_any_number_of_fits_has_its_answers_and_error_bars_in_order(count):
    results, truth = decays(count, target=1e-20)
    np.testing.assert_allclose(results.x, truth, atol=1e-8)
    assert results.success.all() and results.covariance.shape == (count, 2, 2)
    assert all(type(leaf) is np.ndarray for leaf in jax.tree.leaves(results))


@pytest.mark.cpu
def test_stepping_and_fusing_agree_with_logarithms_and_a_box_for_each_run(key):
    rng = np.random.default_rng(0)
    data, upper = np.exp(-TIMES) + 0.01 * rng.normal(size=(20, 12)), rng.uniform(2, 9, (20, 2))
    task = swa.Problem(decay, 0.1, 3, shape=2, residuals=True, log=[True, False], loss="huber")
    given = {"args": (data,), "upper": upper, "max_evals": 60, "progress": False}
    stepped, fused = (
        swa.sweep(jax.random.split(key, 20), task, mesh=mesh, **given)
        for mesh in (None, two_devices())
    )
    chex.assert_trees_all_equal_shapes_and_dtypes(stepped, fused)
    for name in ("x", "fun", "covariance", "x_error"):
        np.testing.assert_allclose(getattr(stepped, name), getattr(fused, name), rtol=1e-5)
    np.testing.assert_allclose(stepped.archive.x[:, 0], stepped.x)


@pytest.mark.cpu
def test_a_sweep_takes_keys_and_arrays_from_any_device(key):
    there = jax.device_put(jnp.array([0.3, -0.2]), jax.devices("cpu")[1])

    def fun(x, shared, own):
        shift = jax.random.uniform(shared, (2,)) + jax.random.uniform(own, (2,))
        return jnp.sum((x - there - shift) ** 2)

    keys, task = jax.random.split(key, 5), swa.Problem(fun, -3, 3, (key, key), shape=2)
    results = swa.sweep(keys, task, args=(None, keys), max_evals=30, progress=False)
    shifts = np.array(
        [jax.random.uniform(key, (2,)) + jax.random.uniform(each, (2,)) for each in keys]
    )
    np.testing.assert_allclose(results.x, np.array(there) + shifts, atol=1e-7)


def test_a_lone_run_gives_arrays_that_mix_with_the_users(key):
    state = swa.step(swa.init(key, problem(), max_evals=99), problem())
    for leaf in jax.tree.leaves((state, swa.finish(state, problem()))):
        assert leaf.devices() == {jax.devices()[0]}


def test_a_state_with_large_arrays_can_be_stepped_twice(key):
    task, method = swa.problems.get("SF1", 300, shift=True), swa.Streams()
    state = swa.step(swa.init(key, task, method), task)
    before = jax.tree.map(np.array, state)
    chex.assert_trees_all_equal(swa.step(state, task), swa.step(state, task))
    chex.assert_trees_all_equal(state, before)


def test_states_at_different_ticks_of_a_round_step_together_as_each_does_alone(key):
    task = problem(ripple=2.0)
    states = [swa.init(key, task, max_evals=44)]
    for _ in range(12):
        fun, grad = jax.vmap(jax.value_and_grad(lambda x: task.fun(x, *task.args)))(
            swa.ask(states[-1], task)
        )
        states.append(swa.tell(states[-1], task, fun=fun, grad=grad))
    chosen = [states[i] for i in (3, 7, 12)]
    together = jax.vmap(lambda state: swa.step(state, task))(
        jax.tree.map(lambda *a: jnp.stack(a), *chosen)
    )
    for i, state in enumerate(chosen):
        own, alone = jax.tree.map(lambda a, i=i: a[i], together), swa.step(state, task)
        assert own.num_evals == alone.num_evals and own.done == alone.done == (i == 2)
        np.testing.assert_allclose(swa.finish(own, task).x, swa.finish(alone, task).x, atol=1e-6)


@pytest.mark.cpu
def test_ctrl_c_stops_every_thread_of_a_long_sweep_within_a_round(monkeypatch):
    evaluate, calls = Evaluator.__call__, []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 40:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return evaluate(*arguments)

    monkeypatch.setattr(cores, "available", lambda: 2)
    monkeypatch.setattr(Evaluator, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        decays(1_024, method=swa.Streams(), max_evals=20_000)
    assert len(calls) < 2_000
