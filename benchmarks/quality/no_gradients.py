"""`minimize` beside other solvers that need no gradients, on the functions of `literature.py`.

A cell is the share of the runs that come within 1e-5 of the least value in 2,000 calls. A peer that
stops before then is restarted.
"""

import argparse
import contextlib
import warnings
from collections.abc import Callable

import numpy as np
from scipy import optimize

import swa_jax as swa
from benchmarks import common
from benchmarks.peers import TIGHT, Stop
from benchmarks.problems.literature import Formula, Function, halves

BUDGET, TOLERANCE = 2_000, 1e-5
Solver = Callable[[Formula, np.ndarray, np.random.Generator], object]


def biteopt(fun: Formula, bounds: np.ndarray, rng: np.random.Generator) -> None:
    """It takes no seed, and an exception cannot pass through it."""
    import scipybiteopt

    def quiet(x: np.ndarray) -> float:
        with contextlib.suppress(Stop):
            return fun(np.asarray(x))
        return 0.0

    scipybiteopt.biteopt(quiet, list(map(tuple, bounds)), iters=BUDGET)
    raise Stop


def basinhopping(fun: Formula, bounds: np.ndarray, rng: np.random.Generator) -> None:
    local = {"method": "L-BFGS-B", "bounds": bounds, "options": TIGHT}
    optimize.basinhopping(fun, rng.uniform(*bounds.T), 10**9, minimizer_kwargs=local, rng=rng)


SOLVERS: dict[str, Solver] = {
    "swa-jax": lambda fun, bounds, rng: swa.minimize(fun, bounds, rng=rng, max_evals=BUDGET),
    "BiteOpt": biteopt,
    "Annealing": lambda fun, bounds, rng: optimize.dual_annealing(fun, bounds, rng=rng),
    "DE": lambda fun, bounds, rng: optimize.differential_evolution(fun, bounds, rng=rng),
    "Hopping": basinhopping,
}


def solves(solver: Solver, function: Function, seed: int) -> bool:
    (fun, bounds), least, values = function.instance(seed), function.least, [np.inf]

    def counted(x: np.ndarray) -> float:
        if len(values) > BUDGET or values[-1] <= least + TOLERANCE:
            raise Stop
        values.append(fun(x))
        return values[-1]

    rng = np.random.default_rng([1, seed])
    with contextlib.suppress(Stop), warnings.catch_warnings(action="ignore"):
        while True:
            solver(counted, bounds, rng)
    assert not values[-1] < least - TOLERANCE / 10, f"{function.name} has a lower minimum."
    return values[-1] <= least + TOLERANCE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--halves", nargs="+", choices=halves(), default=list(halves()))
    parser.add_argument("--each", action="store_true", help="a row for each function")
    given = parser.parse_args()
    common.header("scipy")
    solvers, seeds = [SOLVERS[name] for name in given.solvers], range(given.seeds)
    for half in given.halves:
        common.table(half.capitalize(), *given.solvers)
        groups: dict[str, list[list[float]]] = {}
        for function in halves()[half]:
            shares = [np.mean([solves(each, function, s) for s in seeds]) for each in solvers]
            groups.setdefault(function.name if given.each else function.kind, []).append(shares)
        groups["all"] = [shares for group in groups.values() for shares in group]
        for name, group in groups.items():
            common.row(name.capitalize(), *(f"{each:.2f}" for each in np.mean(group, axis=0)))


if __name__ == "__main__":
    main()
