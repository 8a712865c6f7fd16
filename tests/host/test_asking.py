import functools

import chex
import jax
import numpy as np
import optax
import pytest
from support import METHODS, each_for_one, every_method_and_kind, options, problem, solve

import swa_jax as swa


@functools.cache
def compiled(fun):
    return jax.jit(lambda x, args: (fun(x, *args), jax.jacrev(fun)(x, *args)))


def simulate(task, x):
    return map(np.array, zip(*(compiled(task.fun)(row, task.args) for row in x), strict=True))


def outside(m=1, gradients=True, lower=-3, upper=3):
    return swa.Problem(swa.External(objectives=m, gradients=gradients), lower, upper, shape=3)


def drive(state, external, method, task, between=lambda state: state):
    asked = []
    while not state.done:
        asked.append(swa.ask(state, external, method))
        fun, grad = simulate(task, asked[-1])
        grad = grad if external.fun.gradients else None
        state = between(swa.tell(between(state), external, method, fun=fun, grad=grad))
    return swa.finish(state, external, method), asked


@every_method_and_kind
@pytest.mark.parametrize("gradients", [True, False], ids=["gradients", "differences"])
def test_exactly_the_counted_points_are_asked_for(key, method, m, gradients):
    lower, upper = np.array([-3, -1.2, -3]), np.array([0.5, -1.2, 3])
    external = outside(m, gradients, lower, upper)
    state = swa.init(key, external, method, max_evals=500, **options(m))
    assert state.num_evals == 0 and swa.finish(state, external, method).status == swa.Status.RUNNING
    result, asked = drive(state, external, method, problem(m))
    points = np.concatenate(asked)
    assert min(map(len, asked)) > 0 and 300 < len(points) == result.num_evals <= 500
    assert np.all((lower <= points) & (points <= upper))
    assert result.history.num_evals[-1] == result.num_evals
    assert result.fun.min() == pytest.approx(0.04, abs=1e-6)


@each_for_one
def test_telling_follows_the_path_of_run(key, method):
    task, external = problem(ripple=2.0), outside()
    if method == swa.Adaptive():  # By default it would give `ask` more streams.
        method = swa.Adaptive(num_streams=1)
    told, _ = drive(
        swa.init(key, external, method, max_evals=90, history=True), external, method, task
    )
    np.testing.assert_allclose(told.fun, solve(key, task, method, 90).fun, atol=1e-6)


@pytest.mark.parametrize(
    ("method", "m"),
    [
        (METHODS[0], 1),
        (METHODS[0], 2),
        (swa.Streams(), 1),
        (swa.Classic(population_size=6, downstream=optax.adam(0.1)), 1),
    ],
)
def test_a_state_can_be_asked_twice_and_saved_between_any_two_calls(key, tmp_path, method, m):
    def detour(state):
        first = swa.ask(state, external, method)
        swa.save(tmp_path / "state.npz", state)
        loaded = swa.load(tmp_path / "state.npz")
        np.testing.assert_array_equal(first, swa.ask(loaded, external, method))
        return loaded

    task, external = problem(m, ripple=2.0), outside(m)
    start = swa.init(key, external, method, max_evals=200, **options(m))
    chex.assert_trees_all_equal(
        *(drive(start, external, method, task, *d) for d in ((), (detour,)))
    )


@jax.enable_x64(False)  # The manual's code compiles the same.
def test_a_state_with_large_arrays_can_be_told_twice(key):
    external = swa.Problem(swa.External(), -1, 1, shape=20)
    state, method = swa.init(key, external, max_evals=200), None
    while not state.done:
        x = swa.ask(state, external, method)
        answers = {"fun": np.sum(np.cos(5 * x), axis=1), "grad": -5 * np.sin(5 * x)}
        first, state = (swa.tell(state, external, **answers) for _ in range(2))
        chex.assert_trees_all_equal(first, state)


def test_failed_evaluations_and_pytrees(key):
    external = swa.Problem(swa.External(), {"a": [-3, -3], "b": -3}, 3)
    state = swa.init(key, external, target=1e-12, history=True)
    while not state.done:
        x = swa.ask(state, external)
        fun = np.ma.masked_where(x["b"] > 1, np.sum((x["a"] - 1) ** 2, axis=1) + x["b"] ** 2)
        state = swa.tell(state, external, fun=fun, grad={"a": 2 * (x["a"] - 1), "b": 2 * x["b"]})
    np.testing.assert_allclose(swa.finish(state, external).x["a"], 1, atol=1e-6)
    assert swa.ask(state, external)["a"].shape == (0, 2)
    with pytest.raises(ValueError, match="the run is done"):
        swa.tell(state, external, fun=[1.0])


@pytest.mark.parametrize(
    ("answers", "message"),
    [
        ({"fun": np.zeros(3)}, r"12 point\(s\), so fun must have shape \(12,\), not \(3,\)"),
        ({"fun": 1.0}, r"shape \(12,\), not \(\)"),
        ({"fun": ["a"] * 12}, "not an array of real numbers"),
        ({"fun": np.zeros(12, complex)}, "it is complex"),
        ({"grad": None}, r"needs grad, of shape \(12, 3\).*gradients=False"),
        ({"grad": np.zeros((3, 12))}, r"grad must have shape \(12, 3\), not \(3, 12\)"),
        ({"x": np.zeros((12, 3))}, "x is not what this state asked for: variable 0 of point 0"),
        ({"x": np.zeros((3, 3))}, r"x must have shape \(12, 3\), not \(3, 3\)"),
        ({"gradient": 0}, "Did you mean 'grad'"),
    ],
)
def test_a_wrong_answer_is_named_and_the_state_stays_usable(key, answers, message):
    external, method = outside(), METHODS[1]
    state, right = swa.init(key, external, method), {"fun": np.ones(12), "grad": np.ones((12, 3))}
    with pytest.raises((ValueError, TypeError), match=message):
        swa.tell(state, external, method, **right | answers)
    x = swa.ask(state, external, method).astype("float32")
    assert swa.tell(state, external, method, **right).num_evals == 12
    assert swa.tell(state, external, method, **right, x=x).num_evals == 12


def test_what_cannot_work_is_refused_by_name(key):
    state, lbfgs = swa.init(key, outside()), swa.Classic(downstream=optax.lbfgs())
    for call, message in [
        (lambda: swa.run(key, outside()), "run cannot evaluate an External"),
        (lambda: swa.step(state, outside()), "step cannot evaluate an External"),
        (lambda: jax.jit(swa.ask)(state, outside()), "not possible under jit"),
        (lambda: swa.init(key, outside(), lbfgs), "optax line search"),
        (lambda: swa.ask(state, outside(gradients=False)), "not made for gradients=False"),
        (lambda: swa.init(key, outside(gradients=False), max_evals=3), "at least 4"),
        (lambda: swa.Problem(swa.External, 0, 1), "Call it"),
        (lambda: swa.External(objectives=0), "at least 1"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
