"""What does `minimize` cost without gradients, and does it get through noisy values?"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import rosen

import swa_jax as swa
from benchmarks import common

SEEDS, BUDGET = 20, 20_000
T = np.linspace(0, 10, 40)


def rastrigin(z: np.ndarray) -> float:
    return np.sum(z**2 + 10 - 10 * np.cos(2 * np.pi * z))


def ackley(z: np.ndarray) -> float:
    bowl, ripples = np.sqrt(np.mean(z**2)), np.mean(np.cos(2 * np.pi * z))
    return 20 + np.e - 20 * np.exp(-0.2 * bowl) - np.exp(ripples)


def valley(z: np.ndarray) -> float:
    return rosen(z + 1)


def decay(z: np.ndarray) -> np.ndarray:
    return (z[0] + 2.5) * np.exp(-(0.8 + z[1] / 10) * T) + z[2]


# Of the distance from the minimum: the function, the size, the target, and whether it is a fit.
CASES = {
    "Sphere": (lambda z: z @ z, 5, 1e-8, False),
    "Rosenbrock": (valley, 5, 1e-8, False),
    "Rastrigin": (rastrigin, 4, 1e-8, False),
    "Ackley": (ackley, 6, 1e-5, False),
    "A decay": (lambda z: decay(z) - decay(0 * z), 3, 1e-12, True),
    "Rosenbrock + 1e9": (lambda z: 1e9 + valley(z), 5, 1e9 + 1e-4, False),
    "Rosenbrock to 6 decimals": (lambda z: round(valley(z), 6), 5, 1e-3, False),
    "A decay in float32": (lambda z: decay(z).astype("f4") - decay(0 * z), 3, 1e-10, True),
}


def calls(fun: Callable, n: int, target: float, fit: bool, seed: int) -> float:
    """Return all the calls of a run that reaches its target, or infinity."""
    shift = np.random.default_rng(seed).uniform(-2, 2, n)
    options = {"residuals": fit, "rng": seed, "target": target, "max_evals": BUDGET}
    found = swa.minimize(lambda x: fun(x - shift), [(-5, 5)] * n, **options)
    return found.nfev if found.success else np.inf


if __name__ == "__main__":
    common.header()
    common.table("Problem", "n", "Solved", "Calls")
    for name, case in CASES.items():
        counts = np.array([calls(*case, seed) for seed in range(SEEDS)])
        common.row(name, case[1], np.isfinite(counts).sum(), f"{np.median(counts):,.0f}")
