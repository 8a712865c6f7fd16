"""The metric: coordinates u in which the funnel is round, learned from the gradients of samples.

In a bowl with the Hessian H, samples with the covariance S have gradients with the covariance
C = H S H. Ripples add to C, but they are steep where the bowl is, so they point to the same metric.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._linalg.arrays import choose, contract, divide, length
from swa_jax._linalg.factors import cholesky, eigen
from swa_jax._xla.control import when

# The mean square of the correlations must be this many times what chance gives, and this much more.
# Less is not worth the samples that a change discards, and more misses a stretch in many variables.
CHANCE, LEAST = 1.5, 5e-4
WIDTH = 0.5  # A variable's spread, as a share of that in the plain metric. Walls cut wider samples.
DEAR = 2**17  # A product of more multiplications is worth a branch that skips the identity.


class Metric(NamedTuple):
    """A step of u is the step `shape @ u` in the unit box. Both matrices are symmetric."""

    shape: Array
    inverse: Array
    changes: Array  # While there are none, it is the identity.

    def outward(self, u: Array) -> Array:
        """Return rows of steps of u as steps in the unit box. It takes gradients the other way."""
        return self._times(u, self.shape)

    def inward(self, z: Array) -> Array:
        return self._times(z, self.inverse)

    def _times(self, rows: Array, matrix: Array) -> Array:
        def product(rows: Array) -> Array:
            return contract("kj,ji->ki", rows, matrix)

        dear = rows.size * len(matrix) > DEAR
        return when(self.changes > 0, product, rows) if dear else product(rows)


def plain(n: int, dtype: Any) -> Metric:
    return Metric(jnp.eye(n, dtype=dtype), jnp.eye(n, dtype=dtype), jnp.zeros((), jnp.int32))


def misleads(expected: Array, seen: Array, count: Array) -> Array:
    """Return whether the covariance of so many gradients shows a turned, stretched funnel.

    One that is only stretched along the axes needs no metric.
    """
    n = len(seen)
    excess = jnp.sum((_correlations(seen) - _correlations(expected)) ** 2) / (n * (n - 1))
    return excess > (CHANCE + 8 / n) / count + LEAST


def learn(metric: Metric, expected: Array, seen: Array) -> Metric:
    """Return the metric of the H for which H expected H = seen."""
    n, eps = len(seen), jnp.finfo(seen.dtype).eps
    root = cholesky(expected + 100 * eps * jnp.eye(n, dtype=seen.dtype))
    steepness, axes = eigen(contract("ji,jk,kl->il", root, seen, root))
    steepness = jnp.maximum(steepness, 10 * eps * steepness[-1])
    shape = contract("ij,jk,kl->il", metric.shape, root, axes) * steepness[None] ** -0.25
    squares, axes = eigen(contract("ik,jk->ij", shape, shape))
    # A direction without slope must not squeeze the others into a single ripple.
    squares = jnp.minimum(squares, 4 * n * jnp.sqrt(squares[n // 2] * squares[(n - 1) // 2]))
    scales = jnp.sqrt(jnp.maximum(squares, 10 * eps * squares[-1]))
    scales *= WIDTH / jnp.exp(jnp.log(length(axes * scales[None])).mean())
    shape, inverse = (contract("ik,k,jk->ij", axes, s, axes) for s in (scales, 1 / scales))
    shape, inverse = choose(jnp.isfinite(inverse).all(), (shape, inverse), metric[:2])
    return Metric(shape, inverse, metric.changes + 1)


def _correlations(covariance: Array) -> Array:
    weights = divide(1, jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0)))
    off = ~jnp.eye(len(weights), dtype=bool)
    return jnp.where(off, weights[:, None] * covariance * weights[None], 0)
