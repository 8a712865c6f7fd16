"""`Streams`. test_run.py and its neighbors hold the promises that it shares with other methods."""

import dataclasses
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from limited import CORNER, ball, limited, square
from support import Spy, both_drivers, problem, solve

import swa_jax as swa
from swa_jax._core.minima import Minima
from swa_jax._core.points import Box
from swa_jax._models import bowl

STREAMS, FIVE = swa.Streams(), swa.Streams(num_streams=5)


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jax.tree.leaves(equation.params):
            yield from equations(inner) if hasattr(inner, "eqns") else ()


@pytest.mark.parametrize(("n", "residuals"), [(3, False), (3, True), (100, False)])
@pytest.mark.cpu
def test_a_run_has_one_copy_of_the_objective_and_no_branch(key, n, residuals):
    def fun(x):
        return jax.lax.erf(x) if residuals else jax.lax.erf(x).sum()

    def run(key):
        task = swa.Problem(fun, -1, 1, shape=n, residuals=residuals)
        return swa.run(key, task, STREAMS, x0=np.zeros((4, n)), target=0.0)

    names = list(equations(jax.make_jaxpr(run)(key)))
    assert names.count("erf") == 1 and "cond" not in names
    assert names.count("while") == 2  # Over the rounds, and over the ticks of one.


def chosen(key, task, **options):
    state = jax.eval_shape(lambda: swa.init(key, task, **options))
    return state._origin.partition("(")[0]


def test_the_default_method_follows_from_the_arguments(key):
    def sphere(n, **more):
        return swa.Problem(lambda x, *_: jnp.sum(x**2), -1, 1, shape=n, **more)

    assert chosen(key, sphere(16), max_evals=500) == "Streams"
    assert chosen(key, sphere(2), confirmations=3) == "Streams"
    for task, options in [
        (sphere(2), {"max_evals": 501}),
        (sphere(2), {"max_evals": 400, "minima": 2}),
        (sphere(17), {"max_evals": 400}),
        (sphere(2, noisy=True), {"max_evals": 400}),
    ]:
        assert chosen(key, task, **options) == "Adaptive"
    traced = jax.eval_shape(lambda budget: swa.init(key, sphere(2), max_evals=budget), 400)
    differences = swa.Problem(swa.External(gradients=False), -1, 1, shape=3)
    for state in (traced, swa.init(key, differences, max_evals=400, history=True)):
        assert state._origin.startswith("Adaptive")


@pytest.mark.parametrize(("given", "used"), [(None, STREAMS), (FIVE, FIVE)])
def test_a_state_remembers_its_method(key, given, used):
    task = problem(ripple=2.0)
    state = swa.init(key, task, given, max_evals=300, history=True)
    assert state.num_evals == 1 and np.isfinite(swa.finish(state, task).fun)
    while not state.done:
        state = swa.step(state, task)
    chex.assert_trees_all_equal(swa.finish(state, task), solve(key, task, used, 300))


def test_a_state_of_the_default_refuses_another_method(key):
    with pytest.raises(ValueError, match="belongs to Streams"):
        swa.step(swa.init(key, problem(), max_evals=300), problem(), swa.Adaptive())


@pytest.mark.parametrize(
    ("task", "options", "name"),
    [
        (problem(2), {}, "several objectives"),
        (swa.Problem(lambda x, key: x**2, -1, 1, noisy=True), {}, "noisy objective"),
        (problem(), {"minima": 2}, "minima"),
    ],
)
def test_what_it_cannot_take_is_refused_by_name(key, task, options, name):
    with pytest.raises(ValueError, match=f"Streams takes no .*{name}.*Adaptive"):
        swa.run(key, task, STREAMS, **options)


def test_a_count_of_streams_is_checked(key):
    with pytest.raises(ValueError, match="at least 1"):
        swa.Streams(num_streams=0)
    with pytest.raises(ValueError, match="would need about"):
        swa.run(key, problem(), swa.Streams(num_streams=10**10))


@pytest.mark.parametrize("method", [STREAMS, FIVE], ids=["one", "five"])
@pytest.mark.parametrize("budget", [1, 2, 7, 333])
def test_exactly_the_counted_points_are_computed(key, method, budget):
    task = problem(ripple=2.0)
    spy = Spy(task.fun)
    result = solve(key, swa.Problem(spy, task.lower, task.upper, task.args), method, budget)
    assert 0.9 * budget <= len(spy.seen()) == result.num_evals <= budget


