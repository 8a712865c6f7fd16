"""All the best minima: CEC 2013's niching problems F4 to F10, at a quarter of their budgets.

A cell is the peak ratio: the mean share of the global minima that are found to 1e-4. The problems
below the mean are not from the competition.
"""

import argparse
import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import swa_jax as swa
from benchmarks.common import header, row, table


class Niches(NamedTuple):
    name: str
    fun: Callable[[Any], Any]
    lower: list[float]
    upper: list[float]
    best: float
    count: int
    radius: float  # Points closer than this are one minimum.
    budget: int


def himmelblau(x: Any) -> Any:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2 - 200


def camel(x: Any) -> Any:
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def shubert(x: Any) -> Any:
    j = jnp.arange(1, 6)
    return jnp.prod(jnp.sum(j * jnp.cos((j + 1) * x[:, None] + j), axis=1))


def vincent(x: Any) -> Any:
    return -jnp.mean(jnp.sin(10 * jnp.log(x)))


def rastrigin(x: Any) -> Any:
    return jnp.sum(10 + 9 * jnp.cos(2 * jnp.pi * jnp.array([3, 4]) * x))


def turned_wells(x: Any) -> Any:
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(len(x), len(x))))[0]
    return jnp.sum((np.geomspace(1, 5, len(x)) * ((turn @ (x - 0.4)) ** 2 - 1)) ** 2)


def peaks(x: Any) -> Any:
    def curve(x: Any) -> Any:
        height, centre = x.reshape(2, -1, 1)
        return jnp.sum(height * jnp.exp(-(((jnp.linspace(0, 1, 100) - centre) / 0.08) ** 2)), 0)

    return jnp.mean((curve(x) - curve(jnp.array([1, 0.6, 1.7, 1.2, 0.2, 0.37, 0.6, 0.85]))) ** 2)


def tones(x: Any) -> Any:
    def curve(x: Any) -> Any:
        height, pitch = x.reshape(2, -1, 1)
        return jnp.sum(height * jnp.sin(pitch * jnp.linspace(0, 1, 60)), 0)

    return jnp.mean((curve(x) - curve(jnp.array([1, 0.6, 1.7, 1.2, 6, 13, 19, 27]))) ** 2)


def roots(x: Any) -> Any:
    t, truth = jnp.linspace(-1, 1, 20)[:, None], jnp.array([-0.9, -0.4, 0.1, 0.5, 0.8])
    return 100 * jnp.sum((jnp.prod(t - x, axis=1) - jnp.prod(t - truth, axis=1)) ** 2)


COMPETITION = [
    Niches("F4 Himmelblau", himmelblau, [-6] * 2, [6] * 2, -200, 4, 0.01, 12_500),
    Niches("F5 camel", camel, [-1.9, -1.1], [1.9, 1.1], -1.031628453, 2, 0.5, 12_500),
    Niches("F6 Shubert, n = 2", shubert, [-10] * 2, [10] * 2, -186.7309088, 18, 0.5, 50_000),
    Niches("F7 Vincent, n = 2", vincent, [0.25] * 2, [10] * 2, -1, 36, 0.2, 50_000),
    Niches("F8 Shubert, n = 3", shubert, [-10] * 3, [10] * 3, -2709.093506, 81, 0.5, 100_000),
    Niches("F9 Vincent, n = 3", vincent, [0.25] * 3, [10] * 3, -1, 216, 0.2, 100_000),
    Niches("F10 Rastrigin", rastrigin, [0] * 2, [1] * 2, 2, 12, 0.01, 50_000),
]
OTHERS = [
    Niches("Turned double wells, n = 7", turned_wells, [-3] * 7, [4] * 7, 0, 128, 0.5, 30_000),
    Niches("4 peaks in any order", peaks, [0] * 8, [3] * 4 + [1] * 4, 0, 24, 0.1, 20_000),
    Niches("4 tones in any order", tones, [0] * 8, [3] * 4 + [32] * 4, 0, 24, 0.3, 20_000),
    Niches("5 roots in any order", roots, [-1.2] * 5, [1.4] * 5, 0, 120, 0.1, 15_000),
]


def peak_ratio(case: Niches, x: np.ndarray, fun: np.ndarray) -> float:
    found = np.zeros((0, x.shape[1]))
    for point in x[fun <= case.best + 1e-4]:
        if np.all(np.linalg.norm(found - point, axis=1) > case.radius):
            found = np.vstack([found, point])
    return len(found) / case.count


def ours(case: Niches, seeds: int, minima: int) -> float:
    keys = jax.random.split(jax.random.key(0), seeds)
    problem, options = swa.Problem(case.fun, case.lower, case.upper), {"max_evals": case.budget}
    held = swa.sweep(keys, problem, minima=minima, progress=False, **options).archive
    return np.mean([peak_ratio(case, *each) for each in zip(held.x, held.fun, strict=True)])


def restarts(case: Niches, seed: int) -> float:
    """SciPy's L-BFGS-B from uniform points."""
    rng, both = np.random.default_rng(seed), jax.jit(jax.value_and_grad(case.fun))
    budget, ends, box = iter(range(case.budget)), [], np.array([case.lower, case.upper], float)
    with contextlib.suppress(StopIteration):
        while True:
            counted = lambda x: (next(budget), both(x))[1]  # noqa: E731
            ends.append(minimize(counted, rng.uniform(*box), jac=True, bounds=box.T))
    return peak_ratio(case, *(np.array([end[name] for end in ends]) for name in ("x", "fun")))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--peer-seeds", type=int, default=2)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    header("scipy")
    table("Problem", "Minima", "Budget", "`minima` = their number", "`minima=300`", "L-BFGS-B")

    def measured(case: Niches) -> list[float]:
        ratios = [ours(case, given.seeds, minima) for minima in (case.count, 300)]
        ratios += [np.mean([restarts(case, seed) for seed in range(given.peer_seeds)])]
        row(case.name, case.count, f"{case.budget:,}", *(f"{each:.3f}" for each in ratios))
        return ratios

    means = np.mean(list(map(measured, COMPETITION)), axis=0)
    row("Mean", "", "", *(f"{each:.3f}" for each in means))
    for case in OTHERS:
        measured(case)


if __name__ == "__main__":
    main()
