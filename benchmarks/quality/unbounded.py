"""Problems with no bounds, and with a periodic variable.

`local` takes the problems of `classics.py` as plain objectives. A peer runs to its own end, and a
cell gives the evaluations after which it first had its final value, and after which we had that.
"""

import argparse
import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

import swa_jax as swa
from benchmarks import common
from benchmarks.problems.classics import CLASSICS, Residuals

PEERS, BUDGET = ("SLSQP", "L-BFGS-B"), 5_000
SAME = 1e-9  # Values that differ by this share, or by its square, count as equal.


def course(residuals: Residuals) -> Callable[..., np.ndarray]:
    """Return a function that gives the best value after each evaluation of a solver."""
    both = jax.jit(jax.value_and_grad(lambda x: jnp.sum(ravel_pytree(residuals(x))[0] ** 2)))

    def solve(x0: np.ndarray, method: Any, enough: float = -np.inf, **options: Any) -> np.ndarray:
        values = []

        def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = both(x)
            values.append(float(value))
            if value <= enough:
                raise InterruptedError
            return float(value), np.array(slope)

        with contextlib.suppress(InterruptedError):
            optimize.minimize(fun, x0, jac=True, method=method, options=options)
        return np.fmin.accumulate(values)

    return solve


def local(seeds: int) -> None:
    common.table("Problem", *(f"{peer}; ours" for peer in PEERS))
    ratios, worse = [], 0
    for name, (residuals, x0) in CLASSICS.items():
        solve = course(residuals)
        theirs = [solve(x0, peer) for peer in PEERS]
        goals = [each[-1] * (1 + SAME) + SAME**2 for each in theirs]
        options = {"enough": min(goals), "max_evals": BUDGET}
        runs = [solve(x0, swa.scipy_method, rng=seed, **options) for seed in range(seeds)]
        worse += sum(not each[-1] <= min(goals) for each in runs)
        counts = [
            (1 + np.sum(~(own <= goal)), np.median([1 + np.sum(~(each <= goal)) for each in runs]))
            for own, goal in zip(theirs, goals, strict=True)
        ]
        ratios.append([ours / peer for peer, ours in counts])
        common.row(name, *(f"{peer}; {ours:.0f}" for peer, ours in counts))
    common.row("Ours over theirs", *(f"{each:.2f}" for each in np.exp(np.log(ratios).mean(axis=0))))
    print(f"\n{worse} of {seeds * len(CLASSICS)} runs end worse than a peer.")


def far(seeds: int) -> None:
    def rosenbrock(seed: int) -> tuple[Any, Any]:
        options = {"max_evals": 5_000, "target": 1e-6, "rng": seed}
        found = optimize.minimize(
            lambda x: optimize.rosen(x - 300), np.zeros(4), method=swa.scipy_method, options=options
        )
        return found.success, found.nfev

    def solved(problem: swa.Problem, **options: Any) -> Callable[[int], tuple[Any, Any]]:
        def solve(seed: int) -> tuple[Any, Any]:
            result = swa.run(jax.random.key(seed), problem, fused=False, **options)
            return result.success, result.num_evals

        return solve

    def rastrigin(x: jax.Array) -> jax.Array:
        return jnp.sum((x - 7.5) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * (x - 7.5)))

    rippled = swa.Problem(rastrigin, -np.inf, np.inf, shape=5)
    angle = swa.Problem(lambda q: 1 - jnp.cos(q + 3.1), -np.pi, np.pi, periodic=True)
    cases = {
        "Rosenbrock, n = 4, shifted by 300, by differences from 0": rosenbrock,
        "Rastrigin, n = 5, shifted by 7.5": solved(rippled, max_evals=10_000, target=1e-6),
        "1 - cos(q + 3.1), periodic on ±π, from 3.1": solved(angle, x0=3.1, target=1e-12),
    }
    common.table("Problem", "Solved", "Median evaluations", "Most")
    for name, solve in cases.items():
        wins, evals = np.array([solve(seed) for seed in range(seeds)], int).T
        common.row(name, f"{wins.sum()}/{seeds}", f"{np.median(evals):,.0f}", f"{evals.max():,}")


if __name__ == "__main__":
    parts = {"local": local, "far": far}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seeds", type=int, default=20)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    common.header("scipy")
    parts[given.part](given.seeds)
