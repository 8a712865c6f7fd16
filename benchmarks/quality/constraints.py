"""Constraints and integers.

`python -m benchmarks.quality.constraints PART`, where PART is cec, rugged, mixed, fronts
or sizes. `--only` takes the beginnings of problems' names.
"""

import argparse
import contextlib
import functools
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.mixed import MixedVariableGA
from pymoo.core.problem import ElementwiseProblem
from pymoo.core.variable import Integer, Real
from pymoo.optimize import minimize as evolve
from pymoo.problems import get_problem
from scipy.optimize import NonlinearConstraint, differential_evolution, minimize

import swa_jax as swa
from benchmarks.common import header, megabytes, row, seconds, table
from benchmarks.peers import Stop
from benchmarks.problems import designs
from benchmarks.problems.designs import Design

FEASIBLE = 1e-6


def as_problem(design: Design) -> swa.Problem:
    def fun(x: Any) -> swa.Outcome:
        value, ineq, eq = design.fun(x)
        return swa.Outcome(value, ineq=ineq, eq=eq)

    return swa.Problem(fun, design.lower, design.upper, integer=design.integer)


class Counter:
    """A peer's view of a problem. A point counts once, however much is asked of it in a row."""

    def __init__(self, design: Design) -> None:
        self.design, self._values = design, jax.jit(design.fun)
        self._slopes = jax.jit(jax.jacrev(design.fun))
        self.sizes = [len(part) for part in self._values(design.lower)[1:]]

    def run(self, peer: Callable[["Counter", int], None], seed: int, budget: int) -> Any:
        self.count, self.won, self._budget, self._recent = 0, False, budget, {}
        with contextlib.suppress(Stop), warnings.catch_warnings(action="ignore"):
            peer(self, seed)
        return self.won, self.count

    def values(self, x: np.ndarray) -> list[np.ndarray]:
        if (key := x.tobytes()) not in self._recent:
            if len(self._recent) > 2_000:  # A population is checked before it is evaluated.
                del self._recent[next(iter(self._recent))]
            value, ineq, eq = self._recent[key] = [np.asarray(a) for a in self._values(x)]
            self.count += 1
            feasible = np.all(ineq <= FEASIBLE) and np.all(np.abs(eq) <= FEASIBLE)
            self.won = feasible and value <= self.design.target
            if self.won or self.count >= self._budget:
                raise Stop
        return self._recent[key]

    def slopes(self, x: np.ndarray) -> list[np.ndarray]:
        self.values(x)
        return [np.nan_to_num(np.asarray(a), posinf=0, neginf=0) for a in self._slopes(x)]


def slsqp(counter: Counter, seed: int) -> None:
    """Restarted from uniform points, with exact Jacobians."""
    rng, box = np.random.default_rng(seed), counter.design[2:4]
    constraints = [
        {
            "type": kind,
            "fun": lambda x, i=i: -counter.values(x)[i],
            "jac": lambda x, i=i: -counter.slopes(x)[i],
        }
        for i, kind in ((1, "ineq"), (2, "eq"))
        if counter.sizes[i - 1]
    ]
    while True:
        minimize(
            lambda x: (counter.values(x)[0], counter.slopes(x)[0]),
            rng.uniform(*box),
            jac=True,
            method="SLSQP",
            bounds=np.transpose(box),
            constraints=constraints,
            options={"ftol": 1e-10, "maxiter": 300},
        )


def evolution(counter: Counter, seed: int) -> None:
    """SciPy's `differential_evolution` with its defaults, restarted when it has converged."""
    design, rng = counter.design, np.random.default_rng(seed)
    constraints = [
        NonlinearConstraint(lambda x, i=i: counter.values(x)[i], *sides)
        for i, sides in ((1, (-np.inf, 0)), (2, (-FEASIBLE, FEASIBLE)))
        if counter.sizes[i - 1]
    ]
    for _ in range(100):
        differential_evolution(
            lambda x: counter.values(x)[0],
            np.transpose(design[2:4]),
            constraints=constraints,
            integrality=np.broadcast_to(design.integer, design.lower.shape),
            tol=1e-8,
            rng=rng,
        )


def genetic(counter: Counter, seed: int) -> None:
    """pymoo's mixed-variable GA."""
    design = counter.design
    sides = zip(*np.broadcast_arrays(design.integer, design.lower, design.upper), strict=True)
    kinds = {
        f"x{i}": Integer(bounds=(int(low), int(high))) if whole else Real(bounds=(low, high))
        for i, (whole, low, high) in enumerate(sides)
    }

    class Mixed(ElementwiseProblem):
        def _evaluate(self, x: Any, out: Any, *_: Any, **__: Any) -> None:
            out["F"], ineq, _ = counter.values(np.array([x[name] for name in kinds], float))
            if len(ineq):
                out["G"] = ineq

    problem = Mixed(vars=kinds, n_ieq_constr=counter.sizes[0])
    evolve(problem, MixedVariableGA(), ("n_eval", 2 * counter._budget), seed=seed)


def ours(design: Design, seeds: int, budget: int) -> list[tuple[bool, int]]:
    """The count is that at which the best point first succeeded, rounded up by at most 2%."""
    problem, target, runs = as_problem(design), design.target, []
    for seed in range(seeds):
        options = {"max_evals": budget, "target": target, "history": True, "fused": False}
        result = swa.run(jax.random.key(seed), problem, **options)
        first = result.history.num_evals[np.argmax(result.history.fun <= target)]
        runs.append((bool(result.success), int(first if result.success else result.num_evals)))
    return runs


