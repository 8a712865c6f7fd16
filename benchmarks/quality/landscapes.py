"""Landscapes with no funnel, where restarts or basin hopping are hard to beat.

`families` gives the share of the problems of `families.py` that are solved in 400 evaluations.
The other parts give the successes, and the geometric mean of the evaluations that were spent.
"""

import argparse

import jax
import numpy as np

import swa_jax as swa
from benchmarks import common
from benchmarks.problems import kinetics, suites
from benchmarks.problems.families import FAMILIES, Family
from benchmarks.problems.suites import Case
from benchmarks.quality import minima

PROBLEMS, BUDGET = 200, 400


def share_solved(family: Family) -> float:
    data, enough = family.draw(PROBLEMS, np.random.default_rng(0))
    pairs = zip(common.keys(PROBLEMS), data[:, None], strict=True)
    x = [
        swa.run(key, family.problem(own), swa.Adaptive(), max_evals=BUDGET).x for key, own in pairs
    ]
    return family.solved(np.array(x), data, enough)


def families(_: int) -> None:
    common.table("Family", "`Adaptive`")
    for build in FAMILIES:
        common.row(build.__name__, f"{share_solved(build()):.3f}")


def _compare(cases: dict[str, Case], seeds: dict[str, int]) -> None:
    def cell(solver: str, case: Case) -> str:
        values, evals = minima.attempts(solver, case, seeds[solver])
        return f"{np.sum(values <= case.target)}/{len(evals)}, {np.exp(np.log(evals).mean()):,.0f}"

    common.table("Problem", *seeds)
    with jax.enable_x64():
        for name, case in cases.items():
            common.row(name, *(cell(solver, case) for solver in seeds))


def clusters(peer_seeds: int) -> None:
    settings = (19, 2.0, 3_000), (26, 2.2, 12_000), (26, 3.0, 12_000)
    with jax.enable_x64():
        cases = {f"{s[0]} atoms in ±{s[1]:g}, in {s[2]:,}": suites.cluster(*s) for s in settings}
    peers = ("L-BFGS-B", "basinhopping") if peer_seeds else ()
    _compare(cases, {minima.OURS: 40} | dict.fromkeys(peers, peer_seeds))


def rates(peer_seeds: int) -> None:
    peers = {"L-BFGS-B": peer_seeds} if peer_seeds else {}
    _compare({case.name: case for case in kinetics.CASES}, {minima.OURS: 40} | peers)


def main() -> None:
    parts = {"families": families, "clusters": clusters, "kinetics": rates}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--peer-seeds", type=int, default=10)
    given = parser.parse_args()
    common.header("scipy")
    parts[given.part](given.peer_seeds)


if __name__ == "__main__":
    main()
