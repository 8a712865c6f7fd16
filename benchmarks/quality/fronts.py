"""How good are the fronts, and how soon, beside pymoo's NSGA-II and MOEA/D?

Every problem is shifted. pymoo gets a vectorised, jitted objective.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from pymoo.algorithms.moo.moead import MOEAD
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.decomposition.tchebicheff import Tchebicheff
from pymoo.optimize import minimize
from pymoo.util.ref_dirs import get_reference_directions

import swa_jax as swa
from benchmarks import common
from benchmarks.problems import coatings
from benchmarks.problems.published import ROWS, TABLE_2
from swa_jax.metrics import hypervolume, igd

PEERS = "NSGA-II", "MOEA/D"
OUR_BUDGET, PEER_BUDGET = 5_000, 50_000
STANDARD_ROWS = {2: 100, 3: 105}  # Sizes for which MOEA/D has a full lattice of weights.


class Case(NamedTuple):
    make: Callable[[int], swa.Problem]
    front: np.ndarray


def uf1(x: jax.Array, phases: jax.Array) -> jax.Array:
    """CEC 2009's UF1. Its Pareto set is a curve, which the phases move."""
    j = jnp.arange(2, len(x) + 1)
    squares = (x[1:] - jnp.sin(6 * jnp.pi * x[0] + j * jnp.pi / len(x) + phases)) ** 2
    return jnp.stack(
        [x[0] + 2 * squares[1::2].mean(), 1 - jnp.sqrt(x[0]) + 2 * squares[::2].mean()]
    )


def kursawe(x: jax.Array, shift: jax.Array) -> jax.Array:
    z = x - shift
    wells = -10 * jnp.exp(-0.2 * jnp.sqrt(z[:-1] ** 2 + z[1:] ** 2))
    return jnp.stack([wells.sum(), jnp.sum(jnp.abs(z) ** 0.8 + 5 * jnp.sin(z**3))])


def thorns(x: jax.Array, shift: jax.Array) -> jax.Array:
    z = x - shift
    first = jnp.sum(jnp.abs(z) ** 0.5 + 0.4 * jnp.sin(3 * z) ** 2)
    return jnp.stack([first, jnp.sum(jnp.abs(z - 1.5) ** 0.7 + 0.5 * jnp.cos(5 * z))])


def poloni(x: jax.Array, shift: jax.Array) -> jax.Array:
    def waves(z: jax.Array) -> jax.Array:
        sines, cosines = jnp.array([[0.5, 1], [1.5, 2]]), jnp.array([[2, 1.5], [1, 0.5]])
        return sines @ jnp.sin(z) - cosines @ jnp.cos(z)

    z = x - shift
    misfit = jnp.sum((waves(jnp.array([1.0, 2.0])) - waves(z)) ** 2)
    return jnp.stack([1 + misfit, jnp.sum((z + jnp.array([3, 1])) ** 2)])


# Fronts in several pieces, with no closed form: the function, n, and half the box's width.
BROKEN = {
    "Kursawe, n = 3": (kursawe, 3, 5.0),
    "Kursawe, n = 8": (kursawe, 8, 5.0),
    "Thorns, n = 4": (thorns, 4, 4.0),
    "Poloni": (poloni, 2, np.pi),
}


def broken_problem(name: str, seed: int) -> swa.Problem:
    """The box moves less than the function does, and still holds the whole front."""
    fun, n, half = BROKEN[name]
    shift, slack = np.random.default_rng(seed).uniform(-1, 1, (2, n))
    centre = shift + slack * (fun is not poloni)
    return swa.Problem(fun, centre - half, centre + half, (shift,))


def case(name: str, n: int | None = None) -> Case:
    if name != "UF1":
        make = lambda seed: swa.problems.get(name, n, shift=True, seed=seed)  # noqa: E731
        return Case(make, make(0).front())

    def curved(seed: int) -> swa.Problem:
        phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, 29)
        return swa.Problem(uf1, [0] + [-1] * 29, 1, (phases,))

    return Case(curved, swa.problems.get("ZDT1").front())


