"""The two drivers: that they agree, which one runs, and what each compiles."""

import logging
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import (
    METHODS,
    Spy,
    every_method,
    one_and_two,
    options,
    problem,
    slow_if,
    solve,
    two_devices,
)

import swa_jax as swa
from swa_jax._core.points import Box, Point
from swa_jax._core.task import Task
from swa_jax._driver import solve as solving
from swa_jax._driver.lone import LoneRun

ADAM = swa.Classic(population_size=6, downstream=optax.adam(0.1))
LBFGS = swa.Classic(population_size=6, downstream=optax.lbfgs())


@every_method
@one_and_two
@slow_if(lambda method, m: m == 2)
def test_both_drivers_evaluate_the_same_points(key, method, m):
    """A search amplifies rounding, so they are compared early on."""
    task = problem(m, ripple=2.0)
    spy = Spy(task.fun)
    first, spied = solve(key, task, method, 333), swa.Problem(spy, -3, 3, task.args, shape=3)
    second = swa.run(key, spied, method, max_evals=333, fused=True, **options(m))
    if m == 1 and isinstance(method, swa.Adaptive):  # It has no idle lanes.
        assert len(spy.seen()) == second.num_evals <= 333 and np.abs(spy.seen()).max() <= 3
    early = np.array(first.history.num_evals < (100 if m == 1 else 70))
    np.testing.assert_array_equal(first.history.num_evals[early], second.history.num_evals[early])
    np.testing.assert_allclose(first.history.fun[early], second.history.fun[early], atol=1e-6)


@pytest.mark.parametrize(
    "method", [*METHODS, ADAM], ids=["Adaptive", "Classic", "Steepest", "adam"]
)
@one_and_two
@slow_if(lambda method, m: m == 2)
def test_a_fused_run_holds_two_copies_of_the_objective_at_most(key, method, m):
    task = swa.Problem(lambda x: jax.lax.erf(x)[:m] + x.sum(), -1, 1, shape=3)
    x0 = np.zeros((30, 3))
    traced = jax.make_jaxpr(lambda key: swa.run(key, task, method, x0=x0, **options(m)))(key)

    def copies(jaxpr):
        inner = [v for e in jaxpr.eqns for v in jax.tree.leaves(e.params) if hasattr(v, "eqns")]
        return sum(e.primitive.name == "erf" for e in jaxpr.eqns) + sum(map(copies, inner))

    assert 1 <= copies(traced) <= 2


@every_method
@one_and_two
@pytest.mark.cpu
def test_a_new_objective_is_compiled_once_and_the_solver_not_at_all(key, method, m, caplog):
    task = problem(m, ripple=2.0)
    solve(key, task, method)
    other = swa.Problem(
        lambda *a: (2 + METHODS.index(method)) * task.fun(*a), task.lower, task.upper, task.args
    )
    with jax.log_compiles():
        swa.run(key, other, method, max_evals=1_500, patience=10**6, **options(m))
    assert re.findall(r"Compiling (?:jit\()?(\w+)", caplog.text) == ["evaluate"]


def test_the_arguments_alone_choose_the_driver(key, monkeypatch):
    def driver(method=None, **options):
        with pytest.raises(LookupError) as caught:
            swa.run(key, problem(), method, **options)
        return caught.value.args[0]

    monkeypatch.setattr(solving, "_in_chunks", lambda *_: {}["fused"])
    monkeypatch.setattr(LoneRun, "begin", lambda *_, **__: {}["stepwise"])
    assert driver() == driver(ADAM) == driver(max_evals=1e9, fused=False) == "stepwise"
    assert (
        driver(max_evals=1e9, max_seconds=9) == driver(max_evals=1e9, callback=print) == "stepwise"
    )
    assert driver(max_evals=1e9) == driver(fused=True) == driver(LBFGS) == "fused"


def test_stepping_is_refused_where_it_cannot_work(key):
    with pytest.raises(ValueError, match="fused=False is not possible under jit"):
        jax.jit(lambda: swa.run(key, problem(), fused=False))()
    with pytest.raises(ValueError, match="optax line search"):
        swa.run(key, problem(), LBFGS, fused=False)


@pytest.mark.slow
def test_a_population_ends_alike_whether_or_not_its_objective_has_an_effect(key):
    task, method = problem(dtype="float32", ripple=2.0), swa.Classic(population_size=7)
    spy = Spy(task.fun)
    spied = swa.run(key, swa.Problem(spy, task.lower, task.upper, task.args), method, max_evals=99)
    result = swa.run(key, task, method, max_evals=99)
    assert len(spy.seen()) == spied.num_evals == result.num_evals
    np.testing.assert_allclose(
        result.fun, swa.run(key, task, method, max_evals=99, fused=True).fun, 1e-4
    )


