"""A cloud that drifts downhill on ranked values alone, and learns its own shape.

This is CMA-ES (Hansen and Ostermeier), with a diagonal covariance at large n. It carries the
search where gradients mislead or vanish.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._methods.adaptive.metric import Metric
from swa_jax._methods.points import reflect
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import comparable, contract, divide, length, peak, ranks
from swa_jax._numerics.factors import cholesky

MAX_FULL = 48  # Above this a full covariance takes too many evaluations to learn.
MARGIN = 0.22  # In whole steps. About one sample in fifty then rounds to a neighbor.


class Cloud(NamedTuple):
    centre: Array  # In the unit box.
    width: Array
    shape: Array  # A square root of the covariance: (n, n), or its diagonal.
    drift: Array  # The centre's recent path, which stretches the shape.
    pace: Array  # The same path with the shape divided out, which sets the width.


def gather(centre: Array, width: Any, metric: Metric | None = None) -> Cloud:
    n, dtype = len(centre), centre.dtype
    shape = jnp.eye(n, dtype=dtype) if n <= MAX_FULL else jnp.ones(n, dtype)
    if metric is not None:
        shape = metric.shape if n <= MAX_FULL else length(metric.shape)
    return Cloud(centre, jnp.asarray(width, dtype), shape, *jnp.zeros((2, n), dtype))


def _shaped(shape: Array, z: Array) -> Array:
    return contract("ij,kj->ki", shape, z) if shape.ndim == 2 else shape[None] * z


def draws(cloud: Cloud, seed: Array, count: int) -> Array:
    """About standard normal."""
    return noise.bell(noise.bits(seed, (count, len(cloud.centre))), cloud.centre.dtype)


def sample(cloud: Cloud, z: Array) -> Array:
    """The points of the unit box that these draws stand for."""
    return reflect(cloud.centre[None] + cloud.width * _shaped(cloud.shape, z))


def drift(cloud: Cloud, z: Array, fun: Array) -> Cloud:
    """Move toward the better half of a sample, grow along it and shrink along the worse half."""
    count, n = z.shape
    raw = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    good, bad = np.maximum(raw, 0), np.minimum(raw, 0)
    good, bad = good / good.sum(), bad / -bad.sum()
    mass = 1 / float(np.sum(good**2))
    # The usual learning rates. A diagonal has fewer entries, so it may learn faster.
    speed = 1 if cloud.shape.ndim == 2 else (n + 2) / 3
    pace_rate = (mass + 2) / (n + mass + 5)
    drift_rate = (4 + mass / n) / (n + 4 + 2 * mass / n)
    path_rate = speed * 2 / ((n + 1.3) ** 2 + mass)
    sample_rate = min(0.6, speed * 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass))
    damping = 1 + pace_rate + 2 * max(0, math.sqrt((mass - 1) / (n + 1)) - 1)

    rank = ranks(comparable(fun))
    pull, push = jnp.asarray(good, z.dtype)[rank], jnp.asarray(bad, z.dtype)[rank]
    y = _shaped(cloud.shape, z)
    move = contract("k,kn->n", pull, y)
    pace = (1 - pace_rate) * cloud.pace
    pace += math.sqrt(pace_rate * (2 - pace_rate) * mass) * contract("k,kn->n", pull, z)
    path = (1 - drift_rate) * cloud.drift + math.sqrt(drift_rate * (2 - drift_rate) * mass) * move

    keep = 1 - path_rate - sample_rate
    # Shrink only so much that the covariance all but surely stays positive definite.
    limit = min(1, 1.4 * keep / (sample_rate * (n if cloud.shape.ndim == 2 else 9)))
    weights = sample_rate * (pull + limit * push * n / jnp.sum(z * z, axis=1))
    keep += sample_rate * limit
    if cloud.shape.ndim == 2:
        rows = jnp.concatenate([y, path[None], cloud.shape.T])
        shares = jnp.concatenate(
            [weights, jnp.full(1, path_rate, z.dtype), jnp.full(n, keep, z.dtype)]
        )
        covariance = contract("ki,kj->ij", rows, shares[:, None] * rows)
        shape = cholesky(covariance)
    else:
        shape = jnp.sqrt(
            keep * cloud.shape**2 + path_rate * path**2 + contract("k,kn->n", weights, y**2)
        )
    growth = jnp.exp(jnp.minimum(pace_rate / damping * (jnp.sum(pace**2) / n - 1) / 2, 1))
    return Cloud(cloud.centre + cloud.width * move, cloud.width * growth, shape, path, pace)


def with_margin(cloud: Cloud, spacing: Array) -> Cloud:
    """Keep each whole variable wide enough to reach its neighbors, which lie `spacing` away."""
    spread = cloud.width * (length(cloud.shape) if cloud.shape.ndim == 2 else cloud.shape)
    factor = jnp.maximum(divide(MARGIN * spacing, spread), 1)
    return cloud._replace(
        shape=cloud.shape * (factor[:, None] if cloud.shape.ndim == 2 else factor)
    )


def extent(cloud: Cloud) -> Array:
    """About the largest standard deviation of any variable. NaN if the shape broke down."""
    return cloud.width * peak(cloud.shape.ravel())