def per_success(runs: list[tuple[bool, int]]) -> float:
    wins, spent = np.sum(runs, axis=0)
    return spent / wins if wins else np.inf


def race(suite: list[Design], budget: int, peers: dict[str, Any], given: Any) -> None:
    """Each cell has the successes, and all the evaluations spent for each."""
    peers = peers if given.peer_seeds else {}
    table("Problem", "swa-jax", *peers)
    ratios, wins = [], np.zeros((1 + len(peers), 2), int)
    for design in suite:
        if given.only and not design.name.startswith(tuple(given.only)):
            continue
        counter, columns = Counter(design), [ours(design, given.seeds, budget)]
        for peer in peers.values():
            columns.append([counter.run(peer, seed, budget) for seed in range(given.peer_seeds)])
        counts = np.array([(sum(won for won, _ in runs), len(runs)) for runs in columns])
        costs, wins = list(map(per_success, columns)), wins + counts
        cells = (
            f"{a}/{b}" + f", {cost:,.0f}" * bool(a)
            for (a, b), cost in zip(counts, costs, strict=True)
        )
        row(design.name, *cells)
        ratios += [costs[0] / costs[1]] if peers and np.isfinite(costs[1]) else []
    row("All", *(f"{a}/{b}" for a, b in wins))
    if ratios:
        mean = np.exp(np.mean(np.log(ratios)))
        print(f"\nOver {next(iter(peers))}, on the {len(ratios)} that it solves: {mean:.2f}")


def fronts(given: Any) -> None:
    """Objectives are scaled to the union of all the fronts, with the reference point at 1.1."""
    table("Problem", "Median", "Worst seed")
    for design in designs.fronts():
        if given.only and not design.name.startswith(tuple(given.only)):
            continue
        problem, stop = as_problem(design), ("n_eval", 25_000)
        keys = map(jax.random.key, range(given.seeds))
        results = [swa.run(key, problem, max_evals=5_000, fused=False) for key in keys]
        own = [np.asarray(each.fun[each.violation <= FEASIBLE]) for each in results]
        peer = [
            evolve(get_problem(design.name), NSGA2(pop_size=100), stop, seed=seed).F
            for seed in range(given.peer_seeds)
        ]
        union = np.vstack(own + peer)
        union = union[np.asarray(swa.metrics.non_dominated(union))]
        low, span = union.min(axis=0), np.ptp(union, axis=0)
        own, peer = (
            [swa.metrics.hypervolume((f - low) / span, np.full(len(low), 1.1)) for f in runs]
            for runs in (own, peer)
        )
        row(design.name, *(f"{pick(own) / np.median(peer):.3f}" for pick in (np.median, min)))


def sized(n: int, count: int) -> None:
    """Prints whether it was solved, the evaluations, their milliseconds each, and the megabytes.

    The problem is a stretched bowl with a known minimum, at which up to 50 constraints bind. They
    are dense and curved.
    """
    rng, binding = np.random.default_rng(0), min(count // 2, 50)
    best, stiffness = rng.uniform(-1, 1, n), np.logspace(0, 2, n)
    normals = rng.normal(size=(count, n)) / n**0.5
    room = np.where(np.arange(count) < binding, 0, rng.uniform(0.1, 1, count))
    pull = rng.uniform(1, 2, binding) @ normals[:binding]

    def fun(x: Any, normals: Any) -> swa.Outcome:
        z = x - best
        limits = normals @ z + jnp.mean(z**2) / 10 - room
        return swa.Outcome(jnp.sum(stiffness * z**2) / 2 - pull @ z, ineq=limits)

    problem, before = swa.Problem(fun, -3, 3, (jnp.asarray(normals),), shape=n), megabytes()
    solved = swa.run(jax.random.key(0), problem, target=1e-4)
    search = functools.partial(swa.run, jax.random.key(0), problem, max_evals=600)
    evals = int(search().num_evals)  # This run compiles.
    each = seconds(search) / evals
    print(
        bool(solved.success),
        int(solved.num_evals),
        f"{1e3 * each:.1f}",
        f"{megabytes() - before:.0f}",
    )


def sizes() -> None:
    """Each has a process of its own, for its peak memory."""
    table("Variables", "Constraints", "Solved", "Evaluations", "ms an evaluation", "MB")
    for size in (
        (1_000, 10),
        (10_000, 10),
        (100_000, 10),
        (10_000, 100),
        (100, 1_000),
        (100, 10_000),
    ):
        command = [
            sys.executable,
            "-m",
            "benchmarks.quality.constraints",
            "sizes",
            "--only",
            *map(str, size),
        ]
        row(*(f"{each:,}" for each in size), *subprocess.check_output(command, text=True).split())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["cec", "rugged", "mixed", "fronts", "sizes"])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--peer-seeds", type=int, default=5, help="0 leaves them out of a race")
    parser.add_argument("--only", nargs="+")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if given.part == "sizes" and given.only:
        return sized(*map(int, given.only))
    header("scipy", "pymoo")
    {
        "cec": lambda: race(designs.cec2006(), 50_000, {"SLSQP": slsqp}, given),
        "rugged": lambda: race(designs.rugged(), 20_000, {"SLSQP": slsqp, "DE": evolution}, given),
        "mixed": lambda: race(designs.mixed(), 20_000, {"DE": evolution, "GA": genetic}, given),
        "fronts": lambda: fronts(given),
        "sizes": sizes,
    }[given.part]()


if __name__ == "__main__":
    main()