@both_drivers
def test_a_warm_start_that_reaches_the_target_costs_its_descent_alone(key, fused):
    task = problem(ripple=2.0)
    spy, x0 = Spy(task.fun), task.args[0] + 0.05
    spied = swa.Problem(spy, task.lower, task.upper, task.args)
    result = solve(key, spied, FIVE, x0=x0, target=1e-12, fused=fused)
    assert result.success and result.num_evals < 15
    assert np.abs(spy.seen() - np.array(task.args[0])).max() < 0.5


@pytest.mark.parametrize("method", [STREAMS, FIVE], ids=["one", "five"])
def test_a_stack_of_starts_is_evaluated_and_then_each_descends(key, method):
    task = problem(ripple=9.0)
    # The last start is the highest, but lies in the basin of the global minimum.
    x0 = np.array(task.args[0]) + np.array([[1, 0, 0], [0, 1, 0], [0, 0, -1], [0.3, 0.3, 0.3]])
    assert solve(key, task, method, 4, x0=x0[::-1]).fun <= 1 + 1e-12
    assert solve(key, task, method, 80, x0=x0).fun < 1e-9


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2 + x[2] ** 2


def test_the_archive_holds_each_minimum_once(key):
    def tilted(x, tilt):
        return himmelblau(x) + tilt * (x[0] + 2 * x[1])

    for tilt in (0.0, 0.5):
        kept = solve(key, swa.Problem(tilted, -6, 6, (tilt,), shape=3), STREAMS, 800).archive
        found = np.array(kept.x)[np.array(kept.fun < 12)]  # Its saddles are higher.
        assert sorted(np.sign(found[:, :2]).tolist()) == [[-1, -1], [-1, 1], [1, -1], [1, 1]]
        assert np.all(np.diff(kept.fun[:4]) >= 0)


def test_the_table_of_minima_matches_a_sorted_list():
    rng, box = np.random.default_rng(0), Box(np.zeros(2), np.ones(2))
    places, table, lowest = rng.uniform(size=(30, 2)), Minima.empty(jnp.zeros(2)), {}
    insert = jax.jit(Minima.inserted)
    for i, fun in zip(rng.integers(30, size=120), rng.normal(size=120), strict=True):
        table = insert(insert(table, places[i], fun, box), places[i - 1], np.inf, box)
        lowest[i] = min(fun, lowest.get(i, np.inf))
        order = sorted(lowest, key=lowest.get)[:16]
        np.testing.assert_array_equal(table.archive().x[: len(order)], places[order])
        assert table.fun[: len(order)].tolist() == [lowest[i] for i in order]


@pytest.mark.parametrize("n", [5, 70])
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_a_bowl_is_located_at_any_scale_and_noise_shows_none(n, scale):
    rng = np.random.default_rng(0)
    z, centre = rng.uniform(-0.5, 0.5, (25, 8, n)), rng.uniform(-0.3, 0.3, n)
    exact = 7 + np.sum((z - centre) ** 2, axis=2), 2 * (z - centre)

    def fitted(fun, slope):
        samples = [np.float32(a) for a in (z, scale * fun, scale * slope)] + [
            np.ones((25, 8), bool)
        ]
        first = bowl.empty(jnp.zeros(n, "float32"))
        return jax.lax.scan(lambda b, s: (b.with_samples(*s), None), first, samples)[0].bottom()

    bottom, trust = fitted(*exact)
    np.testing.assert_allclose(bottom, centre, atol=1e-3)
    assert trust == 1 and fitted(*(rng.normal(size=a.shape) for a in exact))[1] == 0


@pytest.mark.parametrize(("n", "most"), [(6, 400), (200, 6_000)])
def test_a_turned_funnel_is_solved(key, n, most):
    task = swa.problems.get("SF3", n, shift=True)
    assert swa.run(key, task, STREAMS, max_evals=most, target=task.f_opt + 1e-8).success


@pytest.mark.parametrize("centre", [(0.7, -1.2, 0.4), (7e3, -1.2e4, 4e3), (7e19, -1.2e20, 4e19)])
def test_a_very_wide_box_is_no_obstacle(key, centre):
    result = solve(key, problem(1, -1e50, 1e50, centre), None, 500)
    np.testing.assert_allclose(result.x, centre, rtol=1e-7)


