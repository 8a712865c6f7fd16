"""What does each part of `Adaptive` add? Each row switches one off.

A cell gives the geometric mean of the evaluations spent, and in brackets any runs that failed.
For BBOB it gives the share of targets reached.
"""

import argparse
import contextlib
import operator
from collections.abc import Callable
from typing import Any
from unittest import mock

import common
import constraints
import designs
import jax
import jax.numpy as jnp
import numpy as np
import suites
from suites import Case

import swa_jax as swa
from swa_jax._adaptive import bandit, planning, policy
from swa_jax._adaptive.explorers import evolution, regression
from swa_jax._adaptive.moves import hop, portfolio, probe, walk
from swa_jax._driver import code
from swa_jax._methods.local import bisection, curvature, descent
from swa_jax._methods.models import funnel, metric

# A key is a constant of a module, or a move that stands for its weight.
ABLATIONS = {
    "nothing": {},
    "global samples": {(regression, "WITH_BOWL"): 0, (regression, "WITHOUT"): 0},
    "local samples": {(regression, "LOCAL"): 0},
    "CMA-ES": {(evolution, "WEIGHT"): 0},
    "metric": {(metric, "LEAST"): np.inf},
    "fit of the minima": {(funnel, "WORST_FIT"): 0},
    "serial rounds": {(planning, "MANY"): 1e-9, (planning, "IN_VAIN"): 1e-9},
    "starts first": {(policy, "EARLY"): 1e-3},
    "hops": {hop.Hop: 0},
    "probes": {probe.Probe: 0},
    "walks": {walk.Walk: 0},
    "the bandit's wins": {(bandit, "WIN"): 0},
    "trusting old curvature": {(descent, "TRUSTED_STEPS"): 0},
    "bisection": {(bisection, "SHARE"): np.inf},
    "forgetting cliffs": {(descent, "STIFF"): 0},
    "soft axes": {(curvature, "SOFT"): 1e30},
}
CONSTANTS = list(dict.fromkeys(name for changes in ABLATIONS.values() for name in changes))


def _place(constant: Any) -> tuple[dict[Any, Any], Any]:
    if isinstance(constant, tuple):
        return vars(constant[0]), constant[1]
    return portfolio.FOR_ADAPTIVE, constant


@jax.jit
def solve(
    key: jax.Array, problem: swa.Problem, values: list[Any], target: float, budget: int
) -> Any:
    """The constants are traced, so that all rows share one compilation."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(code, "jitted", lambda function, *_: function))
        for constant, value in zip(CONSTANTS, values, strict=True):
            table, name = _place(constant)
            stack.enter_context(mock.patch.dict(table, {name: value}))
        result = swa.run(key, problem, target=target, max_evals=budget)
    feasible = result.violation <= constraints.FEASIBLE
    return jnp.where(feasible, result.fun, jnp.inf), result.num_evals


def attempts(changes: dict[Any, Any], case: Case, seeds: int) -> np.ndarray:
    values = [np.asarray(changes.get(c, operator.getitem(*_place(c))), float) for c in CONSTANTS]
    settings = values, case.target, case.budget
    return np.array([solve(jax.random.key(s), case.make(s), *settings) for s in range(seeds)]).T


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


def cell(name: str, cases: list[Case], changes: dict[Any, Any], seeds: int) -> str:
    values, evals = np.stack([attempts(changes, case, seeds) for case in cases], axis=1)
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
