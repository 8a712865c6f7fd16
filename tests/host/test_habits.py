"""What people bring from SciPy, and what a function that is called from Python may do."""

import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import swa_jax as swa
from swa_jax._host.scipy.habits import sides

BOX = [(-3, 3)] * 3


def bowl(x):
    return np.sum((x - 1) ** 2, axis=0)


@pytest.fixture
def silence():
    with warnings.catch_warnings(action="error"):
        yield


@pytest.mark.parametrize(
    ("bounds", "x0", "best"),
    [
        (([0, 0, 2], [10, 10, 10]), None, [1, 1, 2]),
        ((np.zeros(3), 0.5), None, [0.5] * 3),
        ((2, 10), [3, 3, 3], [2] * 3),
        (([2], [10]), None, [2]),
        (([0, 0], [10, 10]), [3, 3], [1, 1]),
        (([2, 0], [10, 10]), None, [2, 1]),
        ([(0, 2), (5, 10)], None, [1, 5]),
        (([-5, 5], [-5, 5]), None, [1, 1]),
        (([0, 0], [10, 10]), None, [1, 1]),
        (((0, 0), (10, 10)), None, [1, 1]),
        (((0, 2), (10, 5)), None, [1, 2]),
        (((0, 2), (5, 10)), None, [1, 5]),
        (([0, 2], [5, 10]), [3, 3], [1, 2]),
    ],
)
def test_bounds_with_one_reading_are_taken(silence, bounds, x0, best):
    np.testing.assert_allclose(swa.minimize(bowl, bounds, x0, max_evals=200).x, best, atol=1e-5)


def test_infinite_bounds_in_the_style_of_curve_fit_are_lower_and_upper():
    for bounds in ([0, 0], [np.inf, np.inf]), ([-np.inf, 0], [np.inf, np.inf]):
        np.testing.assert_array_equal(sides(bounds, None), bounds)


@pytest.mark.parametrize(
    "bounds", [([0, 2], [5, 10]), ((0, 0), (5, 10)), [(0, 0), (10, 10)], np.array([[0, 0], [5, 5]])]
)
def test_bounds_with_two_readings_get_an_error_that_names_both(bounds):
    with pytest.raises(ValueError, match="two readings") as caught:
        swa.minimize(bowl, bounds)
    table = np.array(bounds, float)
    as_pairs, as_sides = (f"Bounds({a.tolist()}, {b.tolist()})" for a, b in (table.T, table))
    assert as_pairs in str(caught.value).split("curve_fit")[0]
    assert as_sides in str(caught.value).split("curve_fit")[1]


@pytest.mark.parametrize(("name", "given"), [("integer", [0]), ("log", [1])])
def test_flags_that_look_like_indices_get_a_warning_with_their_mask(name, given):
    mask = str([i in given for i in range(3)]).replace("[", r"\[")
    with pytest.warns(UserWarning, match=mask):
        swa.Problem(bowl, 1, 3, shape=3, **{name: given})
    with pytest.warns(UserWarning, match=mask) as caught:
        swa.minimize(bowl, [(1, 3)] * 3, max_evals=9, **{name.replace("eger", "egrality"): given})
    assert len(caught) == 1
    with pytest.raises(TypeError, match=r"\[True, False, True\]"):
        swa.Problem(bowl, 1, 3, shape=3, **{name: [0, 2]})


def test_true_flags_get_none(silence):
    for flags in (True, 1, [True], [0, 1, 0], np.array([1, 0, 0])):
        assert swa.Problem(bowl, 1, 3, shape=3, integer=flags)._integer


@pytest.mark.parametrize("jac", [False, True])
def test_an_objective_may_fill_and_return_the_same_arrays(jac):
    def misses(x):
        residuals[:], jacobian[:] = np.append(x**2 - 4, 0.1), np.eye(4, 3) * 2 * x
        return (residuals, jacobian) if jac else residuals

    def fresh(x):
        return tuple(map(np.copy, misses(x))) if jac else misses(x).copy()

    residuals, jacobian = np.zeros(4), np.zeros((4, 3))
    options = {"jac": jac, "residuals": True, "max_evals": 600}
    ours, expected = (swa.minimize(f, [(0, 5)] * 3, **options) for f in (misses, fresh))
    assert ours.fun == pytest.approx(0.01) and np.array_equal(ours.covariance, expected.covariance)


