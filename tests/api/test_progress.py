import signal
import threading

import chex
import jax
import pytest
from support import METHODS, both_drivers, every_method, one_and_two, problem, slow_if, solve

import swa_jax as swa


@one_and_two
def test_the_bar_shows_the_best_value_and_changes_nothing(key, m, capsys):
    task = problem(m, lower=1)
    quiet = solve(key, task, METHODS[0])
    assert not capsys.readouterr().err
    chex.assert_trees_all_equal(solve(key, task, METHODS[0], progress=True), quiet)
    last = capsys.readouterr().err.split("\r")[-1]
    assert f"{quiet.num_evals}/1500" in last
    assert ("best=5.29" if m == 1 else "ideal=5.29, 4.93") in last


def test_a_traced_batch_shares_one_bar(key, capsys):
    def one(key):
        method = swa.SteepestDescent(population_size=3, polish=False)
        return swa.run(key, problem(lower=1), method, max_evals=100, progress=True)

    results = jax.block_until_ready(jax.jit(jax.vmap(one))(jax.random.split(key, 3)))
    jax.effects_barrier()
    (line,) = capsys.readouterr().err.strip().split("\n")
    assert f"{results.num_evals.sum()}/300" in line and "best=5.29" in line


@both_drivers
@every_method
@slow_if(lambda fused, method: method is not METHODS[2 if fused else 0])
def test_ctrl_c_stops_a_run_of_hours(key, fused, method, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs ignore it.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    solve(key, problem(), method, fused=fused)
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        solve(key, problem(), method, 2e9, fused=fused)
    assert solve(key, problem(), METHODS[0]).success


@one_and_two
def test_a_result_prints_as_a_summary(key, m):
    result = solve(key, problem(m, lower=1), METHODS[0])
    batch = jax.tree.map(lambda leaf: jax.numpy.stack([leaf] * 40), result)
    for each in (result, batch):
        assert len(str(each).splitlines()) == 6 and len(repr(each)) < 300
        assert "5.29" in str(each) and "budget" in str(each)
    assert "ShapeDtypeStruct" in repr(jax.eval_shape(lambda: result))
