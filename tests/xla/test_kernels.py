import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import problem

import swa_jax as swa
from swa_jax._driver import parts
from swa_jax._driver.buffers import Layout, Run
from swa_jax._driver.runs import RunAxis
from swa_jax._linalg.arrays import count, peak, ranks
from swa_jax._problem.objective import flatten
from swa_jax._run.options import check_options, task_of
from swa_jax._xla import kernels
from swa_jax._xla.control import when
from swa_jax._xla.packing import SMALL, Packing


def tangle(a, untouched):
    """Reductions of every kind, some of which depend on others, and chains on their results."""
    total, low, high = a.sum(axis=1), a.min(axis=1), peak(a)
    odd = jnp.where(jnp.isfinite(total), low / high, -1) * 2
    second = jnp.max(a * odd[:, None], axis=1), count(a > odd[:, None]), (a < -9).any(axis=1)
    mixed = (a > -9).all(axis=1), count(a > 0).min(), a.astype("float32").sum(axis=1)
    return total, low, high, odd, second, mixed, untouched


@pytest.mark.parametrize("length", [7, kernels.LONG + 1])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("lanes", [False, True])
def test_compact_code_gives_the_same_values(length, dtype, lanes):
    a = np.random.default_rng(0).normal(size=(4, length)).astype(dtype)
    a[1, 2], a[2, 3] = np.nan, -np.inf
    expected, got = jax.jit(tangle)(a, 1), jax.jit(kernels.compact(tangle, lanes))(a, 1)
    chex.assert_trees_all_equal_dtypes(got, expected)
    chex.assert_trees_all_close(got, expected, rtol=1e-4)


@pytest.mark.parametrize("length", [7, 100_000])
@pytest.mark.cpu
def test_compact_code_merges_reductions_and_passes_leaves_on(length):
    def three(a):
        return a.sum(axis=1), a.min(axis=1), peak(a)

    a = jnp.ones((4, length))
    assert jax.jit(kernels.compact(three)).lower(a).as_text().count("stablehlo.reduce") == 1
    assert kernels.compact(tangle)(a, a)[-1] is a


@pytest.mark.parametrize("enabled", [True, False])
def test_effects_are_kept_in_their_order(monkeypatch, enabled):
    def noisy(a):
        slow = jnp.max(a * a.sum()).sum()
        jax.debug.callback(lambda total: seen.append(float(total)), slow, ordered=True)
        jax.debug.callback(lambda: seen.append("then"), ordered=True)
        return a + 1

    monkeypatch.setattr(kernels, "ENABLED", enabled)
    seen = []
    jax.jit(kernels.compact(noisy))(jnp.ones(3))
    jax.effects_barrier()
    assert seen == [3, "then"]


@pytest.mark.parametrize("residuals", [False, True])
@pytest.mark.parametrize("runs", [RunAxis(), RunAxis(16, -1)], ids=["alone", "in lanes"])
def test_a_tick_and_a_review_give_the_same_with_and_without_merging(key, runs, residuals):
    """Both begin each part in the same state, since a search would amplify their rounding."""
    waves = swa.Problem(lambda x: jnp.sin(3 * x) - x / 3, -3, 3, shape=3, residuals=True)
    objective, method = flatten(waves if residuals else problem(ripple=2.0)), swa.Streams()
    task, options = task_of(objective, method, None, False), check_options(objective, method)
    inputs = jax.tree.map(lambda a: np.stack([a] * runs.size), (task, method, options))
    words = jax.random.key_data(jax.random.split(key, runs.size))

    def both(part):
        plain, merged = jax.jit(part), jax.jit(kernels.compact(part, runs.lanes))

        def checked(*arguments):
            expected = plain(*arguments)
            chex.assert_trees_all_close(merged(*arguments), expected, rtol=1e-5, atol=1e-6)
            return expected

        return checked

    @jax.jit
    def answers(buffers):
        return runs.each(lambda _, x: jax.vmap(objective.with_slope)(x), None, buffers[0])

    with jax.numpy_rank_promotion("allow"):
        buffers, layout = jax.jit(parts.begin)(runs, *runs.inward((words, *inputs)))
        each = parts.Parts(runs, layout, jax.tree.structure(method))
        tick, review = both(each.tick), both(each.review)
        buffers = review(buffers)
        for i in range(3):  # Later, ties between converged values go by rounding.
            buffers = tick(buffers, jnp.int32(i), *answers(buffers))
        review(buffers)


