"""Awkward input that needs a compilation of its own. test_run.py has the rest."""

import gc
import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import both_families, every_method, is_adaptive, one_and_two, problem, slow_if

import swa_jax as swa
from swa_jax._problem.objective import MAX_PROGRAMS, flatten


@both_families
@one_and_two
@slow_if(lambda m, **case: m == 2 or is_adaptive(**case))
def test_odd_types_are_solved_and_failed_runs_spare_the_others(key, method, m):
    """One variable, float64 and integer bounds with x64 off, and shape (1,) or a list returned."""

    def fun(x, spoiled):
        first = (x - 0.5) ** 2 + spoiled
        return first.reshape(1) if m == 1 else [first, (x - 1.5) ** 2]

    def solve(spoiled, upper, x0, max_evals):
        task = swa.Problem(fun, np.float64(-2), upper.astype(int), (spoiled,))
        more = {"weights": jnp.array([[1, 0], [1, 1], [0, 1]]) * max_evals} if m > 1 else {}
        return swa.run(key, task, method, x0=x0, max_evals=max_evals, **more)

    status = swa.Status
    cases = {
        (0, 3, 3, 1e3 + 1): status.BUDGET_SPENT,
        (np.nan, 3, 0, 1e3): status.NO_FINITE_VALUE,
        (0, -4, 0, 1e3): status.INVALID_BOUNDS,
        (0, 3, 5, 1e3): status.INVALID_OPTION,
        (0, 3, 0, 0): status.INVALID_OPTION,
    }
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        results = jax.device_get(jax.vmap(solve)(*jnp.array(list(cases)).T))
    assert results.status.tolist() == list(cases.values())
    assert results.success.tolist() == [True] + [False] * 4
    assert results.x.dtype == results.fun.dtype == np.float32
    extremes = results.x[0].min(), results.x[0].max()
    np.testing.assert_allclose(extremes, (0.5, m - 0.5), atol=2e-3)
    assert results.num_evals[0] <= 1_001 and not results.num_evals[2:].any()
    assert np.isnan(results.x[2:]).all()
    assert "1 of 5 runs: The objective or a constraint was NaN" in results.message


@every_method
@pytest.mark.parametrize("weights", [10**6, 10**12])
def test_too_many_weights_are_refused(key, method, weights):
    with pytest.raises(ValueError, match=r"weight vectors would need about .* GB.*Use fewer"):
        swa.run(key, problem(2), method, weights=weights)


@pytest.mark.parametrize(
    ("method", "m"),
    [
        (swa.Adaptive(num_streams=10**7), 1),
        (swa.Adaptive(num_streams=10**6), 2),
        (swa.Classic(population_size=10**12), 1),
        (swa.SteepestDescent(population_size=10**12), 1),
    ],
)
def test_too_many_streams_or_members_are_refused(key, method, m):
    with pytest.raises(ValueError, match=r"would need about .* GB.*Use fewer"):
        swa.run(key, problem(m), method)


def test_too_many_variables_are_refused_before_the_bounds_are_made():
    with pytest.raises(ValueError, match="1,000,000,000,000 variables would need"):
        swa.Problem(jnp.sum, 0, 1, shape=(10**6, 10**6))
    with pytest.raises(ValueError, match="variables would need"):
        swa.problems.get("SF1", 10**12)


def test_many_closures_leave_nothing_behind():
    programs = []
    for i in range(300):
        programs.append(weakref.ref(flatten(swa.Problem(lambda x, i=i: x * i, 0, 1)).program))
    gc.collect()
    assert sum(program() is not None for program in programs) <= MAX_PROGRAMS
