"""Long runs from Python, which compile their ticks with the objective."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Spy, problem

import swa_jax as swa
from swa_jax._driver import fused_ticks


@pytest.fixture
def soon(monkeypatch):
    """It is no multiple of a round's ticks, so a run changes its program in the middle of one."""
    monkeypatch.setattr(fused_ticks, "WORTHWHILE", 37)


def first_tick(monkeypatch, key, task, *method, **options):
    choose = fused_ticks.first_tick
    monkeypatch.setattr(fused_ticks, "first_tick", lambda *given: {}[choose(*given)])
    with pytest.raises(LookupError) as caught:
        swa.run(key, task, *method, **options)
    return caught.value.args[0]


@pytest.mark.parametrize(
    ("options", "first"),
    [
        ({"max_evals": 7_999}, math.inf),
        ({"max_evals": 8_000}, 0),
        ({"max_evals": 15_999, "target": -1}, math.inf),
        ({"max_evals": 16_000, "target": -1}, 8_000),
        ({"max_evals": 16_000, "patience": 9}, 8_000),
    ],
)
def test_the_counts_decide(monkeypatch, key, options, first):
    assert first_tick(monkeypatch, key, problem(), **options) == first


DEAR = {
    "loop": lambda x: x @ x * jax.lax.while_loop(lambda i: i < 3, lambda i: i + 1, 0),
    "effect": Spy(lambda x: x @ x),
    "large": lambda x: jnp.sin(x[0] * jnp.arange(1e6)).sum(),
    "long": lambda x: sum(jnp.sin(i * x[0]) for i in range(200)),
}


@pytest.mark.parametrize("name", DEAR)
def test_an_objective_that_may_be_dear_is_compiled_only_once(monkeypatch, key, name):
    task = swa.Problem(DEAR[name], -3, 3, shape=3)
    assert first_tick(monkeypatch, key, task, max_evals=10**5) == math.inf


@pytest.mark.parametrize("options", [{}, {"patience": 10**6}], ids=["at once", "later"])
def test_it_is_the_same_search_and_a_callback_changes_nothing(key, soon, options):
    def solved(**more):
        given = {"max_evals": 1_500, "history": True, **options, **more}
        return swa.run(key, problem(ripple=2.0), **given)

    counts = []
    ours, other = solved(), solved(fused=False)
    watched = solved(callback=lambda result: counts.append(result.num_evals))
    early = np.array(other.history.num_evals < 100)
    np.testing.assert_allclose(ours.history.fun[early], other.history.fun[early], atol=1e-6)
    np.testing.assert_array_equal(ours.history.fun, watched.history.fun)
    assert ours.success and 1_450 < ours.num_evals <= 1_500 and set(np.diff(counts)) == {100}


def test_the_solver_compiles_only_its_ticks_and_new_data_nothing(key, soon, caplog):
    def fun(x, key, size):
        return jnp.sum((x - size * jax.random.uniform(key, (3,))) ** 2)

    swa.run(key, problem(), max_evals=600, fused=False)
    with jax.log_compiles():
        for size in (0.5, 2.0):
            found = swa.run(key, swa.Problem(fun, -3, 3, (key, size), shape=3), max_evals=600)
            np.testing.assert_allclose(found.x, size * jax.random.uniform(key, (3,)), atol=1e-7)
    assert re.findall(r"Compiling (?:jit\()?(swa\w+)", caplog.text) == ["swa_ticks"]


@pytest.mark.cpu
@pytest.mark.parametrize("method", [swa.Adaptive(), swa.Streams()], ids=["Adaptive", "Streams"])
def test_a_few_runs_of_a_sweep_each_keep_their_own_data(key, soon, monkeypatch, method):
    centres, made = np.random.default_rng(0).uniform(-2, 2, (8, 3)), []
    compiled = fused_ticks.compiled
    monkeypatch.setattr(fused_ticks, "compiled", lambda *given: made.append(1) or compiled(*given))
    task = swa.Problem(lambda x, centre: jnp.sum((x - centre) ** 2), -3, 3, (centres[0],), shape=3)
    found = swa.sweep(jax.random.split(key, 8), task, method, args=(centres,), max_evals=200)
    np.testing.assert_allclose(found.x, centres, atol=1e-7)
    assert made and found.num_evals.max() <= 200
