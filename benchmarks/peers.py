"""SciPy's global solvers and IPOP-CMA-ES behind one counter, with exact jitted gradients."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize

import swa_jax as swa

# SciPy's default tolerances stop far above the targets.
TIGHT = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 10**9, "maxfun": 10**9}


class Stop(Exception):
    """The target is reached or the budget is spent."""


@functools.cache
def _compiled(fun: Callable[..., Any], shape: tuple[int, ...]) -> tuple[Any, Any]:
    def flat(x: jax.Array, args: Any) -> jax.Array:
        return fun(x.reshape(shape), *args)

    return jax.jit(jax.value_and_grad(flat)), jax.jit(jax.vmap(flat, in_axes=(0, None)))


class Counter:
    """The objective as a peer sees it. A value and a gradient at one point count once."""

    def __init__(self, problem: swa.Problem, target: float, budget: int) -> None:
        self._both, self._many = _compiled(problem.fun, problem.lower.shape)
        self._args, self._last = jax.device_put(problem.args), (b"", None)
        self.lower, self.upper = np.ravel(problem.lower), np.ravel(problem.upper)
        self.bounds = optimize.Bounds(self.lower, self.upper)
        self.target, self.budget, self.evals, self.best = target, budget, 0, np.inf

    def _charge(self, value: float) -> None:
        self.evals += 1
        self.best = min(self.best, value)
        if self.best <= self.target or self.evals >= self.budget:
            raise Stop

    def both(self, x: np.ndarray) -> Any:
        if x.tobytes() != self._last[0]:
            value, grad = self._both(x, self._args)
            self._last = x.tobytes(), (float(value), np.array(grad))
            self._charge(float(value))
        return self._last[1]

    def many(self, x: np.ndarray) -> np.ndarray:
        values = np.asarray(self._many(x, self._args))
        for value in values.tolist():
            self._charge(value)
        return values

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(self.lower, self.upper)

    def local(self) -> dict[str, Any]:
        return {"method": "L-BFGS-B", "bounds": self.bounds, "options": TIGHT}


def lbfgsb(f: Counter, rng: np.random.Generator) -> None:
    optimize.minimize(f.both, f.draw(rng), jac=True, **f.local())


def dual_annealing(f: Counter, rng: np.random.Generator) -> None:
    local = f.local() | {"jac": lambda x: f.both(x)[1]}
    optimize.dual_annealing(lambda x: f.both(x)[0], f.bounds, minimizer_kwargs=local, rng=rng)


def basinhopping(f: Counter, rng: np.random.Generator) -> None:
    local = f.local() | {"jac": True}
    optimize.basinhopping(f.both, f.draw(rng), niter=10**9, minimizer_kwargs=local, rng=rng)


def differential_evolution(f: Counter, rng: np.random.Generator) -> None:
    settings = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 1e-8}
    found = optimize.differential_evolution(lambda x: f.many(x.T), f.bounds, rng=rng, **settings)
    optimize.minimize(f.both, found.x, jac=True, **f.local())


def ipop_cma(f: Counter, rng: np.random.Generator) -> None:
    import cma

    n, width = len(f.lower), f.upper - f.lower
    for restart in range(20):
        size = (4 + int(3 * np.log(n))) * 2**restart
        options = {"bounds": [0, 1], "popsize": size, "seed": rng.integers(1, 2**31), "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(rng.uniform(size=n), 0.25, options)
        while not strategy.stop():
            u = strategy.ask()
            strategy.tell(u, f.many(f.lower + np.array(u) * width).tolist())


PEERS = {
    "dual_annealing": dual_annealing,
    "basinhopping": basinhopping,
    "differential_evolution": differential_evolution,
    "L-BFGS-B": lbfgsb,
    "IPOP-CMA-ES": ipop_cma,
}


def solve(name: str, problem: swa.Problem, target: float, budget: int, seed: int) -> Counter:
    """Run a peer, and restart it whenever it stops by itself."""
    counter, rng = Counter(problem, target, budget), np.random.default_rng([1, seed])
    with contextlib.suppress(Stop), warnings.catch_warnings(action="ignore"):
        while True:
            PEERS[name](counter, rng)
    return counter
