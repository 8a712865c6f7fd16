"""What does a long run cost: to compile under `jit`, for each success, and as a sweep?

Run it on one core, as with `taskset -c 0`. Times are CPU seconds in float64. The sweeps' peer is
SciPy's L-BFGS-B with a jitted gradient, restarted until the same budget is spent.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import swa_jax as swa
from benchmarks import common, peers
from benchmarks.problems import suites
from benchmarks.problems.suites import Case

SEEDS = 20
CHARGES, SWEPT_SEEDS, BUDGET = (12, 35, 90), 8, 3_000


def _styblinski_tang(x: Array, centre: Array) -> Array:
    z = x - centre
    return jnp.sum(z**4 - 16 * z**2 + 5 * z) / 2 + 39.16616570377142 * len(x)


def styblinski_tang(n: int) -> Case:
    def make(seed: int) -> swa.Problem:
        centre = np.random.default_rng(seed).uniform(-1, 1, n)
        return swa.Problem(_styblinski_tang, -5.0, 5.0, (centre,), shape=n)

    return Case(f"Styblinski-Tang, n = {n}", make, 1e-6, 30_000)


CASES = [
    suites.paper("SF3", 10),
    suites.paper("SF1", 50),
    suites.valley("Rosenbrock", 50),
    suites.valley("Ellipsoid", 10),
    styblinski_tang(30),
    suites.cluster(13),
]


def under_jit(case: Case) -> tuple[float, int, float, float]:
    """Return the seconds to compile, the successes, and the evaluations and seconds for each."""
    first = case.make(0)
    bounds = np.asarray(first.lower), np.asarray(first.upper)

    def solve(key: Array, args: Any) -> tuple[Array, Array]:
        problem = swa.Problem(first.fun, *bounds, args)
        result = swa.run(key, problem, max_evals=case.budget, target=case.target)
        return result.fun, result.num_evals

    given = jax.device_put([(jax.random.key(s), case.make(s).args) for s in range(SEEDS)])
    solve = jax.jit(solve)
    compiling, _ = common.cpu_seconds(lambda: solve(*given[0]))
    seconds, found = common.cpu_seconds(lambda: [solve(*each) for each in given])
    values, evals = np.array(jax.device_get(found)).T
    solved = np.sum(values <= case.target)
    return compiling, solved, evals.sum() / solved, seconds / solved


def thomson(x: Array) -> Array:
    """The energy of charges on a sphere. Each three variables give the direction of one."""
    points, itself = x.reshape(-1, 3), np.eye(len(x) // 3)
    points /= jnp.linalg.norm(points, axis=1, keepdims=True)
    return jnp.sum((1 - itself) * jax.lax.rsqrt(2 - 2 * points @ points.T + itself)) / 2


def spheres(solver: str) -> list[float]:
    """Return the seconds for all the sizes, and the median energy of each."""
    keys = jax.block_until_ready(common.keys(SWEPT_SEEDS))

    def energies(problem: swa.Problem) -> Any:
        if solver == "sweep":
            return swa.sweep(keys, problem, max_evals=BUDGET, progress=False).fun
        return [peers.solve(solver, problem, -np.inf, BUDGET, s).best for s in range(SWEPT_SEEDS)]

    problems = [swa.Problem(thomson, -1.0, 1.0, shape=3 * count) for count in CHARGES]
    seconds, found = common.cpu_seconds(lambda: list(map(energies, problems)))
    return [seconds, *np.median(found, axis=1)]


def sweeps() -> None:
    common.table("Thomson's problem", "Seconds", "Ratio", *(f"{each} charges" for each in CHARGES))
    rows = {"L-BFGS-B": "L-BFGS-B", "`sweep`, empty cache": "sweep", "Filled cache": "sweep"}
    with tempfile.TemporaryDirectory() as cache:
        env, peer = os.environ | {"SWA_JAX_CACHE": cache}, None
        for label, solver in rows.items():
            output = subprocess.check_output(
                [sys.executable, "-m", "benchmarks.speed.long_runs", "--job", solver], env=env
            )
            seconds, *energies = map(float, output.split())
            peer = peer or seconds
            cells = (f"{each:.3f}" for each in energies)
            common.row(label, f"{seconds:.1f}", f"{seconds / peer:.2f}x", *cells)


def single_runs() -> None:
    common.table(
        "Under `jit`", "Seconds to compile", "Solved", "Evaluations", "ms for each success"
    )
    for case in CASES:
        compiling, solved, evals, seconds = under_jit(case)
        cells = f"{compiling:.1f}", f"{solved}/{SEEDS}", f"{evals:,.0f}", f"{1e3 * seconds:.1f}"
        common.row(case.name, *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--job", help="the sweeps by this solver, in this process")
    jax.config.update("jax_enable_x64", True)
    if job := parser.parse_args().job:
        print(*spheres(job))
    else:
        common.header("scipy")
        single_runs()
        sweeps()