@functools.cache
def vectorised(fun: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    return jax.jit(jax.vmap(lambda x, args: fun(x, *args), in_axes=(0, None)))


class ForPymoo(Problem):
    def __init__(self, problem: swa.Problem, m: int) -> None:
        lower, upper = np.array(problem.lower), np.array(problem.upper)
        super().__init__(n_var=len(lower), n_obj=m, xl=lower, xu=upper)
        self.values = lambda x: np.array(vectorised(problem.fun)(x, problem.args))

    def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        out["F"] = self.values(x)


def peer(name: str, problem: swa.Problem, m: int, rows: int, budget: int, seed: int) -> np.ndarray:
    """The values of the peer's final population."""
    algorithm = NSGA2(pop_size=rows)
    if name == "MOEA/D":
        weights = get_reference_directions("das-dennis", m, n_points=rows)
        algorithm = MOEAD(weights, 20, Tchebicheff(), prob_neighbor_mating=0.9)
    return minimize(ForPymoo(problem, m), algorithm, ("n_eval", budget), seed=seed).pop.get("F")


def ours(problem: swa.Problem, rows: int, budget: int, seed: int, method: Any = None) -> swa.Result:
    key = jax.random.key(seed)
    return swa.run(key, problem, method, weights=rows, max_evals=budget, fused=False)


def table_2(seeds: int, peer_seeds: int) -> None:
    """Median IGDs at the paper's budget. The archive's successes are against the paper's mean."""
    baselines = swa.Classic(), swa.SteepestDescent()
    others = ["Classic", "SteepestDescent", *PEERS] if peer_seeds else []
    common.table(
        "Problem",
        "n",
        "Budget",
        "SWA, quoted",
        "Archive",
        "Successes",
        "The others at twice the budget",
        "Rows",
        *others,
    )
    for (name, n), quoted in TABLE_2.items():
        make, front = case(name, n)
        m, budget = front.shape[1], quoted.budget
        rows = ROWS[m]
        once = [ours(make(s), rows, budget, s) for s in range(seeds)]
        distances = np.array([igd(front, r.archive.fun) for r in once])
        again = [
            ours(make(s), rows, 2 * budget, s)
            for s in np.flatnonzero(distances > quoted.swa).tolist()
        ]
        archives = [distances, np.array([igd(front, r.archive.fun) for r in again])]
        sets = [[r.fun for r in once]]
        if peer_seeds:
            sets += [
                [ours(make(s), rows, budget, s, b).fun for s in range(peer_seeds)]
                for b in baselines
            ]
            sets += [
                [peer(p, make(s), m, rows, budget, s) for s in range(peer_seeds)] for p in PEERS
            ]
        wins = [
            f"{np.sum(each <= quoted.swa)}/{len(each)}" if len(each) else "" for each in archives
        ]
        medians = [f"{np.median([igd(front, f) for f in runs]):.3g}" for runs in sets]
        common.row(name, n, budget, quoted.swa, f"{np.median(archives[0]):.3g}", *wins, *medians)


STANDARD = [name for name in swa.problems.names() if name[0] in "ZD"] + ["UF1"]


def volume(points: Any, front: np.ndarray) -> float:
    """With the true front scaled to [0, 1], and the reference point at 1.1."""
    low, high = front.min(axis=0), front.max(axis=0)
    return hypervolume((np.asarray(points) - low) / (high - low), np.full(len(low), 1.1))


def timed(job: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(job(*args)), time.perf_counter() - start


def standard(seeds: int, peer_seeds: int) -> None:
    """Median hypervolumes of equally many points. The speed-up is over the faster peer."""
    peers = PEERS if peer_seeds else ()
    common.table(
        "Problem",
        "Rows at 5,000",
        *(f"{p} at 50,000" for p in peers),
        "Seconds",
        *["Speed-up"] * bool(peers),
    )
    for name in STANDARD:
        make, front = case(name)
        m = front.shape[1]
        rows = STANDARD_ROWS[m]
        ours(make(0), rows, OUR_BUDGET, 0)
        runs = [
            [timed(lambda *a: ours(*a).fun, make(s), rows, OUR_BUDGET, s) for s in range(seeds)]
        ]
        for p in peers:
            peer(p, make(0), m, rows, 2 * rows, 0)
            runs.append(
                [timed(peer, p, make(s), m, rows, PEER_BUDGET, s) for s in range(peer_seeds)]
            )
        volumes = [f"{np.median([volume(f, front) for f, _ in each]):.4f}" for each in runs]
        mine, *theirs = (np.median([t for _, t in each]) for each in runs)
        common.row(
            name, *volumes, f"{mine:.2f}", *([f"{min(theirs) / mine:.0f}x"] if peers else [])
        )


def broken(seeds: int, peer_seeds: int) -> None:
    """Our hypervolume at 5,000 over NSGA-II's median at 25,000, scaled to the union of all."""
    common.table("Problem", "Median", "Worst seed")
    for name in BROKEN:
        own = [ours(broken_problem(name, s), 100, OUR_BUDGET, s).fun for s in range(seeds)]
        others = [
            peer("NSGA-II", broken_problem(name, s), 2, 100, 25_000, s) for s in range(peer_seeds)
        ]
        union = np.vstack(own + others)
        front = union[np.asarray(swa.metrics.non_dominated(union))]
        ratios = np.array([volume(f, front) for f in own])
        ratios /= np.median([volume(f, front) for f in others])
        common.row(name, f"{np.median(ratios):.4f}", f"{ratios.min():.4f}")


def coated(seeds: int, peer_seeds: int) -> None:
    """Our median hypervolume over that of weighted sums, which keep every value that they see."""
    common.table("Coating", "Archive", "Worst seed", "Rows")
    measure = functools.partial(hypervolume, reference_point=coatings.REFERENCE)
    for name in coatings.COATINGS:
        usual = np.median([measure(coatings.weighted_sums(name, s)) for s in range(peer_seeds)])
        runs = [ours(coatings.problem(name), 100, coatings.BUDGET, s) for s in range(seeds)]
        archives, rows = np.transpose([(measure(r.archive.fun), measure(r.fun)) for r in runs])
        ratios = np.median(archives), archives.min(), np.median(rows)
        common.row(name, *(f"{each / usual:.4f}" for each in ratios))


def main() -> None:
    sections = {"table2": table_2, "standard": standard, "broken": broken, "coatings": coated}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--peer-seeds", type=int, default=20, help="0 leaves the peers out")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    common.header("pymoo")
    for name in options.suites:
        sections[name](options.seeds, options.peer_seeds)


if __name__ == "__main__":
    main()
