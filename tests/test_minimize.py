import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, rosen, rosen_der

import swa_jax as swa

CENTRE, BOX = np.array([0.7, -1.2, 0.4]), [(-3, 3)] * 3


def ripples(x, centre=CENTRE):
    return np.sum((x - centre) ** 2 + 2 - 2 * np.cos(2 * np.pi * (x - centre)))


def slope(x, centre=CENTRE):
    return 2 * (x - centre) + 4 * np.pi * np.sin(2 * np.pi * (x - centre))


class Counted:
    def __init__(self, fun):
        self.fun, self.points = fun, []

    def __call__(self, x, *args):
        assert type(x) is np.ndarray and x.dtype == np.float64
        self.points.append(x.copy())
        value = self.fun(x, *args)
        x[:] = np.nan  # An objective may scribble on its argument.
        return value


@pytest.mark.parametrize(
    ("fun", "jac"),
    [(ripples, None), (ripples, slope), (lambda *a: (ripples(*a), slope(*a)), True)],
    ids=["differences", "function", "both"],
)
def test_a_numpy_objective_is_solved_in_float64_and_every_call_counts(fun, jac):
    counted = Counted(fun)
    with jax.enable_x64(False):
        found = swa.minimize(counted, BOX, args=CENTRE, jac=jac, max_evals=3e3)
    np.testing.assert_allclose(found.x, CENTRE, atol=1e-7)
    assert found.nfev == len(counted.points) <= 3_000
    assert found.success is True and found["fun"] == ripples(found.x) and "budget" in found.message
    assert type(found.x) is np.ndarray and type(found.fun) is float
    assert str(found).splitlines()[-1].split() == ["nfev:", str(found.nfev)]


def test_differences_stay_in_the_box_and_skip_fixed_variables():
    counted, bounds = Counted(ripples), Bounds([0.5, -1, 0.4], [0.6, -1, 0.4 + 1e-12])
    found = swa.minimize(counted, bounds, bounds.ub, max_evals=301)
    assert np.all((bounds.lb <= counted.points) & (counted.points <= bounds.ub))
    assert found.x[:2].tolist() == [0.6, -1] and found.nfev <= 301


def test_a_start_and_a_target_are_honoured():
    assert swa.minimize(ripples, Bounds(-3, 3), CENTRE, max_evals=4).fun == 0
    reached, missed = (swa.minimize(ripples, BOX, target=t, max_evals=2_000) for t in (1e-6, -1))
    assert reached.status == swa.Status.TARGET_REACHED and reached.nfev < 1_000
    assert not missed.success


def test_no_finite_value_is_a_failure():
    found = swa.minimize(lambda x: np.nan, BOX, max_evals=400)
    assert not found.success and "NaN" in found.message


def test_every_kind_of_rng_repeats_its_result():
    def point(rng):
        return tuple(swa.minimize(ripples, BOX, rng=rng, max_evals=20).x)

    for make in (int, np.random.default_rng, np.random.RandomState, jax.random.key):
        assert point(make(1)) == point(make(1)) != point(make(2))
    assert point(None) != point(None)


@pytest.mark.parametrize("call", [1, 2, 700])
@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_arrives_intact_and_ends_the_search(call, kind, capfd):
    error, threads = kind("mine"), []

    def fun(x):
        threads.append(threading.current_thread())
        if len(threads) == call:
            raise error
        return ripples(x)

    with pytest.raises(kind) as caught:
        swa.minimize(fun, BOX, max_evals=10**9)
    assert caught.value is error and caught.traceback[-1].name == "fun"
    assert threads == [threading.current_thread()] * call
    assert not capfd.readouterr().err


def test_differences_use_all_the_budget_but_the_polishs_share():
    """It is flat, so the cloud, which needs no gradients, has a share."""
    counted = Counted(lambda x: np.sum(np.round(x - CENTRE) ** 2))
    assert 5_000 < swa.minimize(counted, BOX, max_evals=6_000).nfev == len(counted.points) <= 6_000


