"""What does each part of `Adaptive` add? Each row switches one off.

A cell gives the geometric mean of the evaluations spent, and in brackets any runs that failed.
For BBOB it gives the share of targets reached.
"""

import argparse
from collections.abc import Callable

import jax
import numpy as np

import swa_jax as swa
from benchmarks import common
from benchmarks.problems import designs, suites
from benchmarks.problems.suites import Case
from benchmarks.quality import constraints
from swa_jax._search.tuning import Tuning

ABLATIONS = {
    "nothing": Tuning(),
    "the regression and its metric": Tuning(without=("Smoothing",)),
    "CMA-ES": Tuning(without=("Evolution",)),
    "the fit of the minima": Tuning(without=("Funnel",)),
    "hops": Tuning(without=("Hop",)),
    "probes": Tuning(without=("Probe",)),
    "walks": Tuning(without=("Walk",)),
    "the bisection": Tuning(without=("Bisect",)),
    "the bandit's wins": Tuning(win=0, recent=0),
}


def attempts(tuning: Tuning, case: Case, seeds: int) -> np.ndarray:
    """Return the value and the evaluations of each seed. An infeasible value is infinite."""
    method, limits = swa.Adaptive(_tuning=tuning), {"target": case.target, "max_evals": case.budget}
    runs = [
        swa.run(jax.random.key(s), case.make(s), method, fused=True, **limits) for s in range(seeds)
    ]
    values = [each.fun if each.violation <= constraints.FEASIBLE else np.inf for each in runs]
    return np.array([values, [each.num_evals for each in runs]])


def _case(design: designs.Design) -> Case:
    problem = constraints.as_problem(design)
    return Case(design.name, lambda _: problem, design.target, 20_000)


SUITES: dict[str, Callable[[], list[Case]]] = {
    "Rastrigin": lambda: [suites.paper("SF1", 50), suites.paper("SF3", 100)],
    "Ackley": lambda: [suites.paper("SF2", 50), suites.paper("SF4", 10)],
    "Skewed": lambda: suites.SKEWED[:1],
    "Cluster": lambda: [suites.cluster(13)],
    "Large cluster": lambda: [suites.cluster(26)],
    "Integers": lambda: [_case(designs.catalogue()), _case(designs.knapsack())],
    "Gear train": lambda: [_case(designs.gear_train())],
    "Fits": lambda: suites.FITS[1:],
    "Wild fits": lambda: suites.WILD[:2],
    "Four wild rates": lambda: suites.WILD[2:],
    "Valleys": lambda: [suites.valley("Rosenbrock", 10), suites.valley("Trough", 100)],
    "Cusps": lambda: [suites.valley("Cusps", 10)],
    "BBOB": suites.bbob,
}


def cell(name: str, cases: list[Case], tuning: Tuning, seeds: int) -> str:
    values, evals = np.stack([attempts(tuning, case, seeds) for case in cases], axis=1)
    if name == "BBOB":
        return f"{suites.share_of_targets(values):.3f}"
    failures = np.sum(values > np.array([case.target for case in cases])[:, None])
    return f"{np.exp(np.log(evals).mean()):,.0f}" + f" ({failures})" * bool(failures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--without", nargs="+", choices=ABLATIONS, default=list(ABLATIONS))
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    chosen = {name: SUITES[name]() for name in given.suites}
    common.header("bbobax")
    common.table("Without", *chosen)
    for label in given.without:
        cells = (cell(*suite, ABLATIONS[label], given.seeds) for suite in chosen.items())
        common.row(label, *cells)


if __name__ == "__main__":
    main()