def test_a_jax_objective_keeps_float64_in_a_thread():
    def untraceable(x):
        dtypes.add(jnp.asarray(x).dtype)
        return float(jnp.sum((jnp.asarray(x) - 1) ** 2))

    dtypes, was = set(), jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    try:
        with ThreadPoolExecutor(2) as pool:
            found = swa.minimize(untraceable, BOX, workers=pool.map, max_evals=100)
    finally:
        jax.config.update("jax_enable_x64", was)
    assert dtypes == {np.dtype(float)} and found.fun < 1e-13


SCRIPT = """
import multiprocessing
import jax.numpy as jnp, swa_jax as swa
ONE = jnp.ones(3).block_until_ready()

def fun(x):
    assert jnp.asarray(x).dtype == "float64"
    return float(jnp.sum((jnp.asarray(x) - ONE) ** 2))

if __name__ == "__main__":
    multiprocessing.set_forkserver_preload(["script"])  # Python 3.14 does as much by itself.
    assert swa.minimize(fun, [(-3, 3)] * 3, workers=2, max_evals=100).fun < 1e-13
"""


def test_processes_work_for_a_script_that_starts_jax_at_its_top(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True, timeout=300)


class Clock:
    """Time passes only in the objective."""

    def __init__(self, monkeypatch):
        self.now, self.values = 0.0, []
        monkeypatch.setattr(time, "perf_counter", lambda: self.now)

    def __call__(self, x):
        self.now += 0.05 * np.size(x[0])
        value = np.sum((x - 1) ** 2 - 3 * np.cos(6 * x), axis=0)
        self.values.extend(np.ravel(value))
        return value


@pytest.mark.parametrize(
    "how",
    [{}, {"vectorized": True}, {"workers": lambda f, points: [*map(f, points)]}],
    ids=["in turn", "vectorized", "an eager map"],
)
@pytest.mark.parametrize("seconds", [0, 0.22, 2.02, 7.02])
def test_the_clock_is_read_between_calls_and_no_value_is_lost(monkeypatch, how, seconds):
    slow = Clock(monkeypatch)
    found = swa.minimize(slow, BOX, max_seconds=seconds, **how)
    assert found.status == swa.Status.STOPPED and seconds <= slow.now <= seconds + 0.051
    assert found.nfev == len(slow.values) and found.fun == min(slow.values) == slow(found.x)


def test_a_noisy_run_reads_the_clock_too(monkeypatch):
    slow = Clock(monkeypatch)
    found = swa.minimize(slow, BOX, max_seconds=30.02, noisy=True)
    assert found.status == swa.Status.STOPPED and slow.now < 30.1 and np.isfinite(found.fun)


def through_scipy(fun=bowl, options=None, **more):
    options = {"max_evals": 300} | (options or {})
    return optimize.minimize(
        fun, np.zeros(3), method=swa.scipy_method, bounds=BOX, options=options, **more
    )


def test_scipy_method_takes_a_vectorized_pair_of_value_and_gradient():
    def both(x):
        widths.append(x.shape[1])
        return bowl(x), 2 * (x - 1)

    widths = []
    found = through_scipy(both, {"vectorized": True}, jac=True)
    assert found.fun < 1e-20 and found.nfev == sum(widths) and max(widths) > 1


