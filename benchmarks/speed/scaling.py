"""What do ten times the variables or ten times the seeds cost, in time and in memory?

A sweep with the default streams on float32 Rastrigin, at a fixed budget. The memory is the peak
of a process that does nothing else.

`large` solves a turned Rastrigin function of up to a million variables, which takes 40 minutes.
"""

import argparse
import functools
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax

import swa_jax as swa
from benchmarks import common
from benchmarks.problems import suites

BUDGET = 10_000
WARM_UP = 300  # Evaluations, after which all has been compiled.
SERIES = [[(1_000, 1), (10_000, 1), (100_000, 1)], [(100, 32), (100, 320)]]  # Variables and seeds.


def swept(n: int, seeds: int) -> tuple[float, float]:
    """Return the seconds of a warm sweep, and the peak memory of this process."""
    given = common.keys(seeds), swa.problems.get("SF1", n, shift=True)
    job = functools.partial(swa.sweep, *given, max_evals=BUDGET, progress=False)
    return common.alternate({"sweep": job}, repeats=2)["sweep"], common.megabytes()


def in_new_process(job: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(job, *args).result()


def report() -> None:
    common.table("n", "Seeds", "Seconds", "Growth", "Peak MB")
    for series in SERIES:
        last = None
        for n, seeds in series:
            seconds, peak = in_new_process(swept, n, seeds)
            growth, last = f"{seconds / last:.1f}x" if last else "", seconds
            common.row(f"{n:,}", seeds, f"{seconds:.2f}", growth, f"{peak:,.0f}")


def solved(n: int) -> tuple[Any, ...]:
    """Return the success, the evaluations, the CPU seconds of each, and the peak memory."""
    jax.config.update("jax_enable_x64", True)
    case = suites.large_rastrigin(n)
    solve = functools.partial(
        swa.run, jax.random.key(0), case.make(0), target=case.target, max_evals=15_000
    )
    solve(callback=lambda result: bool(result.num_evals > WARM_UP))
    seconds, result = common.cpu_seconds(solve)
    evals = int(result.num_evals)
    return bool(result.success), evals, seconds / evals, common.megabytes()


def objective_alone(n: int) -> float:
    """Return the CPU seconds of a value and a gradient."""
    with jax.enable_x64():
        problem = suites.large_rastrigin(n).make(0)
        sloped = jax.value_and_grad(problem.fun)
        in_turn = jax.jit(lambda points, *args: jax.lax.map(lambda x: sloped(x, *args), points))
        points = jax.random.uniform(jax.random.key(0), (32, n), minval=-5, maxval=5)
        jax.block_until_ready(in_turn(points, *problem.args))
        return common.cpu_seconds(lambda: in_turn(points, *problem.args))[0] / len(points)


def large(sizes: list[int]) -> None:
    common.table("n", "Solved", "Evaluations", "ms an evaluation", "The objective's", "Peak MB")
    for n in sizes:
        success, evals, each, peak = in_new_process(solved, n)
        times = [f"{1e3 * seconds:.3g}" for seconds in (each, objective_alone(n))]
        common.row(f"{n:,}", success, f"{evals:,}", *times, f"{peak:,.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["large"])
    parser.add_argument("--sizes", type=int, nargs="+", default=[10**4, 10**5, 10**6])
    given = parser.parse_args()
    common.header()
    large(given.sizes) if given.part else report()
