"""The `swa-jax` command: solve a bundled problem for several seeds in one batch."""

import argparse
import time
from collections.abc import Sequence

import jax
import numpy as np

from swa_jax import metrics, problems
from swa_jax._checks import whole_number
from swa_jax._result import Result
from swa_jax._run import run


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="swa-jax", description="Solve a bundled problem.")
    parser.add_argument("problem", help=", ".join(problems.names()))
    parser.add_argument("--dim", type=int, help="number of variables")
    parser.add_argument("--seeds", type=int, default=8, help="number of runs (default: 8)")
    parser.add_argument("--max-evals", type=float, help="budget of each run")
    options = parser.parse_args(argv)
    # The funnels of SF2 and SF4 are too shallow for float32.
    with jax.enable_x64():
        try:
            _solve(options)
        except ValueError as error:
            parser.error(str(error))


def _solve(options: argparse.Namespace) -> None:
    problem = problems.get(options.problem, options.dim, shift=True)
    keys = jax.random.split(jax.random.key(0), whole_number("--seeds", options.seeds, least=1))
    print(f"{problem.name}, shifted, {problem.lower.size} variables, {len(keys)} seeds", flush=True)

    start = time.perf_counter()
    batch = jax.vmap(lambda key: run(key, problem, max_evals=options.max_evals))
    solve = jax.jit(batch).lower(keys).compile()
    compiled = time.perf_counter()
    results: Result = jax.block_until_ready(solve(keys))
    solved = time.perf_counter()

    if problem.num_objectives == 1:
        _report("error", np.asarray(results.fun - problem.f_opt))
    else:
        igd = jax.vmap(lambda points: metrics.igd(problem.front(), points))
        _report("IGD of rows", np.asarray(igd(results.fun)))
        _report("IGD of archive", np.asarray(igd(results.archive.fun)))
    print(f"{'evaluations':16}median {np.median(results.num_evals):,.0f}")
    print(f"{'time':16}{solved - compiled:.2f} s, after {compiled - start:.1f} s to compile")


def _report(label: str, values: np.ndarray) -> None:
    best, median, worst = np.quantile(values, [0, 0.5, 1])
    print(f"{label:16}best {best:.3g}, median {median:.3g}, worst {worst:.3g}")
