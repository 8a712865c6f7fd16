"""CMA-ES (Hansen and Ostermeier), with a diagonal covariance at large n."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._core.points import reflect
from swa_jax._core.task import Task
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import comparable, contract, divide, length, peak, ranks
from swa_jax._linalg.factors import cholesky
from swa_jax._models.metric import Metric

SIZE = 24  # Twice the usual population in 10 variables, to see past small ripples.
WIDTH = 0.2  # Of a new one, as a share of the box. Hansen advises 0.2 to 0.3.
MAX_FULL = 48  # Above this a full covariance takes too many evaluations to learn.
MARGIN = 0.22  # In integer steps. About one sample in fifty then rounds to a neighbor.


class Gaussian(NamedTuple):
    """The distribution from which a generation is drawn."""

    centre: Array  # In the unit box.
    width: Array
    shape: Array  # A square root of the covariance: (n, n), or its diagonal.
    path: Array  # The evolution path of the centre, which stretches the shape.
    conjugate: Array  # The same path with the shape divided out, which sets the width.


def begin(centre: Array, width: Any, metric: Metric | None = None) -> Gaussian:
    n, dtype = len(centre), centre.dtype
    shape = jnp.eye(n, dtype=dtype) if n <= MAX_FULL else jnp.ones(n, dtype)
    if metric is not None:
        shape = metric.shape if n <= MAX_FULL else length(metric.shape)
    return Gaussian(centre, jnp.asarray(width, dtype), shape, *jnp.zeros((2, n), dtype))


def _shaped(shape: Array, z: Array) -> Array:
    return contract("ij,kj->ki", shape, z) if shape.ndim == 2 else shape[None] * z


def draws(normal: Gaussian, seed: Array, count: int) -> Array:
    """Return so many vectors that are about standard normal."""
    return random_bits.bell(
        random_bits.bits(seed, (count, len(normal.centre))), normal.centre.dtype
    )


def sample(normal: Gaussian, z: Array) -> Array:
    """Return the points of the unit box that these draws stand for."""
    return reflect(normal.centre[None] + normal.width * _shaped(normal.shape, z))


def update(normal: Gaussian, z: Array, fun: Array) -> Gaussian:
    """Move toward the better half of a sample, grow along it and shrink along the worse half."""
    count, n = z.shape
    raw = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    good, bad = np.maximum(raw, 0), np.minimum(raw, 0)
    good, bad = good / good.sum(), bad / -bad.sum()
    mass = 1 / float(np.sum(good**2))
    # The usual learning rates. A diagonal has fewer entries, so it may learn faster.
    speed = 1 if normal.shape.ndim == 2 else (n + 2) / 3
    conjugate_rate = (mass + 2) / (n + mass + 5)
    path_rate = (4 + mass / n) / (n + 4 + 2 * mass / n)
    rank_one_rate = speed * 2 / ((n + 1.3) ** 2 + mass)
    rank_mu_rate = min(0.6, speed * 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass))
    damping = 1 + conjugate_rate + 2 * max(0, math.sqrt((mass - 1) / (n + 1)) - 1)

    rank = ranks(comparable(fun))
    pull, push = jnp.asarray(good, z.dtype)[rank], jnp.asarray(bad, z.dtype)[rank]
    y = _shaped(normal.shape, z)
    move = contract("k,kn->n", pull, y)
    conjugate = (1 - conjugate_rate) * normal.conjugate
    conjugate += math.sqrt(conjugate_rate * (2 - conjugate_rate) * mass) * contract(
        "k,kn->n", pull, z
    )
    path = (1 - path_rate) * normal.path + math.sqrt(path_rate * (2 - path_rate) * mass) * move

    keep = 1 - rank_one_rate - rank_mu_rate
    # Shrink only so much that the covariance all but surely stays positive definite.
    limit = min(1, 1.4 * keep / (rank_mu_rate * (n if normal.shape.ndim == 2 else 9)))
    weights = rank_mu_rate * (pull + limit * push * n / jnp.sum(z * z, axis=1))
    keep += rank_mu_rate * limit
    if normal.shape.ndim == 2:
        rows = jnp.concatenate([y, path[None], normal.shape.T])
        shares = jnp.concatenate(
            [weights, jnp.full(1, rank_one_rate, z.dtype), jnp.full(n, keep, z.dtype)]
        )
        covariance = contract("ki,kj->ij", rows, shares[:, None] * rows)
        shape = cholesky(covariance)
    else:
        shape = jnp.sqrt(
            keep * normal.shape**2 + rank_one_rate * path**2 + contract("k,kn->n", weights, y**2)
        )
    growth = jnp.exp(jnp.minimum(conjugate_rate / damping * (jnp.sum(conjugate**2) / n - 1) / 2, 1))
    return Gaussian(
        normal.centre + normal.width * move, normal.width * growth, shape, path, conjugate
    )


def with_margin(normal: Gaussian, task: Task) -> Gaussian:
    """Keep each integer variable wide enough to reach its neighbors."""
    if task.integers is None:
        return normal
    spacing = jnp.where(task.integers, task.box.per_width, 0)
    spread = normal.width * (length(normal.shape) if normal.shape.ndim == 2 else normal.shape)
    factor = jnp.maximum(divide(MARGIN * spacing, spread), 1)
    return normal._replace(
        shape=normal.shape * (factor[:, None] if normal.shape.ndim == 2 else factor)
    )


def extent(normal: Gaussian) -> Array:
    """Return about the largest standard deviation, or NaN if the shape broke down."""
    return normal.width * peak(normal.shape.ravel())
