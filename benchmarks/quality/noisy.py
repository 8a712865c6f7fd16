"""Noisy objectives: `python -m benchmarks.quality.noisy PART`, where PART is regret or coverage.

The regret is the true mean at the answer, less its minimum. Every solver has 20,000 samples.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import cma
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.optimize import minimize

import swa_jax as swa
from benchmarks.common import header, row, table

BUDGET = 20_000


class Case(NamedTuple):
    name: str
    sample: Callable[[Array, Array, Array], Array]  # Of x, a key, and the instance's centre.
    mean: Callable[[Array, Array], Array]  # Its least is next to the centre.
    n: int

    def instance(self, seed: int) -> tuple[swa.Problem, Callable[[Any], float]]:
        """A problem in the box ±5, and its regret."""
        centre = np.random.default_rng(seed).uniform(-3.5, 3.5, self.n)
        mean, options = _sloped(self.mean), {"jac": True, "method": "L-BFGS-B", "tol": 1e-14}
        least = minimize(mean, centre, (centre,), **options).fun
        problem = swa.Problem(self.sample, -5.0, 5.0, (centre,), shape=self.n, noisy=True)
        return problem, lambda x: float(mean(np.asarray(x), centre)[0] - least)


@functools.cache
def _sloped(fun: Callable[..., Array]) -> Callable[..., Any]:
    return jax.jit(jax.value_and_grad(fun))


def rastrigin(x: Array, centre: Array, jitter: float = 0) -> Array:
    """Its mean, if x is jittered by so much."""
    z, damping = x - centre, np.exp(-2 * (np.pi * jitter) ** 2)
    return jnp.sum(z**2 + jitter**2 + 10 * (1 - damping * jnp.cos(2 * jnp.pi * z)))


def rosenbrock(x: Array, centre: Array) -> Array:
    z = x - centre + 1
    return jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2)


def bowl(x: Array, centre: Array) -> Array:
    return jnp.sum(jnp.linspace(1, 3, len(x)) * jnp.cumsum(x - centre) ** 2)


def misfit(x: Array, centre: Array, rows: Any = slice(None)) -> Array:
    """Of two sines to 1,000 noisy points."""
    times = jnp.linspace(0, 1, 1_000)[rows]
    scatter = jnp.asarray(np.random.default_rng(0).normal(0, 0.3, 1_000))[rows]

    def curve(x: Array) -> Array:
        terms = x.reshape(2, 3)
        return sum((1.5 + a / 5) * jnp.sin((45 + 8 * f) * times + p) for a, f, p in terms)

    return jnp.mean((curve(x) - curve(centre) - scatter) ** 2)


def _normal(key: Array, like: Array) -> Array:
    return jax.random.normal(key, like.shape, like.dtype)


def _anew(key: Array, x: Array) -> Array:
    """A key that the least change of x makes another."""
    words = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), jnp.uint32)
    return jax.random.fold_in(key, words.sum(dtype=jnp.uint32))


def _chaos(key: Array, x: Array) -> Array:
    """Noise of variance 1 with a useless gradient, as in a long simulation."""
    phase = jax.random.uniform(key, dtype=x.dtype, maxval=2 * jnp.pi)
    return 2**0.5 * jnp.sin(1e6 * _normal(key, x) @ x + phase)


def _wells(x: Array, centre: Array, luck: Any = 0) -> Array:
    """The deepest of five is deeper by 0.2, and the depths vary by 1."""
    places = jnp.stack([jnp.roll(centre, i) * (-1) ** i for i in range(5)])
    depths = jnp.array([3.2, 3, 3, 3, 3]) + luck
    squares = jnp.sum((x - places) ** 2, axis=1)
    return -jax.nn.softmax(-10 * squares) @ (depths / (1 + squares))


# fmt: off
CASES = [
    Case("Rastrigin, jittered", lambda x, key, c: rastrigin(x + 0.1 * _normal(key, x), c),
         functools.partial(rastrigin, jitter=0.1), 10),
    Case("Rosenbrock, tilted", lambda x, key, c: rosenbrock(x, c) + _normal(key, x) @ x,
         rosenbrock, 10),
    Case("Minibatches of 8", lambda x, key, c: misfit(x, c, jax.random.randint(key, 8, 0, 1_000)),
         misfit, 6),
    Case("Bowl, chaotic", lambda x, key, c: bowl(x, c) + _chaos(key, x), bowl, 10),
    Case("Bowl, unrepeated", lambda x, key, c: bowl(x, c) + _normal(_anew(key, x), x[0]), bowl, 10),
    Case("Rastrigin, unrepeated",
         lambda x, key, c: rastrigin(x, c) + _normal(_anew(key, x), x[0]), rastrigin, 10),
    Case("Wells of random depth",
         lambda x, key, c: _wells(x, c, jax.random.normal(key, (5,))), _wells, 3),
]
# fmt: on


@functools.cache
def _samples(fun: Callable[..., Array]) -> Callable[..., Array]:
    def samples(x: Array, key: Array, centre: Array) -> Array:
        return jax.vmap(fun, (0, 0, None))(x, jax.random.split(key, len(x)), centre)

    return jax.jit(samples)


def evolution(problem: swa.Problem, seed: int) -> np.ndarray:
    """CMA-ES with a fresh key for each point. Its answer is its mean."""
    start = np.random.default_rng([seed, 1]).uniform(problem.lower, problem.upper)
    options = {"bounds": [-5, 5], "seed": seed + 1, "verbose": -9, "popsize": 100}
    strategy = cma.CMAEvolutionStrategy(start, 2.5, options)
    for key in jax.random.split(jax.random.key(seed), BUDGET // 100):
        x = strategy.ask()
        strategy.tell(
            x, np.asarray(_samples(problem.fun)(np.array(x), key, *problem.args)).tolist()
        )
    return strategy.result.xfavorite


@jax.jit
def adam(problem: swa.Problem, seed: int, runs: int = 20, judged: int = 100) -> Array:
    """From uniform points with a decaying rate. The answer is the best end on fresh keys."""
    steps, (first, second) = BUDGET // runs - judged, jax.random.split(jax.random.key(seed))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps))

    def step(loop: Any, key: Array) -> tuple[Any, None]:
        change, state = optimizer.update(
            jax.grad(problem.fun)(loop[0], key, *problem.args), loop[1]
        )
        return (jnp.clip(loop[0] + change, -5, 5), state), None

    def run(key: Array) -> tuple[Array, Array]:
        x = jax.random.uniform(key, problem.lower.shape, minval=-5, maxval=5)
        x = jax.lax.scan(step, (x, optimizer.init(x)), jax.random.split(key, steps))[0][0]
        return x, _samples(problem.fun)(jnp.tile(x, (judged, 1)), second, *problem.args).mean()

    x, means = jax.vmap(run)(jax.random.split(first, runs))
    return x[jnp.argmin(means)]


def regret(cases: list[Case], given: Any) -> None:
    """A cell has the median and the worst."""
    table("Problem", "n", "swa-jax", "CMA-ES", "Adam")
    for case in cases:
        columns = [], [], []
        for seed in range(given.seeds):
            problem, loss = case.instance(seed)
            answers = [swa.run(jax.random.key(seed), problem, max_evals=BUDGET, fused=False).x]
            answers += [
                peer(problem, seed) for peer in (evolution, adam) if seed < given.peer_seeds
            ]
            for column, x in zip(columns, answers, strict=False):
                column.append(loss(x))
        row(case.name, case.n, *(f"{np.median(c):.2g}, {max(c):.2g}" for c in columns if c))


def coverage(cases: list[Case], given: Any) -> None:
    """How often the true mean at x is within two errors of `fun`, in 200 runs of 2,000 samples."""
    table("Problem", "Within two errors")
    for case in cases:
        problem, hits = case.instance(0)[0], 0
        for key in map(jax.random.key, range(200)):
            own = swa.run(key, problem, max_evals=2_000, fused=False)
            hits += abs(own.fun - _sloped(case.mean)(own.x, *problem.args)[0]) <= 2 * own.fun_error
        row(case.name, f"{hits / 200:.1%}")


def main() -> None:
    parts = {"regret": regret, "coverage": coverage}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--peer-seeds", type=int, default=20)
    parser.add_argument("--only", nargs="+", default=[""], help="the beginnings of problems' names")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    header("cma", "optax")
    parts[given.part]([case for case in CASES if case.name.startswith(tuple(given.only))], given)


if __name__ == "__main__":
    main()
