import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import support
from support import two_devices
from sweeping import COUNT, METHOD, keys, problem, sweep, wells

import swa_jax as swa
from swa_jax._api.sweep import batches, cores, sizes
from swa_jax._api.sweep.runs import check_runs
from swa_jax._driver.stepped import Stepped


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(cores, "available", lambda: 3)


@pytest.mark.parametrize("limit", [{}, {"target": -1.9}], ids=["even", "uneven"])
@pytest.mark.parametrize("kind", [batches.SteppedBatches, batches.FusedBatches])
@pytest.mark.cpu
def test_threads_share_a_batch_and_keep_its_order(kind, limit, monkeypatch):
    monkeypatch.setattr(batches.Batches, "of", kind)
    monkeypatch.setattr(sizes, "CPU_SLOTS", (1,))  # Or else all the runs would fit one thread.
    expected, solve, gather = sweep(batch_size=1, **limit), Stepped.solve, batches.gather
    together, threads = threading.Barrier(3, timeout=60), set()

    def meet():
        if threading.get_ident() not in threads:
            threads.add(threading.get_ident())
            together.wait()

    monkeypatch.setattr(batches, "gather", lambda *given: meet() or gather(*given))
    monkeypatch.setattr(Stepped, "solve", lambda *given: meet() or solve(*given))
    results = sweep(batch_size=COUNT, **limit)
    assert len(threads) == 3
    for name in ("x", "fun", "num_evals", "status"):
        chex.assert_trees_all_close(getattr(results, name), getattr(expected, name), atol=1e-9)


def test_the_threads_have_the_callers_precision():
    with jax.enable_x64(False):
        assert sweep().x.dtype == np.float32


def factorised(x, centre, depth):
    return wells(x, centre, depth) + jnp.linalg.cholesky(jnp.eye(2) + jnp.outer(x, x)).sum()


@jax.custom_jvp
def square(x):
    return x**2


square.defjvp(lambda x, t: (x[0] ** 2, jax.pure_callback(lambda a: 2 * a, x[0], x[0]) * t[0]))


def jittered(x, key):
    return jnp.sum((x + jax.random.normal(key, x.shape)) ** 2)


@pytest.mark.parametrize(
    ("task", "count"),
    [
        (problem(), 3),
        (swa.Problem(jittered, -1, 1, shape=2, noisy=True), 3),
        (swa.Problem(lambda x: x - 0.5, -1, 1, shape=2, residuals=True), 3),
        (problem(support.Spy(wells)), 1),
        (problem(factorised), 1),
        (swa.Problem(lambda x: square(x).sum(), -1, 1, shape=2), 1),
    ],
    ids=["plain", "noisy", "fit", "callback", "LAPACK", "callback in the derivative"],
)
@pytest.mark.cpu
def test_an_objective_that_calls_out_gets_one_thread(task, count):
    assert cores.threads(check_runs(keys(), task), batches.line_up(None)) == count


@pytest.mark.cpu
def test_a_mesh_of_several_devices_gets_no_further_threads():
    mesh = batches.line_up(two_devices())
    assert cores.threads(check_runs(keys(), problem(), METHOD), mesh) == 1


def test_after_an_error_the_waiting_parts_are_not_begun():
    begun = []

    def work(item):
        begun.append(item)
        threading.Event().wait(0.02 * (item > 0))
        return 1 / item

    with pytest.raises(ZeroDivisionError):
        cores.in_threads(work, range(1_000), 2)
    assert len(begun) < 500