@pytest.mark.slow
def test_large_points_are_evaluated_in_turn_and_idle_rows_not_at_all(key):
    centre = jnp.linspace(-2, 2, 100_000)
    spy = Spy(lambda x: jnp.sum((x - centre) ** 2 - 2 * jnp.cos(6 * (x - centre))))
    task = swa.Problem(spy, -3, 3, shape=centre.shape)
    result = swa.run(key, task, swa.Classic(population_size=7), max_evals=99)
    assert 7 < len(spy.seen()) == result.num_evals <= 99
    np.testing.assert_allclose(result.fun, spy.fun(result.x), 1e-5)


@pytest.mark.cpu
def test_a_run_stays_on_the_device_of_its_data(key):
    task, device = problem(), jax.devices("cpu")[1]
    there = swa.Problem(task.fun, -3, 3, jax.device_put(task.args, device), shape=3)
    result = swa.run(key, there, METHODS[2], max_evals=300)
    assert result.x.devices() == {device} and result.fun < 1e-9


@pytest.mark.cpu
def test_data_on_several_devices_is_fused(key):
    mesh = two_devices(names=("data",), axis_types=(jax.sharding.AxisType.Auto,))
    data = jax.device_put(jnp.arange(4.0), jax.NamedSharding(mesh, jax.P("data")))
    task = swa.Problem(lambda x, data: jnp.sum((x - data) ** 2), 0, 3, (data,))
    assert swa.run(key, task, METHODS[2], max_evals=300).x == pytest.approx(1.5)


def test_without_jit_the_objective_runs_as_python(key):
    signs = []

    def fun(x):
        signs.append(bool(x[0] > 0))
        return jnp.sum((x - 0.5) ** 2) if signs[-1] else 9 - x[0]

    with jax.disable_jit():
        result = swa.run(key, swa.Problem(fun, -3, 3, shape=3), max_evals=120, history=True)
    assert result.fun < 1e-12 and set(signs) == {True, False}
    assert len(signs) == result.num_evals + 1  # One call shows the shape of the value.


def test_repeated_cheap_solves_get_one_hint(key, monkeypatch, caplog):
    task = swa.Problem(lambda x: jnp.sum((x - 0.123) ** 2), -3, 3, shape=3)
    monkeypatch.setattr(solving, "FUSING_SECONDS", 0)

    def hints(**options):
        swa.run(key, task, max_evals=50, history=True, **options)
        return [r for r in caplog.record_tuples if r[:2] == ("swa_jax", logging.WARNING)]

    assert not hints() and not hints(fused=False)
    assert "fused=True" in hints()[0][2] and len(hints()) == 1


@pytest.mark.parametrize("n", [3, 100])
@slow_if(lambda n: n == 3)
def test_a_tick_of_the_streams_never_waits_for_a_predicate(key, n):
    task, method = swa.problems.get("SF1", n), swa.Adaptive(num_streams=256)
    search, progress = (state := swa.init(key, task, method))._search, state._progress
    own = Task(Box(task.lower, task.upper), None, 1e-16)

    def tick(search, progress):
        (x, wanted, *_), offer = search.batch, jax.tree.map(lambda a: a[0], search.offers)
        return method.tick(own, progress, search.core, Point(x, x[:, 0], x), wanted, offer)

    with jax.numpy_rank_promotion("allow"):
        assert not re.search(r"\b(while|cond)\[", str(jax.make_jaxpr(tick)(search, progress)))
        review = jax.make_jaxpr(lambda *both: method.review(own, *both))(progress, search)
    assert re.search(r"\bwhile\[", str(review))


@pytest.mark.parametrize("kind", ["Classic", "front", "noise"])
@slow_if(lambda kind: kind != "Classic")
def test_a_run_does_not_depend_on_the_others_of_its_batch(key, kind):
    """Their rounds end at different ticks, and so do the runs themselves."""
    task, method = problem(2 if kind == "front" else 1, ripple=2.0), None
    if kind == "Classic":
        method = METHODS[1]
    elif kind == "noise":
        exact = task.fun

        def shaky(x, key, *args):
            return exact(x + 0.1 * jax.random.normal(key, x.shape), *args)

        task = swa.Problem(shaky, -3, 3, task.args, shape=3, noisy=True)
    settings = options(2 if kind == "front" else 1)
    batch = jax.jit(jax.vmap(lambda k, b: swa.run(k, task, method, max_evals=b, **settings)))
    keys = jax.random.split(key, 3)
    beside_short = batch(keys[:2], jnp.array([900, 150]))
    beside_long = batch(keys[::2], jnp.array([900, 2_500]))
    assert beside_short.num_evals[0] > 800
    for one, other in zip(*map(jax.tree.leaves, (beside_short, beside_long)), strict=True):
        np.testing.assert_array_equal(one[0], other[0])
