"""Kinetic models with about ten rate constants, each known only to lie within ten decades.

The variables are the constants' logarithms, for us and for the peers, and the objective is a plain
chi-square. A fit is solved if it is no worse than the true constants.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import swa_jax as swa
from benchmarks.problems.suites import Case

# From the concentrations and the constants, to each species' production and its rate of decay.
Rates = Callable[[Array, Array], tuple[list[Array], list[Array]]]
STEPS, NOISE = np.diff(np.geomspace(0.02, 50, 25), prepend=0), 0.03


def _cascade(y: Array, k: Array) -> tuple[list[Array], list[Array]]:
    """Three kinases activate each other in turn, and the last inhibits the first."""
    on = [k[0] / (1 + y[2] / k[9]), k[1] * y[0], k[2] * y[1]]
    return on, [on[i] + k[3 + i] / (k[6 + i] + y[i]) for i in range(3)]


def _receptor(y: Array, k: Array) -> tuple[list[Array], list[Array]]:
    """A ligand binds a receptor, and the pair is taken into the cell and recycled."""
    ligand, free, bound, inside = y
    made = [k[1] * bound + k[4] * inside, k[2] + k[1] * bound + k[5] * inside]
    made += [k[0] * ligand * free, k[3] * bound]
    return made, [k[0] * free + k[7], k[0] * ligand + k[8], k[1] + k[3], k[4] + k[5] + k[6]]


def _circuit(y: Array, k: Array) -> tuple[list[Array], list[Array]]:
    """A gene activates a second and a third, and the second represses the third."""
    up, down = (y[0] / k[6]) ** 2, (y[1] / k[7]) ** 2
    made = [k[0] + k[9] * y[2], k[1] * up / (1 + up), k[2] * y[0] / (k[8] + y[0]) / (1 + down)]
    return made, [k[3], k[4], k[5] + k[10] * y[1]]


@functools.cache
def _model(rates: Rates, start: tuple[float, ...]) -> tuple[Callable[..., Array], ...]:
    def curves(x: Array) -> Array:
        def step(y: Array, h: Array) -> tuple[Array, Array]:
            """Patankar's rule keeps every concentration positive, however stiff the system is."""
            made, decay = map(jnp.stack, rates(y, 10**x))
            return ((y + h * made) / (1 + h * decay),) * 2

        return jax.lax.scan(step, jnp.array(start, x.dtype), STEPS.astype(x.dtype))[1]

    return jax.jit(curves), lambda x, data, errors: jnp.sum(((curves(x) - data) / errors) ** 2)


def case(name: str, rates: Rates, start: tuple[float, ...], n: int) -> Case:
    curves, misfit = _model(rates, start)

    def make(seed: int) -> swa.Problem:
        rng = np.random.default_rng(seed)
        exact = np.asarray(curves(rng.uniform(-1.2, 0.8, n)))
        errors, draws = NOISE * exact.max(axis=0)[None], rng.standard_normal(exact.shape)
        # The true constants then have a misfit of exactly 1.
        args, middle = (
            (exact + errors * draws, errors * np.linalg.norm(draws)),
            rng.uniform(-2, 2, n),
        )
        return swa.Problem(misfit, middle - 5, middle + 5, args)

    return Case(f"{name}, n = {n}", make, 1.0, 5_000)


CASES = [
    case("Kinase cascade", _cascade, (0, 0, 0), 10),
    case("Receptor", _receptor, (2, 1, 0, 0), 9),
    case("Gene circuit", _circuit, (0, 0, 0), 11),
]
