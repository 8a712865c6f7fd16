import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import Spy, problem

import swa_jax as swa


def test_no_member_ever_worsens_and_some_improve(key):
    task, method = problem(ripple=3.0), swa.Classic()

    def record(state, _):
        return swa.step(state, task, method), state._search.core.members.fun

    _, values = jax.lax.scan(record, swa.init(key, task, method), length=15)
    assert np.all(np.diff(values, axis=0) <= 0)
    assert np.mean(values[-1] < values[0]) > 0.9


def test_an_iteration_costs_the_trials_and_one_penetration_per_member(key):
    # On a sphere alpha = 1 lands on the same value and alpha = 1/2 on the minimum.
    task, method = swa.Problem(lambda x: jnp.sum(x**2), -1, 1, shape=2), swa.Classic()
    assert swa.step(swa.init(key, task, method), task, method).num_evals == 50 + 50 * (2 + 1)


@pytest.mark.slow
def test_perturbation_can_be_vmapped(key):
    def solve(p):
        return swa.run(key, problem(ripple=9.0), swa.Classic(perturbation=p), max_evals=30_000).fun

    without, with_it = jax.vmap(solve)(jnp.array([0.0, 0.3]))
    assert with_it < without


@pytest.mark.parametrize(
    "downstream",
    [optax.adam(0.1), optax.lbfgs(), pytest.param(optax.polyak_sgd(0.5), marks=pytest.mark.slow)],
    ids=["adam", "lbfgs", "polyak"],
)
def test_an_optax_downstream_converges_and_is_counted(key, downstream):
    task = problem()
    spy, method = Spy(task.fun), swa.Classic(population_size=6, downstream=downstream)
    result = swa.run(key, swa.Problem(spy, -3, 3, task.args, shape=3), method, max_evals=1_000)
    assert result.fun < 1e-2
    assert np.abs(spy.seen()).max() <= 3
    assert len(np.unique(spy.seen(), axis=0)) <= result.num_evals <= 1_000


def test_multi_steps_works_and_sophia_is_refused_by_name(key):
    method = swa.Classic(population_size=6, downstream=optax.MultiSteps(optax.sgd(0.4), 2))
    assert swa.run(key, problem(), method, max_evals=600).fun < 1e-9
    with pytest.raises(TypeError, match=r"obj_fn.*sophia"):
        swa.run(key, problem(), swa.Classic(downstream=optax.contrib.sophia(0.1)))


def test_optax_sees_the_users_pytree(key):
    downstream = optax.partition({"a": optax.sgd(0.5), "b": optax.sgd(0.05)}, {"p": "a", "q": "b"})
    task = swa.Problem(lambda x: (x["p"] - 0.3) ** 2 + 10 * x["q"] ** 2, {"p": -1, "q": -1}, 1)
    assert swa.run(key, task, swa.Classic(downstream=downstream), max_evals=150).fun < 1e-25


@pytest.mark.parametrize("downstream", [None, optax.lbfgs()], ids=["default", "lbfgs"])
@pytest.mark.slow
def test_rows_solve_their_own_subproblems(key, downstream):
    # On the front f = (t^2, (1 - t)^2), weights (1, 4) balance at t = 2/3.
    weights = [[1, 4], [1, 1], [4, 1], [1, 0], [0, 1]]
    method = swa.Classic(downstream=downstream)
    result = swa.run(key, problem(2), method, weights=weights, max_evals=20_000)
    np.testing.assert_allclose(result.x[:, 2] - 0.4, [2 / 3, 1 / 2, 1 / 3, 0, 1], atol=0.03)


@pytest.mark.slow
def test_memory_is_linear_in_members_times_variables(key):
    task = swa.problems.get("SF1", 5_000)
    solve = jax.jit(lambda key: swa.run(key, task, swa.Classic(population_size=200)).fun)
    assert solve.lower(key).compile().memory_analysis().temp_size_in_bytes < 16 * 200 * 5_000 * 8


def test_starts_beyond_the_population_compete_with_its_members(key):
    task, method = problem(), swa.Classic(population_size=12)
    x0 = np.array(jax.random.uniform(key, (30, 3)))
    state = swa.init(key, task, method, x0=x0)
    values = np.pad(np.sum((x0 - task.args[0][None]) ** 2, axis=1), (0, 6), constant_values=np.inf)
    assert state.num_evals == 30
    np.testing.assert_allclose(state._search.core.members.fun, values.reshape(3, 12).min(axis=0))