@pytest.mark.parametrize("centre", [(0.7, -1.2, 0.4), (41.3, -6.2, 17.5)], ids=["near", "far"])
def test_ripples_in_a_very_wide_box_are_crossed(key, centre):
    """The chance of a start must not stretch the window, or the samples would show no bowl."""
    task = problem(1, -1e50, 1e50, centre, ripple=2.0)
    for each in [key, *jax.random.split(key, 7)]:
        assert solve(each, task, STREAMS, 1_500).fun < 1e-9


def test_a_variable_is_searched_by_its_logarithm(key):
    best = np.array([3e-12, 2e7, 0.5])
    task = swa.Problem(lambda x: square(jnp.log(x / best)), 1e-15, 1e9, shape=3, log=True)
    np.testing.assert_allclose(solve(key, task, STREAMS, 100).x, best, rtol=1e-6)


def test_constraints_give_their_point_their_multipliers_and_confirmations(key):
    result = swa.run(key, limited(ineq=ball, args=(2.0,)), confirmations=3)
    np.testing.assert_allclose(result.x, 2 * CORNER, atol=1e-7)
    np.testing.assert_allclose(result.multipliers.ineq, [1 / (4 * CORNER), 0], atol=1e-7)
    assert result.status == swa.Status.CONFIRMED and result.num_evals < 150
    assert result.archive.valid.sum() == 1 and result.archive.fun[0] == result.fun
    sphere = limited(lambda x: square(x - 0.1), eq=ball)
    np.testing.assert_allclose(swa.run(key, sphere, confirmations=3).x, CORNER, atol=1e-6)


def test_constraints_that_cannot_hold_are_reported(key):
    result = swa.run(key, limited(ineq=lambda x: ball(x) + 3), max_evals=300, confirmations=3)
    assert result.status == swa.Status.INFEASIBLE and not result.archive.valid.any()
    assert result.violation == pytest.approx(2, abs=1e-3) and result.confirmations == 0


def test_whole_variables_stay_whole_and_find_the_best_point(key):
    def fun(x):
        return square(x - jnp.array([2.4, -3.7, 0.3])) + 3 * (x[0] + x[1] + x[2] + 2) ** 2

    spy, grid = Spy(fun), np.mgrid[-9:10, -9:10].reshape(2, -1).T
    # For given integer variables, the best real one is the bottom of a parabola.
    points = np.column_stack([grid, (0.3 - 3 * (grid.sum(axis=1) + 2)) / 4])
    result = swa.run(key, swa.Problem(spy, -9, 9, shape=3, integer=[1, 1, 0]), max_evals=200)
    np.testing.assert_allclose(result.x, points[np.argmin(jax.vmap(fun)(points))], atol=1e-6)
    assert np.all(spy.seen()[:, :2] % 1 == 0)


def test_under_vmap_the_result_has_derivatives_and_a_done_state_stays(key):
    def answer(centre):
        return swa.run(key, problem(centre=centre, ripple=1.0), max_evals=300).x

    centres = jnp.array([[0.7, -1.2, 0.4], [-2.0, 0.1, 1.5]])
    np.testing.assert_allclose(jax.vmap(jax.jacrev(answer))(centres), [np.eye(3)] * 2, atol=1e-9)

    def twice(budget):
        first = swa.step(swa.init(key, problem(), STREAMS, max_evals=budget), problem())
        return first, swa.step(first, problem())

    first, second = jax.jit(jax.vmap(twice))(jnp.array([10, 200]))
    assert first.done.tolist() == [True, False] and second.num_evals[1] == first.num_evals[1] + 32
    chex.assert_trees_all_equal(*jax.tree.map(lambda a: a[0], (first, second)))


def test_it_fills_the_fields_that_adaptive_does(key):
    fit = swa.Problem(lambda x: x - 0.5, -1, 1, shape=3, residuals=True, ineq=ball)
    ours, theirs = (
        jax.eval_shape(lambda m=m: swa.run(key, fit, m, history=True)) for m in (STREAMS, None)
    )
    assert dataclasses.astuple(ours) == dataclasses.astuple(theirs)


def test_a_batch_of_fits_lowers_for_cuda_without_a_library_call(key):
    fit = swa.Problem(lambda x: jnp.sin(x) - 0.5, -1, 1, shape=3, residuals=True)
    batch = jax.jit(jax.vmap(lambda key: swa.run(key, fit, max_evals=100)))
    text = batch.trace(jax.random.split(key)).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and not re.search(r"custom_call|stablehlo\.(case|if)", text)