@pytest.mark.cpu
def test_each_part_of_a_long_search_gives_the_same_with_and_without_merging(key, monkeypatch):
    """Both begin each part in the same state, since a search would amplify their rounding."""
    task, objective, method = problem(ripple=2.0), flatten(problem(ripple=2.0)), swa.Adaptive()
    own, state = task_of(objective, method, None, False), swa.init(key, task, max_evals=2_500)
    layout = Layout.of(run := Run.of(state, own, method), method)
    solver, buffers = parts.Parts(RunAxis(), layout, jax.tree.structure(method)), layout.pack(run)
    evaluate = jax.jit(jax.vmap(objective.with_slope))

    def compiled(part, *given):
        def one(enabled):
            monkeypatch.setattr(kernels, "ENABLED", enabled)
            return jax.jit(kernels.compact(part)).lower(buffers, *given).compile()

        return one(False), one(True)

    def alike(programs, *given):
        plain, merged = (jax.device_get(each(buffers, *given)) for each in programs)
        old, new = (layout.unpack(each).state for each in (plain, merged))
        np.testing.assert_array_equal(old.num_evals, new.num_evals)
        if new.num_evals < 300:  # Later, ties between converged values go by rounding.
            chex.assert_trees_all_close(old, new, rtol=1e-5, atol=1e-7)
        return merged

    with jax.numpy_rank_promotion("allow"):
        ticks = compiled(solver.tick, np.int32(0), *evaluate(buffers[0]))
        reviews, first = compiled(solver.review), int(state._tick)
        while buffers[1].any():
            for tick in np.arange(first, layout.ticks, dtype=np.int32):
                buffers = alike(ticks, tick, *evaluate(buffers[0]))
            buffers, first = alike(reviews), 0
    moves = {
        type(each).__name__: each for each in layout.unpack(buffers).state._search.memory.moves
    }
    assert moves["Smoothing"].total > 0 and moves["Funnel"].fits > 0
    assert all(plain.as_text() != merged.as_text() for plain, merged in (ticks, reviews))


def test_code_with_a_loop_is_never_slight():
    def is_slight(function, size):
        return kernels.Code(jax.make_jaxpr(function)(jnp.ones(size))).is_slight

    assert is_slight(jnp.sin, 3) and not is_slight(jnp.sin, kernels.SLIGHT)
    assert not is_slight(lambda a: jax.lax.map(jnp.sin, a), 3)


@pytest.mark.parametrize("rows", [13, 16, 48, 111])
def test_long_reductions_in_lanes_go_in_stages_to_the_same_values(rows):
    def three(a):
        return a.sum(axis=1), a.min(axis=1), (a > 2).any(axis=1)

    a = np.random.default_rng(0).normal(size=(2, rows, 8))
    chex.assert_trees_all_close(jax.jit(kernels.compact(three, lanes=True))(a), three(a))


def test_ranks_keep_the_order_of_ties():
    assert ranks(jnp.array([2, np.inf, 1, 2, np.inf])).tolist() == [1, 3, 0, 2, 4]


def test_work_is_done_only_for_the_runs_that_are_due():
    calls = []

    def double(x):
        jax.debug.callback(lambda: calls.append(None))
        return 2 * x

    batch = jax.jit(jax.vmap(jax.vmap(lambda due, x: when(due, double, x), (None, 0))))
    assert batch(jnp.array([False, False]), jnp.ones((2, 1))).tolist() == [[1], [1]]
    jax.effects_barrier()
    assert not calls
    assert batch(jnp.array([False, True]), jnp.ones((2, 1))).tolist() == [[1], [2]]


def test_packed_arrays_come_back_with_their_changes():
    leaves = [np.True_, np.uint32([2**32 - 1, 7]), np.ones(SMALL + 1), np.eye(2), np.float64(3)]
    packing = Packing(leaves)

    def change(buffers):
        old = packing.unpack(buffers)
        return packing.spliced(buffers, old, [~old[0], *old[1:4], old[4] + old[3].sum()])

    buffers = jax.jit(change)(packing.pack(leaves))
    assert len(buffers) == 3
    chex.assert_trees_all_equal(packing.unpack(buffers), [np.False_, *leaves[1:4], np.float64(5)])
