"""How much time does the solver add to each evaluation?

The floor is a bare scan of the vmapped `value_and_grad` with a plain gradient step, on the same
shapes. Its points soon rest in local minima, where a CPU predicts the branches inside `sin` and
`cos`. So the same scan also runs with a step too long to settle, as a search's points never do.
evosax's Sep-CMA-ES, which computes no gradient, runs beside them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import swa_jax as swa
from benchmarks import common

LANES = 64
METHODS = {
    "Adaptive": swa.Adaptive(num_streams=LANES),
    "Classic": swa.Classic(population_size=LANES),
}
# Problem, dimension, seeds, evaluations per lane.
CASES = [("SF1", 100, 32, 600), ("SF1", 10_000, 1, 300), ("SF3", 1_000, 1, 600)]

Job = Callable[[jax.Array, swa.Problem], tuple[Any, Any]]  # Returns a result and its evaluations.


def floor(ticks: int, step: float = 1e-3) -> Job:
    def job(key: jax.Array, problem: swa.Problem) -> tuple[Any, Any]:
        def tick(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            f, g = jax.vmap(jax.value_and_grad(lambda x: problem.fun(x, *problem.args)))(x)
            return x - step * g, f.min()

        shape = (LANES, problem.lower.size)
        x = jax.random.uniform(key, shape, minval=problem.lower, maxval=problem.upper)
        return jax.lax.scan(tick, x, length=ticks), LANES * ticks

    return job


def evosax(ticks: int) -> Job:
    from evosax.algorithms import Sep_CMA_ES  # gpu.py does without it.

    def job(key: jax.Array, problem: swa.Problem) -> tuple[Any, Any]:
        strategy = Sep_CMA_ES(population_size=LANES, solution=jnp.zeros(problem.lower.size))
        params = strategy.default_params

        def tick(state: Any, key: jax.Array) -> tuple[Any, None]:
            x, state = strategy.ask(key, state, params)
            inside = jnp.clip(x, problem.lower, problem.upper)
            f = jax.vmap(lambda x: problem.fun(x, *problem.args))(inside)
            return strategy.tell(key, x, f, state, params)[0], None

        state = strategy.init(key, (problem.lower + problem.upper) / 2, params)
        state, _ = jax.lax.scan(tick, state, jax.random.split(key, ticks))
        return state.best_fitness, LANES * ticks

    return job


def ours(method: Any, ticks: int) -> Job:
    def job(key: jax.Array, problem: swa.Problem) -> tuple[Any, Any]:
        result = swa.run(key, problem, method, max_evals=LANES * ticks)
        return result, result.num_evals

    return job


def batched(job: Job, seeds: int, problem: swa.Problem) -> Callable[[], Any]:
    keys = common.keys(seeds)
    call = jax.jit(job if seeds == 1 else jax.vmap(job, in_axes=(0, None)))
    return lambda: call(keys[0] if seeds == 1 else keys, problem)


def swept(ticks: int, seeds: int, problem: swa.Problem) -> Callable[[], Any]:
    def call() -> tuple[Any, Any]:
        options = {"max_evals": LANES * ticks, "progress": False}
        results = swa.sweep(common.keys(seeds), problem, METHODS["Adaptive"], **options)
        return results, results.num_evals

    return call


def report() -> None:
    columns = "Unsettled scan", *METHODS, "Sep-CMA-ES", "Adaptive by `sweep`"
    common.table("Problem", "n", "Seeds", "Floor, µs", *columns)
    for name, n, seeds, ticks in CASES:
        problem = swa.problems.get(name, n, shift=True)
        jobs = {"floor": floor(ticks), "unsettled": floor(ticks, 0.1)}
        jobs |= {label: ours(method, ticks) for label, method in METHODS.items()}
        jobs["evosax"] = evosax(ticks)
        calls = {label: batched(job, seeds, problem) for label, job in jobs.items()}
        calls["sweep"] = swept(ticks, seeds, problem)
        times = common.alternate(calls)
        base, *others = (times[label] / int(call()[1].sum()) for label, call in calls.items())
        common.row(name, n, seeds, f"{base * 1e6:.2f}", *(f"{t / base:.2f}x" for t in others))


def compilation(repeats: int = 3) -> None:
    """Of a new `jit` each time, with none of JAX's caches to help either solver."""
    problem, key = swa.problems.get("SF1", 100, shift=True), jax.random.key(0)

    def anew(job: Job) -> None:
        jax.clear_caches()
        jax.jit(lambda *args: job(*args)).lower(key, problem).compile()

    jobs = ours(METHODS["Adaptive"], 600), evosax(600)
    times = [[common.seconds(partial(anew, job)) for job in jobs] for _ in range(repeats)]
    own, peer = np.median(times, axis=0)
    common.table("Seconds to trace and compile", "Sep-CMA-ES", "Ratio")
    common.row(f"{own:.3g}", f"{peer:.3g}", f"{own / peer:.2f}x")


if __name__ == "__main__":
    common.header("evosax")
    report()
    compilation()
