"""What do ten times the variables or ten times the seeds cost, in time and in memory?

A sweep with the default streams on float32 Rastrigin, at a fixed budget. The memory is the device
memory of the compiled program on each thread, and the results that the host keeps.

`large` solves a turned Rastrigin function of up to a million variables, which takes 40 minutes.
"""

import argparse
import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import common
import jax
import suites

import swa_jax as swa
from swa_jax._sweep.batches import FusedBatches, line_up
from swa_jax._sweep.runs import check_runs
from swa_jax._sweep.sizes import choose_size

BUDGET = 10_000
WARM_UP = 300  # Evaluations, after which every phase has been compiled.
SERIES = [[(1_000, 1), (10_000, 1), (100_000, 1)], [(100, 32), (100, 320)]]  # Variables and seeds.


def megabytes(keys: jax.Array, problem: swa.Problem, results: swa.Result) -> float:
    runs = check_runs(keys, problem, max_evals=BUDGET)
    mesh = line_up(None)
    batches = FusedBatches(runs, mesh, choose_size(runs, mesh, None))
    used = batches.compiled.memory_analysis()
    on_device = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
    on_device *= batches.threads
    return (on_device + sum(leaf.nbytes for leaf in jax.tree.leaves(results))) / 1e6


def report() -> None:
    common.table("n", "Seeds", "Seconds", "Growth", "MB", "Growth")
    for series in SERIES:
        cases = [(common.keys(k), swa.problems.get("SF1", n, shift=True)) for n, k in series]
        jobs = [lambda c=c: swa.sweep(*c, max_evals=BUDGET, progress=False) for c in cases]
        times = list(common.alternate(dict(enumerate(jobs)), repeats=3).values())
        sizes = [megabytes(*case, job()) for case, job in zip(cases, jobs, strict=True)]
        for i, (n, seeds) in enumerate(series):
            slower, larger = (
                f"{each[i] / each[i - 1]:.1f}x" if i else "" for each in (times, sizes)
            )
            common.row(f"{n:,}", seeds, f"{times[i]:.2f}", slower, f"{sizes[i]:.1f}", larger)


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
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            success, evals, each, peak = process.submit(solved, n).result()
        times = [f"{1e3 * seconds:.3g}" for seconds in (each, objective_alone(n))]
        common.row(f"{n:,}", success, f"{evals:,}", *times, f"{peak:,.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["large"])
    parser.add_argument("--sizes", type=int, nargs="+", default=[10**4, 10**5, 10**6])
    given = parser.parse_args()
    common.header()
    large(given.sizes) if given.part else report()