@pytest.mark.parametrize("jac", [None, rosen_der], ids=["differences", "jac"])
def test_workers_and_vectorized_do_not_change_the_result(jac):
    def solve(**options):
        found = swa.minimize(rosen, BOX, jac=jac, max_evals=900, **options)
        return found.x.tolist(), found.fun, found.nfev

    with ThreadPoolExecutor(3) as pool:
        assert solve() == solve(workers=pool.map) == solve(workers=2) == solve(vectorized=True)
    with pytest.warns(UserWarning, match="workers overrides vectorized"):
        assert solve(workers=map, vectorized=True) == solve()


def test_a_vectorized_objective_gets_whole_batches_as_columns():
    counted = Counted(lambda x: rosen(x))
    found = swa.minimize(counted, BOX, vectorized=True, max_evals=900)
    assert {len(x) for x in counted.points} == {3}
    assert sum(x.shape[1] for x in counted.points) == found.nfev > 4 * len(counted.points)
    in_jax = swa.minimize(
        lambda x: jnp.sum((x - 1) ** 2, axis=0), BOX, vectorized=True, target=1e-20
    )
    assert in_jax.success and in_jax.nfev < 20


def test_an_exception_in_a_worker_arrives_as_itself():
    with pytest.raises(np.linalg.LinAlgError, match="1-dimensional"):
        swa.minimize(np.linalg.inv, BOX, workers=2)


@pytest.mark.parametrize("fun", [ripples, lambda x: jnp.sum((x - 1) ** 2)], ids=["numpy", "jax"])
def test_patience_a_callback_and_the_clock_stop_it(fun):
    def solve(**options):
        return swa.minimize(fun, BOX, max_evals=1e9, **options)

    assert solve(patience=500).status == swa.Status.STALLED
    seen = []
    found = solve(callback=lambda so_far: seen.append(so_far) or so_far.nfev > 300)
    assert found.status == swa.Status.STOPPED and (found.fun, found.nfev) == (
        seen[-1].fun,
        seen[-1].nfev,
    )
    start = time.perf_counter()
    assert solve(max_seconds=0.2).status == swa.Status.STOPPED
    assert time.perf_counter() - start >= 0.2


def test_a_jax_objective_is_compiled():
    calls = []

    def fun(x, name, count):
        calls.append(name)
        return jnp.sum((x.at[0].mul(2) - jnp.arange(count)) ** 2)

    found = swa.minimize(fun, BOX, args=("any object", 3), max_evals=500)
    np.testing.assert_allclose(found.x, [0, 1, 2], atol=1e-9)
    assert len(calls) < 4 and 400 < found.nfev <= 500


def test_a_jax_objective_that_cannot_be_traced_is_called_from_python():
    found = swa.minimize(
        lambda x: jnp.sum((x - 1) ** 2) if x[0] > 0 else jnp.array(99.0), BOX, max_evals=600
    )
    np.testing.assert_allclose(found.x, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": [1.0, 2.0, 3.0]}, r"The order is minimize\(fun, bounds, x0\)"),
        ({"bounds": None}, "pair for each variable"),
        ({"bounds": [(0, None)] * 3}, r"upper\[0\] = inf is not finite"),
        ({"bounds": [(1, 0)] * 3}, "swapped"),
        ({"x0": [0, 0, 9]}, "outside its bounds"),
        ({"x0": [0, 0]}, "x0 has shape"),
        ({"max_evals": 0}, "at least 1"),
        ({"max_evals": 3}, "takes 4 evaluations"),
        ({"rng": "seed"}, "rng must be"),
        ({"jac": "cs"}, "jac must be"),
        ({"jac": True}, r"must return \(value, gradient\)"),
        ({"jac": lambda x: x[:2]}, "gradient has shape"),
        ({"fun": lambda x: x}, "several objectives"),
        ({"fun": lambda x: (1.0, x)}, "jac=True"),
        ({"fun": lambda x: None}, "one real number"),
        ({"workers": 0}, "workers must be"),
        ({"workers": 2, "fun": lambda x: 0.0}, "cannot be pickled"),
        ({"workers": lambda f, points: []}, "0 results for 1 points"),
        ({"vectorized": True, "fun": np.sum}, "Is axis=0 missing"),
        ({"maxiter": 3}, "Did you mean 'max_evals'"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        swa.minimize(**{"fun": ripples, "bounds": BOX} | changes)
