import time
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    METHODS,
    both_drivers,
    every_method,
    every_method_and_kind,
    one_and_two,
    problem,
    slow_if,
    solve,
)

import swa_jax as swa
from swa_jax._driver import stopping


@every_method_and_kind
def test_patience_ends_a_run_with_a_polished_answer(key, method, m):
    result = solve(key, problem(m), method, 2e9, patience=400, fused=False)
    assert result.status == swa.Status.STALLED and result.success and "patience" in result.message
    assert 400 < result.num_evals < 5_000 and result.stationarity.max() < 1e-5


def test_patience_is_counted_from_the_last_gain(key):
    task = problem(ripple=9.0)
    result = solve(key, task, METHODS[0], 10**5, patience=1_000)
    last_gain = result.history.num_evals[np.argmax(result.history.fun < result.fun + 1e-9)]
    assert result.fun < 1e-9 and 1_000 <= result.num_evals - last_gain < 1_400


@pytest.mark.parametrize("gain", [1e-30, 1e30])
def test_patience_does_not_depend_on_the_scale(key, gain):
    def count(gain):
        task = problem(ripple=2.0)
        scaled = swa.Problem(lambda x, g: g * task.fun(x, *task.args), -3, 3, (gain,), shape=3)
        return int(swa.run(key, scaled, patience=500, history=True).num_evals)

    assert count(gain) == pytest.approx(count(1.0), rel=0.2)


def test_patience_beyond_the_budget_changes_nothing(key):
    task = problem(ripple=2.0)
    chex.assert_trees_all_equal(*(solve(key, task, METHODS[0], patience=p) for p in (None, 1_500)))


def test_a_stalled_run_that_missed_its_target_failed(key):
    result = solve(key, problem(), METHODS[0], patience=100, target=-1)
    assert result.status == swa.Status.STALLED and not result.success
    assert "raise patience" in result.message


@pytest.mark.slow
def test_patience_can_differ_among_the_runs_of_a_batch(key):
    def one(patience):
        return swa.run(key, problem(), METHODS[2], patience=patience, max_evals=3_000)

    results = jax.vmap(one)(jnp.array([100, 1_000, 10**6, 0]))
    stalled, spent, invalid = swa.Status.STALLED, swa.Status.BUDGET_SPENT, swa.Status.INVALID_OPTION
    assert results.status.tolist() == [stalled, stalled, spent, invalid]
    swept = swa.sweep(
        jnp.stack([key] * 2), problem(), METHODS[2], patience=[100, 1_000], progress=False
    )
    np.testing.assert_allclose(swept.num_evals, results.num_evals[:2], atol=30)


@every_method_and_kind
def test_a_callback_sees_each_round_and_changes_nothing(key, method, m):
    task, seen = problem(m, ripple=2.0), []
    result = solve(key, task, method, callback=seen.append)
    chex.assert_trees_all_equal(result, solve(key, task, method))
    assert len(seen) > 5 and {int(each.status) for each in seen} == {swa.Status.RUNNING}
    assert np.all(np.diff([each.num_evals for each in seen]) >= 0)
    assert all(np.isfinite(each.fun).all() for each in seen)


@both_drivers
@slow_if(lambda fused: fused)
def test_a_callback_stops_a_run(key, fused):
    seen = []

    def watch(result):
        seen.append(result)
        return len(seen) == 4

    result = solve(key, problem(), METHODS[0], callback=watch, fused=fused)
    assert result.status == swa.Status.STOPPED and result.success
    assert len(seen) == 4 and result.num_evals == seen[-1].num_evals


def test_a_callbacks_exception_arrives_as_itself(key):
    with pytest.raises(ZeroDivisionError):
        solve(key, problem(), METHODS[0], callback=lambda _: 1 / 0)
    stopped = solve(key, problem(), METHODS[0], callback=lambda _: next(iter(())))
    assert stopped.status == swa.Status.STOPPED


@every_method
@one_and_two
def test_the_clock_is_read_between_batches(key, method, m, monkeypatch):
    """With a clock that ticks at each reading, any batch can be the last."""
    task, counts = problem(m, ripple=2.0), []
    solve(key, task, method)
    for seconds in range(12):
        clock = types.SimpleNamespace(perf_counter=iter(range(99)).__next__)
        monkeypatch.setattr(stopping, "time", clock)
        result = solve(key, task, method, max_seconds=seconds)
        assert result.status == swa.Status.STOPPED and np.isfinite(result.fun).all()
        counts.append(int(result.num_evals))
    assert counts[0] <= 12 and 0 < np.diff(counts).max() <= 12


@both_drivers
@every_method
@slow_if(lambda fused, method: method is not METHODS[2 if fused else 0])
def test_max_seconds_ends_a_run_of_days(key, fused, method):
    start = time.perf_counter()
    result = solve(key, problem(), method, 2e9, max_seconds=0.3, fused=fused)
    assert result.status == swa.Status.STOPPED and time.perf_counter() - start >= 0.3


@pytest.mark.parametrize("option", [{"callback": print}, {"max_seconds": 1}])
def test_python_cannot_watch_a_traced_run(key, option):
    with pytest.raises(TypeError, match=f"{next(iter(option))} cannot be used under jit.*patience"):
        jax.vmap(lambda key: swa.run(key, problem(), **option))(key[None])
