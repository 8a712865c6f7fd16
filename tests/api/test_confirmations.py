import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS, problem, solve

import swa_jax as swa
from swa_jax._core.confirmations import Confirmations
from swa_jax._core.points import Box, Point

both_methods = pytest.mark.parametrize(
    "method", [swa.Streams(), swa.Adaptive()], ids=["Streams", "Adaptive"]
)


@both_methods
def test_an_easy_problem_stops_early_with_a_polished_answer(key, method):
    result = solve(key, problem(), method, 10**5, confirmations=6)
    assert result.status == swa.Status.CONFIRMED and result.success and "descents" in result.message
    assert result.confirmations >= 6 and result.num_evals < 200 and result.stationarity < 1e-7


@both_methods
def test_hops_and_bowls_confirm_nothing(key, method):
    """They find the global minimum again and again, but its basin is a 200th of the box."""
    result = solve(key, problem(ripple=2.0), method, 1_500, confirmations=6)
    assert result.fun < 1e-12 and result.confirmations < 6
    assert result.status == swa.Status.BUDGET_SPENT


@both_methods
def test_copies_of_equal_value_count_and_a_higher_minimum_does_not(key, method):
    def wells(x, tilt):
        return jnp.sum((x**2 - 1) ** 2 + tilt * x)

    # Three copies of the second best reach k confirmations first with a chance of (3/4)^k.
    equal, tilted = (
        solve(key, swa.Problem(wells, -2, 2, (tilt,), shape=3), method, 20_000, confirmations=20)
        for tilt in (0.0, 1e-4)
    )
    assert equal.status == tilted.status == swa.Status.CONFIRMED
    assert np.all(tilted.x < 0) and tilted.num_evals > 2 * equal.num_evals


@both_methods
def test_a_missed_target_is_no_success_and_a_reached_one_is_named(key, method):
    missed, reached = (solve(key, problem(), method, confirmations=2, target=t) for t in (-1, 1e-3))
    assert missed.status == swa.Status.CONFIRMED and not missed.success
    assert "raise confirmations" in missed.message
    assert reached.status == swa.Status.TARGET_REACHED


@both_methods
def test_every_result_has_the_count(key, method):
    assert solve(key, problem(), method).confirmations > 6
    assert solve(key, problem(wall=-9.0), method, confirmations=1).confirmations == 0


def test_the_count_begins_anew_when_the_best_value_falls():
    box, x = Box(np.zeros(1), np.ones(1)), jnp.array([[0.2], [0.8]])

    def ended(counted, values, best):
        return counted.with_ends(
            x, jnp.array(values), Point(x[0], jnp.array(best), x[0]), box, 1e-16
        )

    twice = ended(Confirmations.none(9, jnp.zeros(())), [1.0, 1.0], 1.0)
    assert twice.total == 2 and twice.of(0.5, 1e-16) == 0
    assert ended(twice, [1.0, np.inf], 1.0).total == 3 and ended(twice, [0.5, 1.0], 0.5).total == 1


def test_it_can_differ_among_the_runs_of_a_batch(key):
    results = jax.vmap(lambda k: swa.run(key, problem(), confirmations=k))(jnp.array([1, 5, 0]))
    assert results.confirmations.tolist() == [1, 5, 0]
    assert results.status.tolist() == [swa.Status.CONFIRMED] * 2 + [swa.Status.INVALID_OPTION]


@pytest.mark.parametrize(
    ("task", "options", "message"),
    [
        (problem(), {"confirmations": 0}, "at least 1"),
        (problem(), {"confirmations": True}, "whole number"),
        (problem(), {"minima": 2}, "cannot be used with minima"),
        (problem(2), {}, "cannot be used with several objectives"),
        (swa.Problem(lambda x, key: x**2, -1, 1, noisy=True), {}, "with noisy=True"),
        (problem(), {"method": METHODS[1]}, "Classic takes no confirmations"),
    ],
)
def test_a_mistake_is_named(key, task, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        swa.run(key, task, **{"confirmations": 3} | options)
