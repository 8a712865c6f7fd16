"""A bowl fitted to samples: the landscape without its ripples.

The fit is brought up to date with each sample, so it needs no factorisation. Points are given in
the unit box, measured from its centre.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._numerics.arrays import (
    choose,
    count,
    divide,
    finite_or_zero,
    peak,
    rows,
    small_product,
)

# Values locate the bottom from far fewer samples than gradients do, but need more samples than
# variables, and n^2 work for each.
MAX_BY_VALUES = 64
PRIOR_VARIANCE = 1e3  # Large enough to bias nothing, and small enough for float32 to subtract from.
AT_ONCE = 8  # The most values that a tick adds, since they go in one after another.
# The share of the values' variance that is left unexplained by a clear bowl, and by none.
CLEAR_BOWL, NO_BOWL = 0.2, 0.6
SIGNIFICANT = 4.0  # Standard errors by which the gradients must show an upward curve.


class ByValues(NamedTuple):
    """Recursive least squares of the values on 1, z and |z|^2."""

    samples: Array
    level: Array  # Values are measured from the first, to keep their digits.
    inverse: Array  # Of the Gram matrix of those n + 2 terms.
    weights: Array
    misfit: Array  # The length of the residuals,
    mean: Array
    spread: Array  # and of the values' deviations from their mean.

    @staticmethod
    def empty(x: Array) -> "ByValues":
        zero, size = jnp.zeros((), x.dtype), len(x) + 2
        inverse = PRIOR_VARIANCE * jnp.eye(size, dtype=x.dtype)
        return ByValues(zero, zero, inverse, jnp.zeros(size, x.dtype), zero, zero, zero)

    @property
    def needed(self) -> int:
        """The samples before the fit can be judged."""
        return 2 * len(self.weights) + 2

    def at_once(self, count: int) -> int:
        """Return how many rows of a batch it reads. Each takes its own kernels."""
        return min(count, AT_ONCE)

    def with_samples(self, z: Array, fun: Array, slope: Array, now: Array) -> "ByValues":
        """Return the fit with those rows of a batch that are marked `now`."""
        if len(z) == 1:
            return self._with_sample(z[0], fun[0], now[0])
        batch = rows((z, fun, now), slice(AT_ONCE))
        return jax.lax.scan(lambda fit, one: (fit._with_sample(*one), None), self, batch)[0]

    def _with_sample(self, z: Array, fun: Array, now: Array) -> "ByValues":
        now &= jnp.isfinite(fun)
        level = jnp.where(now & (self.samples == 0), fun, self.level)
        fun, samples = jnp.where(now, fun - level, 0), self.samples + now
        square = jnp.sum(z * z) - len(z) / 12
        terms = jnp.where(now, jnp.concatenate([jnp.ones(1, z.dtype), z, square[None]]), 0)
        pull = small_product(self.inverse, terms)
        shrink = jax.lax.rsqrt(1 + jnp.sum(pull * terms))
        pull, error = shrink * pull, shrink * (fun - jnp.sum(self.weights * terms))
        deviation = jnp.where(now, fun - self.mean, 0)
        share = 1 / jnp.maximum(samples, 1)
        return ByValues(
            samples,
            level,
            self.inverse - pull[:, None] * pull[None],
            self.weights + error * pull,
            _hypot(self.misfit, error),
            self.mean + share * deviation,
            _hypot(self.spread, jnp.sqrt(1 - share) * deviation),
        )

    def bottom(self) -> tuple[Array, Array]:
        """Return the lowest point, and from 0 to 1 how clearly the samples show a bowl."""
        bend, spare = self.weights[-1], self.samples - len(self.weights)
        unexplained = (self.misfit / self.spread) ** 2 * self.samples / spare
        trust = jnp.minimum((NO_BOWL - unexplained) / (NO_BOWL - CLEAR_BOWL), 1)
        return self.weights[1:-1] / (-2 * bend), jnp.where((bend > 0) & (trust > 0), trust, 0)


class ByGradients(NamedTuple):
    """Weighted least squares of each slope on its own variable, through running sums.

    The weights fall to 0 at the walls, since a sharp edge would let the ripples through.
    """

    samples: Array
    unit: Array  # Slopes are divided by this, so that their squares stay in range.
    sums: Array  # Of the weights, and of their products with z, g, z^2, z g and g^2: (6, n).

    @staticmethod
    def empty(x: Array) -> "ByGradients":
        zero = jnp.zeros((), x.dtype)
        return ByGradients(zero, zero, jnp.zeros((6, len(x)), x.dtype))

    @property
    def needed(self) -> int:
        """The samples before the fit can be judged."""
        return 16

    def at_once(self, count: int) -> int:
        """Return how many rows of a batch it reads."""
        return count

    def with_samples(self, z: Array, fun: Array, slope: Array, now: Array) -> "ByGradients":
        """Return the fit with those rows of a batch that are marked `now`."""
        now &= jnp.isfinite(fun)
        weight, slope = choose(now, (1 - 4 * z * z, slope), (0, 0))
        unit = jnp.where(self.unit == 0, peak(slope.ravel()), self.unit)
        g = slope * divide(1, unit)
        sums = jnp.stack(
            [jnp.sum(weight * term, axis=0) for term in (1, z, g, z * z, z * g, g * g)]
        )
        return ByGradients(self.samples + count(now), unit, self.sums + sums)

    def bottom(self) -> tuple[Array, Array]:
        """Return the lowest point, and from 0 to 1 how clearly the samples show a bowl."""
        fit = fit_slopes((self.sums * divide(1, self.sums[:1]))[1:], self.samples)
        return fit.bottom, fit.curves_up.astype(self.sums.dtype)


class SlopeFit(NamedTuple):
    bottom: Array
    variance: Array  # Of the bottom, in the mean over the variables.
    spread: Array  # The same mean of the variance of the samples.
    curves_up: Array  # Beyond chance.


def fit_slopes(means: Array, samples: Array) -> SlopeFit:
    """Regress each slope g on its own variable z, from the means of z, g, z^2, z g and g^2."""
    z, g, zz, zg, gg = means
    spread, joint = zz - z * z, zg - z * g
    own, common = divide(joint, spread), divide(joint.sum(), spread.sum())
    scatter = jnp.maximum(gg - g * g - own * joint, 0) / jnp.maximum(samples - 2, 1)
    # Each axis keeps as much of its own curvature as stands out from the noise (James-Stein).
    trust = jnp.maximum(1 - 1.3 * divide(scatter.sum(), jnp.sum((own - common) ** 2 * spread)), 0)
    bend = jnp.maximum(common + trust * (own - common), 1e-4 * common)
    curves_up = joint.sum() > SIGNIFICANT * jnp.sqrt(jnp.sum(scatter * spread))
    return SlopeFit(z - divide(g, bend), divide(scatter, bend**2).mean(), spread.mean(), curves_up)


Bowl = ByValues | ByGradients


def empty(x: Array) -> Bowl:
    """Return the fit that suits points like x, before any sample."""
    return (ByValues if len(x) <= MAX_BY_VALUES else ByGradients).empty(x)


def _hypot(a: Array, b: Array) -> Array:
    """Return sqrt(a^2 + b^2) for a >= 0, in fewer operations than `jnp.hypot` takes."""
    size = a + jnp.abs(b)
    return size * jnp.sqrt(1 - 2 * finite_or_zero(a / size * (jnp.abs(b) / size)))