@pytest.mark.parametrize(
    ("door", "field"),
    [
        (through_scipy, "swa_status"),
        (lambda **more: swa.minimize(bowl, BOX, max_evals=300, **more), "status"),
    ],
)
def test_each_of_scipys_callbacks_is_called_in_its_own_way(door, field):
    def evolution(xk, convergence):
        return xk.shape == (3,) and 0 < convergence <= 1

    def with_default(xk, convergence=None):
        return evolution(xk, convergence)

    def keyword(*, intermediate_result):
        return intermediate_result.fun < 1e-8

    def constrained(xk, state):
        return np.all(state.x == xk)

    def annealing(x, f, context):
        return f == bowl(x)

    for callback in (evolution, with_default, keyword, constrained, annealing):
        assert door(callback=callback)[field] == swa.Status.STOPPED


def test_the_status_of_scipy_method_is_0_for_a_success_and_only_then():
    def statuses(fun=bowl, callback=None, **options):
        found = through_scipy(fun, options, callback=callback)
        return found.success, found.status, found.swa_status.name

    assert statuses() == (True, 0, "BUDGET_SPENT")
    assert statuses(target=1e-6) == (True, 0, "TARGET_REACHED")
    assert statuses(target=-1) == (False, 1, "BUDGET_SPENT")
    assert statuses(lambda x: np.nan) == (False, 2, "NO_FINITE_VALUE")
    assert statuses(callback=lambda x: True, target=-1) == (False, 99, "STOPPED")


def shaky(size, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: np.sum((x - 2) ** 2) + size * rng.normal()


@pytest.mark.parametrize("jac", [None, lambda x: 2 * (x - 2)], ids=["none", "jac"])
@pytest.mark.parametrize("seed", range(3))
def test_noise_that_was_not_declared_gets_a_warning_and_a_fresh_value(jac, seed):
    with pytest.warns(UserWarning, match="noisy=True"):
        found = swa.minimize(shaky(10, seed), [(-10, 10)], jac=jac, rng=seed, max_evals=2_000)
    assert not found.success and "noisy=True" in found.message
    assert found.fun > -25 and found.nfev <= 2_000


def test_rounding_that_depends_on_the_batch_is_no_noise(silence):
    def fun(x):
        return np.sum((x - 1 + 1e-16 * x.shape[1]) ** 2, axis=0) + 1e-25 * x.shape[1]

    assert swa.minimize(fun, BOX, [1, 1, 1], vectorized=True, max_evals=300).success


def test_slight_noise_leaves_a_success():
    with pytest.warns(UserWarning, match="noisy=True"):
        found = swa.minimize(shaky(1e-6), [(-10, 10)], max_evals=500)
    assert found.success and abs(found.x - 2) < 1e-2


@pytest.mark.parametrize("jac", [None, lambda x: 2 * (x - 2)], ids=["none", "jac"])
@pytest.mark.parametrize("seed", range(3))
def test_declared_noise_gives_the_least_mean_and_an_honest_error(silence, jac, seed):
    fun, calls = shaky(10, seed), []
    found = swa.minimize(
        lambda x: calls.append(0) or fun(x), [(-10, 10)], jac=jac, rng=seed, noisy=True
    )
    assert found.success and abs(found.x - 2) < 0.7 and found.nfev == len(calls) <= 20_000
    assert found.fun_error < 1 and abs(found.fun - (found.x[0] - 2) ** 2) < 4 * found.fun_error


def test_a_noisy_run_whose_samples_never_vary_is_no_success():
    frozen = lambda x: shaky(10)(x)  # noqa: E731
    with pytest.warns(UserWarning, match="seed its generator in each call"):
        found = swa.minimize(frozen, [(-10, 10)], noisy=True, max_evals=2_000)
    assert not found.success and "one draw" in found.message


def test_declared_noise_keeps_to_constraints():
    limit = optimize.LinearConstraint([[1, 1]], ub=2)
    found = swa.minimize(shaky(0.1), [(-5, 5)] * 2, constraints=limit, noisy=True, max_evals=8_000)
    assert found.success and np.sum((found.x - 2) ** 2) < 2.1


def test_noise_and_residuals_are_refused_together():
    with pytest.raises(ValueError, match="cannot both"):
        swa.minimize(bowl, BOX, noisy=True, residuals=True)
