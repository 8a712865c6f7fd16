"""Promises that hold for every method."""

import dataclasses
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    METHODS,
    Spy,
    both_drivers,
    both_families,
    each_for_one,
    every_method,
    every_method_and_kind,
    is_adaptive,
    one_and_two,
    options,
    problem,
    slow_if,
    solve,
    values_at,
)

import swa_jax as swa

triples = st.lists(st.floats(-4, 4, width=32, allow_subnormal=False), min_size=3, max_size=3)


@every_method_and_kind
@given(seed=st.integers(0, 2**31), a=triples, b=triples, budget=st.integers(12, 2_000))
def test_a_result_is_sound(method, m, seed, a, b, budget):
    task = problem(m, np.minimum(a, b), np.maximum(a, b), ripple=2.0)
    result = solve(jax.random.key(seed), task, method, budget)
    assert np.all(
        (np.minimum(a, b) <= np.array(result.x)) & (np.array(result.x) <= np.maximum(a, b))
    )
    np.testing.assert_allclose(result.fun, values_at(task, result.x), rtol=1e-12, atol=1e-14)
    assert 0 < result.num_evals <= budget
    assert result.status == swa.Status.BUDGET_SPENT
    assert result.success == (m > 1 or result.converged) and (result.success or budget < 500)

    kept, history = result.archive, result.history
    np.testing.assert_allclose(
        kept.fun[kept.valid], values_at(task, kept.x)[kept.valid], atol=1e-12
    )
    assert np.all(np.diff(history.fun, axis=0) <= 0)
    assert np.all(np.diff(history.num_evals) >= 0)
    assert history.num_evals[-1] == result.num_evals
    if m == 1:
        assert history.fun[-1] == result.fun == kept.fun[0]


@every_method_and_kind
def test_a_key_repeats_its_result(method, m):
    task = problem(m, ripple=2.0)
    first, again, legacy, other = (
        solve(key, task, method, 100)
        for key in (jax.random.key(1), jax.random.key(1), jax.random.PRNGKey(1), jax.random.key(2))
    )
    chex.assert_trees_all_equal(first, again, legacy)
    assert not np.array_equal(first.history.fun, other.history.fun)


