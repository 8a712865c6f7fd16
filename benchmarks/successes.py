"""How many seconds does a global minimum cost?

A cell gives the time of all seeds over the number of successes, and the successes. A solver with
none is credited with one. Each solver first makes an untimed run, to compile, and they take turns.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
import peers
import suites
from evosax.algorithms import CMA_ES, Sep_CMA_ES

import swa_jax as swa

CASES = [
    suites.paper("SF1", 50),
    suites.paper("SF3", 10),
    suites.paper("SF3", 100),
    suites.paper("SF4", 10),
    suites.cluster(13),
    suites.FITS[1],
    suites.FITS[2],
    suites.valley("Rosenbrock", 100),
    suites.valley("Ellipsoid", 10),
]
PAUSE = 0.1  # Seconds. BLAS threads spin on after a call, and would slow whichever solver is next.
STALL = 30  # evosax starts again after this many generations, plus n, without a better value.

Solver = Callable[[swa.Problem, float, int, int], Any]  # From a target, a budget and a seed.


@functools.partial(jax.jit, static_argnums=0)
def evosax(kind: Any, problem: swa.Problem, target: float, budget: int, seed: int) -> jax.Array:
    """One compiled loop in the unit box, which stops at the target and restarts after a stall."""
    n, low, width = problem.lower.size, problem.lower, problem.upper - problem.lower
    size = 2 * (4 + int(3 * np.log(n)))
    strategy = kind(population_size=size, solution=jnp.zeros(n))
    params = strategy.default_params.replace(std_init=0.25)

    def value(u: jax.Array) -> jax.Array:
        inside = jnp.clip(u, 0, 1)
        fun = problem.fun(low + width * inside.reshape(low.shape), *problem.args)
        return fun + (1 + jnp.abs(fun)) * jnp.sum((u - inside) ** 2)

    def attempt(loop: Any) -> Any:
        def generation(loop: Any) -> Any:
            key, evals, best, state, own, stall = loop
            key, ask, tell = jax.random.split(key, 3)
            u, state = strategy.ask(ask, state, params)
            fun = jax.vmap(value)(u)
            state, lowest = strategy.tell(tell, u, fun, state, params)[0], jnp.nanmin(fun)
            stall = jnp.where(lowest < own - 1e-9 * jnp.abs(lowest), 0, stall + 1)
            return key, evals + size, jnp.fmin(best, lowest), state, jnp.fmin(own, lowest), stall

        key, start = jax.random.split(loop[0])
        state = strategy.init(start, jax.random.uniform(start, n), params)
        return jax.lax.while_loop(
            lambda loop: going(loop) & (loop[-1] < STALL + n),
            generation,
            (key, *loop[1:], state, jnp.inf, 0),
        )[:3]

    def going(loop: Any) -> jax.Array:
        return (loop[1] + size <= budget) & (loop[2] > target)

    return jax.lax.while_loop(going, attempt, (jax.random.key(seed), 0, jnp.inf))[2]


def ours(problem: swa.Problem, target: float, budget: int, seed: int) -> jax.Array:
    return swa.run(jax.random.key(seed), problem, target=target, max_evals=budget, fused=True).fun


def on_host(name: str) -> Solver:
    return lambda *task: peers.solve(name, *task).best


SOLVERS: dict[str, Solver] = {
    "Adaptive": ours,
    "Annealing": on_host("dual_annealing"),
    "Hopping": on_host("basinhopping"),
    "DE": on_host("differential_evolution"),
    "cma": on_host("IPOP-CMA-ES"),
    "evosax CMA": functools.partial(evosax, CMA_ES),
    "evosax Sep": functools.partial(evosax, Sep_CMA_ES),
}


def race(case: suites.Case, seeds: int) -> tuple[np.ndarray, np.ndarray]:
    """The seconds and the successes of each solver."""
    for solver in SOLVERS.values():
        float(solver(case.make(seeds), case.target, 2_000, seeds))
    seconds, successes = np.zeros((2, len(SOLVERS)))
    for seed in range(seeds):
        problem = jax.block_until_ready(case.make(seed))
        for i, solver in enumerate(SOLVERS.values()):
            time.sleep(PAUSE)
            start = time.perf_counter()
            successes[i] += float(solver(problem, case.target, case.budget, seed)) <= case.target
            seconds[i] += time.perf_counter() - start
    return seconds, successes


def report(seeds: int = 20) -> None:
    common.table("Problem", *SOLVERS, "Speed-up")
    ratios = []
    with jax.enable_x64():
        for case in CASES:
            seconds, successes = race(case, seeds)
            each = seconds / np.maximum(successes, 1)
            ratios.append(each[1:].min() / each[0])
            cells = [f"{t:.2g} ({k:.0f})" for t, k in zip(each, successes, strict=True)]
            common.row(case.name, *cells, f"{ratios[-1]:,.1f}x")
    common.row("Geometric mean", *[""] * len(SOLVERS), f"{np.exp(np.mean(np.log(ratios))):.1f}x")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    common.header("scipy", "cma", "evosax")
    report(parser.parse_args().seeds)
