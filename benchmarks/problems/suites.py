"""The problems of the one-objective benchmarks. Every optimum is away from the centre."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.fft import dct

import swa_jax as swa


class Case(NamedTuple):
    name: str
    make: Callable[[int], swa.Problem]  # An instance for each seed; they share a compilation.
    target: float
    budget: int


def paper(name: str, n: int, shift: bool = True) -> Case:
    make = lambda seed: swa.problems.get(name, n, shift=shift, seed=seed)  # noqa: E731
    return Case(f"{name}, n = {n}", make, 1e-8, 60_000)


def _shifted(
    fun: Callable[..., Array], n: int, half: float, rotate: bool, seed: int
) -> swa.Problem:
    rng = np.random.default_rng(seed)
    centre = rng.uniform(-0.8 * half, 0.8 * half, n)
    args = (centre, np.linalg.qr(rng.standard_normal((n, n)))[0]) if rotate else (centre,)
    return swa.Problem(fun, -half, half, args, shape=n)


def _dct_rastrigin(x: Array, centre: Array) -> Array:
    z = dct(x - centre, norm="ortho")
    return jnp.sum(z**2 + 3 * (1 - jnp.cos(2 * jnp.pi * z)))


def large_rastrigin(n: int) -> Case:
    make = functools.partial(_shifted, _dct_rastrigin, n, 5.12, False)
    return Case(f"DCT Rastrigin, n = {n}", make, 1e-6, 40_000)


def _ripples(name: str, y: Array) -> Array:
    waves, squares = jnp.cos(2 * jnp.pi * y), y**2
    if name == "Ackley":
        well = 20 * (1 - jnp.exp(-0.2 * jnp.sqrt(jnp.mean(squares) + 1e-300)))
        return well + jnp.e - jnp.exp(jnp.mean(waves))
    if name == "Griewank":
        periods = jnp.sqrt(jnp.arange(1, len(y) + 1))
        return jnp.sum(squares) / 10 + 1 - jnp.prod(jnp.cos(20 * y / periods))
    if name == "Rippled cone":
        return jnp.sum(jnp.sqrt(1 + squares) - 1 + 0.4 * (1 - waves))
    return jnp.sum(squares + {"Rastrigin": 3, "Deep Rastrigin": 10}[name] * (1 - waves))


@functools.cache
def _skewed(name: str) -> Callable[..., Array]:
    return lambda x, centre, matrix: _ripples(name, matrix @ (x - centre))


def skewed(name: str, n: int, stretch: float) -> Case:
    """A rippled funnel that is turned, and then stretched by up to this factor."""

    def make(seed: int) -> swa.Problem:
        centre, turn = _shifted(_sphere, n, 5.12, True, seed).args
        matrix = np.geomspace(1, stretch, n)[:, None] * turn
        return swa.Problem(_skewed(name), -5.12, 5.12, (centre, matrix), shape=n)

    return Case(f"{name}, n = {n}, {stretch} to 1", make, 1e-6, 20_000)


def _lennard_jones(x: Array) -> Array:
    squares = sum((x[:, None, k] - x[None, :, k]) ** 2 for k in range(3))
    itself = jnp.eye(len(x), dtype=bool)
    sixth = jnp.where(itself, 0, 1 / jnp.where(itself, 1, squares) ** 3)
    return 2 * jnp.sum(sixth**2 - sixth)


def cluster(atoms: int, half: float | None = None, budget: int | None = None) -> Case:
    """Each size has a usual box and budget."""
    energy, *usual = {
        13: (-44.326801, 1.5, 10_000),
        19: (-72.659782, 2.0, 3_000),
        26: (-108.315616, 2.0, 100_000),
        38: (-173.928427, 2.2, 600_000),
    }[atoms]
    half, budget = half or usual[0], budget or usual[1]
    problem = swa.Problem(_lennard_jones, -half, half, shape=(atoms, 3))
    return Case(f"Lennard-Jones, {atoms} atoms", lambda seed: problem, energy + 1e-4, budget)


# Each model maps a table of parameters, one row per term, to a curve on [0, 1].
_MODELS = {
    "exponentials": (lambda t, a, k: a * jnp.exp(-k * t), 3, [0, 0], [5, 40]),
    "peaks": (lambda t, a, c, w: a * jnp.exp(-(((t - c) / w) ** 2)), 5, [0, 0, 0.01], [3, 1, 0.1]),
    "sines": (lambda t, a, f, p: a * jnp.sin(f * t + p), 4, [0, 5, -4], [3, 150, 4]),
}


def curve_fit(name: str) -> Case:
    """Least squares on exact data from random parameters, so that the least misfit is 0."""
    term, count, low, high = _MODELS[name]

    def curve(x: Array) -> Array:
        return jax.vmap(lambda row: term(jnp.linspace(0, 1, 200), *row))(x).sum(axis=0)

    def misfit(x: Array, data: Array) -> Array:
        return jnp.mean((curve(x) - data) ** 2)

    def make(seed: int) -> swa.Problem:
        share = np.random.default_rng(seed).uniform(0.1, 0.9, (count, len(low)))
        truth = jnp.asarray(np.array(low) + share * np.subtract(high, low))
        return swa.Problem(misfit, low, high, (curve(truth),), shape=truth.shape)

    return Case(f"Sum of {count} {name}", make, 1e-10, 30_000)


def _growth(x: Array, times: Array, data: Array) -> Array:
    heights, rates = x
    return jnp.sum((heights @ jnp.exp(-rates[:, None] * times[None]) - data) ** 2)


def wild_fit(count: int, rate: float, end: float) -> Case:
    """Decays up to the time `end`, in a box whose rates may be negative: up to e^(2 rate end)."""

    def make(seed: int) -> swa.Problem:
        rng, times = np.random.default_rng(seed), np.linspace(0, end, 50)
        rates = np.geomspace(0.04, 0.6, count) * rate * rng.uniform(0.7, 1.3, count)
        data = rng.uniform(1, 5, count) @ np.exp(-rates[:, None] * times)
        high = np.array([[10.0], [rate]])
        return swa.Problem(_growth, -high, high, (times, data), shape=(2, count))

    return Case(f"{count} exponentials up to e^{rate * end:g}", make, 1e-8, 20_000)


def _rosenbrock(x: Array, centre: Array) -> Array:
    z = x - centre + 1
    return jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2)


def _ellipsoid(x: Array, centre: Array, rotation: Array) -> Array:
    return jnp.sum(jnp.logspace(0, 4, len(x)) * (rotation @ (x - centre)) ** 2)


def _log_cosh(x: Array, centre: Array, rotation: Array) -> Array:
    z = jnp.logspace(0, 1, len(x)) * (rotation @ (x - centre))
    return jnp.sum(jnp.logaddexp(z, -z) - jnp.log(2))


def _sphere(x: Array, centre: Array) -> Array:
    return jnp.sum((x - centre) ** 2)


def _trough(x: Array, centre: Array) -> Array:
    return jnp.sum(jnp.logspace(0, 6, len(x)) * (x - centre) ** 2)


def _cusps(x: Array, centre: Array) -> Array:
    return jnp.sum(jnp.abs(x - centre) ** 0.3)


def valley(name: str, n: int) -> Case:
    fun, rotate = {
        "Rosenbrock": (_rosenbrock, False),
        "Ellipsoid": (_ellipsoid, True),
        "Log-cosh": (_log_cosh, True),
        "Sphere": (_sphere, False),
        "Trough": (_trough, False),
        "Cusps": (_cusps, False),
    }[name]
    return Case(f"{name}, n = {n}", functools.partial(_shifted, fun, n, 5.0, rotate), 1e-8, 30_000)


BBOB_TARGETS = np.logspace(2, -8, 51)


@functools.cache
def _bbob(n: int) -> tuple[dict[str, Any], Callable[..., Array]]:
    import bbobax

    suite = {name: kind(num_dims=n) for name, kind in bbobax.BBOB_PROBLEMS.items()}
    branches = [
        lambda x, params, f=f: f.evaluate(params.key, x, params).fitness for f in suite.values()
    ]
    # One function with a switch, so that the whole suite compiles once.
    return suite, lambda x, index, params: jax.lax.switch(index, branches, x, params)


def bbob(n: int = 10) -> list[Case]:
    suite, fun = _bbob(n)

    def make(index: int, name: str, seed: int) -> swa.Problem:
        params = suite[name].sample(jax.random.key(seed))
        # Some arrays come weakly typed, which would be compiled apart.
        params = jax.tree.map(
            lambda leaf: np.asarray(leaf) if jax.typeof(leaf).weak_type else leaf, params
        )
        return swa.Problem(fun, -5.0, 5.0, (index, params), shape=n)

    return [
        Case(f"f{i + 1} {name}", functools.partial(make, i, name), 1e-8, 1_000 * n)
        for i, name in enumerate(suite)
    ]


def share_of_targets(values: np.ndarray) -> float:
    return float(np.mean(np.reshape(values, (-1, 1)) <= BBOB_TARGETS))


def summary(case: Case, values: np.ndarray, evals: np.ndarray) -> str:
    """The successes, and the median evaluations if more than half of the runs succeed."""
    solved = values <= case.target
    median = np.median(np.where(solved, evals, np.inf))
    return f"{solved.sum()}/{len(values)}" + (f", {median:,.0f}" if median < np.inf else "")


SKEWED = [
    skewed(*each)
    for each in [
        ("Rastrigin", 30, 30),
        ("Rastrigin", 100, 10),
        ("Deep Rastrigin", 30, 30),
        ("Griewank", 30, 30),
        ("Rippled cone", 30, 30),
        ("Ackley", 10, 30),
        ("Ackley", 30, 30),
    ]
]
WILD = [wild_fit(3, 5, 10), wild_fit(3, 10, 30), wild_fit(4, 3, 5)]
FITS = [curve_fit(name) for name in _MODELS]
VALLEYS = [
    valley(name, n)
    for name, n in [
        ("Sphere", 10),
        ("Rosenbrock", 10),
        ("Rosenbrock", 100),
        ("Ellipsoid", 10),
        ("Ellipsoid", 100),
        ("Log-cosh", 30),
        ("Log-cosh", 300),
    ]
]