@both_families
@one_and_two
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@slow_if(lambda dtype, m, **case: dtype == "float64" or (m == 2 and is_adaptive(**case)))
def test_a_state_keeps_its_shapes_and_dtypes(key, method, m, dtype):
    task = problem(m, dtype=dtype)
    state = jax.eval_shape(lambda: swa.init(key, task, method, **options(m)))
    assert jax.eval_shape(swa.step, state, task, method) == state
    result = jax.eval_shape(swa.finish, state, task, method)
    floats = [leaf for leaf in jax.tree.leaves(result) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    assert {leaf.dtype for leaf in floats} == {np.dtype(dtype)}


@both_families
@slow_if(is_adaptive)
def test_stepping_in_a_scan_equals_run(key, method):
    task = problem(ripple=2.0)
    start = swa.init(key, task, method, max_evals=600, history=True)
    assert swa.finish(start, task, method).status == swa.Status.RUNNING
    end, _ = jax.lax.scan(lambda s, _: (swa.step(s, task, method), None), start, length=100)
    assert end.done
    chex.assert_trees_all_close(
        swa.finish(end, task, method), solve(key, task, method, 600, fused=True), atol=1e-7
    )


def test_a_state_refuses_another_method(key):
    state = swa.init(key, problem(), swa.SteepestDescent())
    with pytest.raises(ValueError, match=r"belongs to SteepestDescent\(population_size=50"):
        swa.step(state, problem(), swa.Classic())


def shifted(by):
    return swa.Problem(lambda x: jnp.sum((x - by) ** 2), -3, 3, shape=3)


@pytest.mark.parametrize(
    ("make", "other", "name"),
    [
        (problem, problem(lower=0, upper=1), "bounds"),
        (problem, problem(ripple=1.0), "args"),
        (lambda: shifted(1.0), shifted(2.0), "code"),
        (lambda: shifted(np.ones(3)), shifted(np.zeros(3)), "code"),
    ],
)
def test_a_state_refuses_another_problem(key, tmp_path, make, other, name):
    swa.save(tmp_path / "state.npz", swa.step(swa.init(key, make(), max_evals=300), make()))
    state = swa.load(tmp_path / "state.npz")
    for call in (swa.step, swa.finish, swa.ask):
        with pytest.raises(ValueError, match=f"problem with other {name}"):
            call(state, other)
    assert swa.step(state, make()).num_evals > state.num_evals


def test_a_state_that_is_told_its_values_refuses_another_box(key):
    wide, narrow = (swa.Problem(swa.External(), *box, shape=2) for box in ((-5, 5), (0, 1)))
    state = swa.init(key, wide, max_evals=300)
    x = swa.ask(state, wide)
    state = swa.tell(state, wide, fun=np.sum(x**2, axis=1), grad=2 * x)
    with pytest.raises(ValueError, match="other bounds"):
        swa.ask(state, narrow)


@every_method_and_kind
@both_drivers
@slow_if(lambda m, fused, method: fused and (m == 2 or method is not METHODS[1]))
def test_every_computed_point_is_counted_and_inside_the_box(key, method, m, fused):
    # The minimum is beyond two bounds that rounding could cross, and one variable is fixed.
    lower, upper = np.array([0.8, -1.1, 0.3]), np.array([2.9, -1.1, 0.3 + 1e-2])
    task = problem(m, lower, upper, ripple=0.01)
    spy = Spy(task.fun)
    spied = swa.Problem(spy, lower, upper, task.args)
    result = swa.run(key, spied, method, max_evals=333, x0=upper, fused=fused, **options(m))
    seen = spy.seen()
    assert np.all((lower <= seen) & (seen <= upper))
    assert len(np.unique(seen, axis=0)) <= result.num_evals <= min(333, len(seen))
    # Idle lanes of a fused batch repeat their last point. Adaptive has none on one objective.
    if not fused or (m == 1 and isinstance(method, swa.Adaptive)):
        assert len(seen) == result.num_evals


@each_for_one
def test_a_target_stops_the_run(key, method):
    reached, missed = (solve(key, problem(), method, 5_000, target=t) for t in (1e-3, -1))
    assert reached.status == swa.Status.TARGET_REACHED
    assert reached.success and reached.fun <= 1e-3 and reached.num_evals < 500
    assert missed.status == swa.Status.BUDGET_SPENT
    assert not missed.success and "target was not reached" in missed.message


@every_method
@slow_if(lambda method: method is not METHODS[1])
def test_the_result_is_never_worse_than_a_stack_of_starts(key, method):
    task = problem(ripple=5.0)
    x0 = jax.random.uniform(key, (30, 3)).at[-1].set(task.args[0])
    assert solve(key, task, method, 100, x0=x0).fun == 0


@every_method_and_kind
@pytest.mark.parametrize("beyond", [np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_is_never_the_best(key, method, m, beyond):
    result = solve(key, problem(m, wall=1.0, beyond=beyond), method, 3_000)
    assert result.success and np.isfinite(result.fun).all()
    assert result.fun.min() < 1e-2


@every_method_and_kind
def test_no_finite_value_is_reported(key, method, m):
    result = solve(key, problem(m, wall=-9.0), method)
    assert result.status == swa.Status.NO_FINITE_VALUE
    assert not result.success and not result.archive.valid.any()
    assert np.all(np.abs(result.x) <= 3)


@every_method_and_kind
def test_a_nan_gradient_does_not_stop_the_search(key, method, m):
    task = problem(m, kink=-1.0)
    assert np.isnan(jax.jacobian(task.fun)(jnp.zeros(3), *task.args)).any()
    assert solve(key, task, method, 6_000).fun.min() < 0.05


@each_for_one
def test_a_nan_gradient_leaves_the_stationarity_known_only_if_it_is_masked(key, method):
    cone = swa.Problem(lambda x: jnp.linalg.norm(x - 1), -3, 3, shape=3)
    tip = solve(key, cone, method, x0=np.ones(3))
    assert tip.fun == 0 and np.isnan(tip.stationarity)
    assert solve(key, problem(kink=-9.0), method).stationarity < 1e-6


@every_method_and_kind
def test_fixed_variables_stay_fixed(key, method, m):
    result = solve(key, problem(m, [0.1, 0.2, 0.3], [0.1, 0.2, 0.3]), method)
    assert result.success
    assert np.all(np.array(result.x) == np.array([0.1, 0.2, 0.3]))


@both_families
@slow_if(is_adaptive)
def test_pytrees_in_float32_under_vmap(key, method):
    def fun(x, centre):
        return (jnp.sum((x["w"] - centre) ** 2) + (x["b"] - 1) ** 2).reshape(1)

    def solve_one(centre):
        lower = {"w": jnp.full((2, 2), -2, "float32"), "b": 0}
        x0 = {"w": np.zeros((2, 2)), "b": 2}
        return swa.run(key, swa.Problem(fun, lower, 2, (centre,)), method, max_evals=1e3, x0=x0)

    results = jax.jit(jax.vmap(solve_one))(jnp.array([-0.5, 1.5], "float32"))
    assert results.x["w"].dtype == results.fun.dtype == jnp.float32
    np.testing.assert_allclose(results.x["w"][:, 1, 0], [-0.5, 1.5], atol=1e-2)
    np.testing.assert_allclose(results.x["b"], [1, 1], atol=1e-2)


@every_method_and_kind
def test_new_values_do_not_compile_again(key, method, m, caplog):
    solve(key, problem(m), method)
    task = problem(m, -2, 5, centre=(0, 1, 2), ripple=1.0)
    if isinstance(method, swa.Classic):
        method = dataclasses.replace(method, perturbation=0.3)
    with jax.log_compiles():
        solve(key, task, method, 700, **({"target": 0.5} if m == 1 else {}))
        assert not re.search("swa_(?!jax)|evaluate", caplog.text)
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text


@both_families
@one_and_two
@slow_if(lambda m, **case: m == 2 or is_adaptive(**case))
def test_run_and_its_derivative_lower_for_cuda_without_a_host_callback(key, method, m):
    def loss(key, centre):
        result = solve(key, problem(m, centre=centre, dtype="float32"), method)
        return result.fun.sum() + result.x.sum()

    batch = jax.jit(jax.vmap(jax.value_and_grad(loss, 1)))
    inputs = jax.random.split(key), jnp.zeros((2, 3), "float32")
    text = jax.export.export(batch, platforms=["cuda"])(*inputs).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @(\w*callback|lapack)", text)
