import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import Bounds, rosen, rosen_der
from support import slow_if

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
    reached, missed = (swa.minimize(ripples, BOX, target=t, max_evals=4_000) for t in (1e-6, -1))
    assert reached.status == swa.Status.TARGET_REACHED and reached.nfev < 3_000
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
    """It is flat, so CMA-ES, which needs no gradients, has a share."""
    counted = Counted(lambda x: np.sum(np.round(x - CENTRE) ** 2))
    assert 5_000 < swa.minimize(counted, BOX, max_evals=6_000).nfev == len(counted.points) <= 6_000


@pytest.mark.parametrize("jac", [None, rosen_der], ids=["differences", "jac"])
@slow_if(lambda jac: jac is not None)
def test_workers_and_vectorized_do_not_change_the_result(jac):
    def solve(**options):
        found = swa.minimize(rosen, BOX, jac=jac, max_evals=300, **options)
        return found.x.tolist(), found.fun, found.nfev

    with ThreadPoolExecutor(3) as pool:
        assert solve() == solve(workers=pool.map) == solve(workers=2) == solve(vectorized=True)
    with pytest.warns(UserWarning, match="workers overrides vectorized"):
        assert solve(workers=map, vectorized=True) == solve()


def test_a_vectorized_objective_gets_whole_batches_as_columns():
    counted = Counted(lambda x: rosen(x))
    found = swa.minimize(counted, BOX, vectorized=True, max_evals=900)
    assert {len(x) for x in counted.points} == {3}
    assert sum(x.shape[1] for x in counted.points) == found.nfev > 3 * len(counted.points)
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
        return swa.minimize(fun, BOX, max_evals=200_000, **options)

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


@pytest.mark.parametrize(("centre", "width"), [(1.7e9, 1.0), (-3e12, 50.0), (1.0, 1e-9)])
@pytest.mark.parametrize("rng", range(2))
def test_differences_follow_the_scale_of_a_peak_far_from_0(centre, width, rng):
    t = centre + width * np.linspace(-5, 5, 60)

    def peak(p):
        return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2) / 2)

    data = peak([2, centre, width])
    bounds = [(0, 5), (centre - 20 * width, centre + 14 * width), (width / 10, 5 * width)]
    found = swa.minimize(lambda p: np.sum((peak(p) - data) ** 2), bounds, rng=rng, target=1e-8)
    assert found.success


def diode(p):
    def current(a, b, c, v=np.linspace(0.05, 0.7, 30)):  # noqa: B008
        return np.log(a * np.expm1(v / (0.02585 * b)) + v / c)

    return np.sum((current(*p) - current(3e-12, 1.4, 2e7)) ** 2)


@pytest.mark.parametrize("rng", range(3))
def test_differences_follow_the_scale_near_a_bound(rng):
    bounds = [(1e-15, 1e-3), (1, 3), (1, 1e9)]
    assert swa.minimize(diode, bounds, rng=rng, target=1e-8).success
    found = swa.minimize(diode, bounds, log=[True, False, True], rng=rng, max_evals=1_000)
    np.testing.assert_allclose(found.x, [3e-12, 1.4, 2e7], rtol=1e-4)


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_changed_attribute_is_never_stale(xp):
    class Model:
        def __call__(self, x):
            return xp.sum((x - self.centre) ** 2)

    model = Model()
    for model.centre in (0.5, -1.0):
        np.testing.assert_allclose(swa.minimize(model, BOX, max_evals=99).x, model.centre, 1e-6)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_masked_value_is_a_failed_evaluation(vectorized):
    def fun(x):
        return np.ma.masked_where(x[0] < 0, 1 + np.sum((x - 1) ** 2, axis=0))[()]

    assert swa.minimize(fun, BOX, vectorized=vectorized, max_evals=999).fun == pytest.approx(1)


def test_the_result_can_be_changed_and_saved(tmp_path):
    found = swa.minimize(lambda x, a, b: a * ripples(x) + b, BOX, args=[2, 3], max_evals=20)
    found.note = "mine"
    swa.save(tmp_path / "found.npz", found)
    loaded = swa.load(tmp_path / "found.npz")
    assert loaded["note"] == "mine" and loaded.status is found.status and str(loaded) == str(found)


def through_scipy(fun=ripples, **more):
    given = {"bounds": BOX, "options": {"max_evals": 3_000}} | more
    return optimize.minimize(fun, [9.0, 0, 0], method=swa.scipy_method, **given)


def test_it_is_a_method_of_scipy(tmp_path):
    found = through_scipy(lambda *a: (ripples(*a), slope(*a)), args=(-CENTRE,), jac=True)
    assert type(found) is optimize.OptimizeResult and found.success and found.nfev <= 3_000
    np.testing.assert_allclose(found.x, -CENTRE, atol=1e-7)
    swa.save(tmp_path / "found.npz", found)
    assert swa.load(tmp_path / "found.npz").fun == found.fun


def test_scipys_callbacks_and_options_keep_their_meaning():
    def stop(intermediate_result):
        seen.append(intermediate_result)
        raise StopIteration

    seen = []
    assert through_scipy(callback=stop).nfev == seen[0].nfev
    assert through_scipy(callback=seen.append, options={"maxfev": 500}).nfev <= 500
    assert seen[-1].shape == (3,)
    with pytest.warns(optimize.OptimizeWarning, match="ignores tol.*patience"):
        through_scipy(tol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": [1.0, 2.0, 3.0]}, r"The order is minimize\(fun, bounds, x0\)"),
        ({"bounds": None}, "pair for each variable"),
        ({"bounds": [(0, -np.inf)] * 3}, r"upper\[0\] = -inf is not finite"),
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
