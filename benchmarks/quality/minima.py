"""How many evaluations does it take to find a global minimum?

A cell gives the successes, and the median evaluations if more than half of the seeds succeed.
A BBOB cell gives the share of the 51 targets reached. Each seed has its own instance.
"""

import argparse
from collections.abc import Sequence

import jax
import numpy as np

import swa_jax as swa
from benchmarks import common, peers
from benchmarks.problems import suites
from benchmarks.problems.published import TABLE_1
from benchmarks.problems.suites import Case

OURS = "Adaptive"


def attempts(solver: str, case: Case, seeds: int) -> tuple[np.ndarray, np.ndarray]:
    """The best value and the evaluations spent, for each seed."""
    runs = []
    for seed in range(seeds):
        problem = case.make(seed)
        if solver == OURS:
            limits = {"max_evals": case.budget, "target": case.target}
            result = swa.run(jax.random.key(seed), problem, fused=True, **limits)
            runs.append((result.fun, result.num_evals))
        else:
            counter = peers.solve(solver, problem, case.target, case.budget, seed)
            runs.append((counter.best, counter.evals))
    values, evals = np.array(runs).T
    return values, evals


def successes(solver: str, case: Case, seeds: int) -> str:
    return suites.summary(case, *attempts(solver, case, seeds))


def score(solver: str, case: Case, seeds: int) -> float:
    return suites.share_of_targets(attempts(solver, case, seeds)[0])


def compare(cases: Sequence[Case], seeds: dict[str, int]) -> None:
    common.table("Problem", *seeds)
    for case in cases:
        common.row(case.name, *(successes(solver, case, n) for solver, n in seeds.items()))


def table_1(seeds: dict[str, int]) -> None:
    common.table("Problem", *seeds, "Paper's budget", "EA, quoted: mean value (evaluations)")
    for (name, n), quoted in TABLE_1.items():
        case = suites.paper(name, n)
        cells = [successes(solver, case, count) for solver, count in seeds.items()]
        common.row(
            case.name, *cells, f"{quoted.budget:,}", f"{quoted.ea:.2g} ({quoted.ea_budget:,})"
        )


def bbob(seeds: dict[str, int], n: int) -> None:
    common.table("Function", *seeds)
    scores = []
    for case in suites.bbob(n):
        scores.append([score(solver, case, count) for solver, count in seeds.items()])
        common.row(case.name, *(f"{s:.2f}" for s in scores[-1]))
    common.row("All", *(f"{s:.3f}" for s in np.mean(scores, axis=0)))


def main() -> None:
    # Each suite with its number of seeds.
    sections = {
        "table1": (table_1, 20),
        "centred": (lambda s: compare([suites.paper(*cell, False) for cell in TABLE_1], s), 20),
        "large": (lambda s: compare([suites.large_rastrigin(10_000)], s), 5),
        "skewed": (lambda s: compare(suites.SKEWED, s), 20),
        "bbob": (lambda s: bbob(s, 10), 20),
        "bbob20": (lambda s: bbob(s, 20), 20),
        "clusters": (lambda s: compare([suites.cluster(k) for k in (13, 26, 38)], s), 10),
        "fits": (lambda s: compare(suites.FITS + suites.WILD, s), 20),
        "valleys": (lambda s: compare(suites.VALLEYS, s), 20),
    }
    everyone = [OURS, *peers.PEERS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--solvers", nargs="+", choices=everyone, default=everyone)
    parser.add_argument("--seeds", type=int, help="in place of each suite's own number")
    parser.add_argument("--peer-seeds", type=int, help="the same for the peers, which are slow")
    options = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    common.header("scipy", "cma", "bbobax")
    for name in options.suites:
        report, usual = sections[name]
        ours = options.seeds or usual
        seeds = {s: ours if s == OURS else options.peer_seeds or ours for s in options.solvers}
        if name == "large":  # These two hold n x n numbers or more.
            seeds = {
                s: n for s, n in seeds.items() if s not in ("differential_evolution", "IPOP-CMA-ES")
            }
        report(seeds)


if __name__ == "__main__":
    main()
