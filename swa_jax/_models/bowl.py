"""A bowl fitted to samples: the landscape without its ripples.

It keeps only running sums. Points are given in the unit box, measured from its centre.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._linalg.arrays import choose, contract, count, divide, finite_or_zero, peak
from swa_jax._linalg.factors import gauss_jordan

# Values locate the bottom from far fewer samples than gradients do, but need more samples than
# variables, and n^2 work for each.
MAX_BY_VALUES = 64
RIDGE = 1e-3  # It biases nothing, but makes up for a fixed variable or for too few samples.
# The share of the values' variance that is left unexplained by a clear bowl, and by none.
CLEAR_BOWL, NO_BOWL = 0.2, 0.6
SIGNIFICANT = 4.0  # Standard errors by which the gradients must show an upward curve.


class ByValues(NamedTuple):
    """Least squares of the values on 1, z and |z|^2, through the normal equations."""

    level: Array  # Values are measured from here, to keep their digits,
    unit: Array  # and in this unit, so that their squares stay in range.
    gram: Array  # Of the columns 1, z, |z|^2 and the value.

    @staticmethod
    def empty(x: Array) -> "ByValues":
        zero = jnp.zeros((), x.dtype)
        return ByValues(zero, zero, jnp.zeros((len(x) + 3, len(x) + 3), x.dtype))

    @property
    def samples(self) -> Array:
        return self.gram[0, 0]

    @property
    def needed(self) -> int:
        """The samples before the fit can be judged."""
        return 2 * len(self.gram)

    def with_samples(self, z: Array, fun: Array, slope: Array | None, now: Array) -> "ByValues":
        """Return the fit with those rows of a batch that are marked `now`."""
        now &= jnp.isfinite(fun)
        lowest = finite_or_zero(jnp.min(jnp.where(now, fun, jnp.inf)))
        level = jnp.where(self.samples == 0, lowest, self.level)
        fun = jnp.where(now, fun - level, 0)
        unit = jnp.maximum(self.unit, peak(fun))
        square = jnp.sum(z * z, axis=1) - z.shape[1] / 12
        columns = jnp.vstack([jnp.ones_like(fun), z.T, square, divide(fun, unit)])
        columns = jnp.where(now[None], columns, 0)
        is_value = jnp.arange(len(columns)) == len(columns) - 1
        change = jnp.where(is_value, divide(self.unit, unit), 1)
        gram = change[:, None] * self.gram * change[None] + contract("ik,jk->ij", columns, columns)
        return ByValues(level, unit, gram)

    def bottom(self) -> tuple[Array, Array]:
        """Return the lowest point, and from 0 to 1 how clearly the samples show a bowl."""
        gram, terms = self.gram, len(self.gram) - 1
        ridge = RIDGE + 30 * jnp.finfo(gram.dtype).eps * self.samples
        own = jnp.eye(terms + 1, dtype=bool) & (jnp.arange(terms + 1) < terms)[None]
        # Once the terms are eliminated, the last column holds their weights and then the misfit.
        last = gauss_jordan(jnp.where(own, gram + ridge, gram), terms)[:, -1]
        bend, misfit = last[-2], last[-1]
        spread = gram[-1, -1] - gram[0, -1] ** 2 / self.samples
        unexplained = misfit / spread * self.samples / (self.samples - terms)
        trust = jnp.minimum((NO_BOWL - unexplained) / (NO_BOWL - CLEAR_BOWL), 1)
        return last[1:-2] / (-2 * bend), jnp.where((bend > 0) & (trust > 0), trust, 0)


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

    def with_samples(self, z: Array, fun: Array, slope: Array | None, now: Array) -> "ByGradients":
        """Return the fit with those rows of a batch that are marked `now`."""
        assert slope is not None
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
        return fit.bottom, (fit.significance > SIGNIFICANT).astype(self.sums.dtype)


class SlopeFit(NamedTuple):
    bottom: Array
    variance: Array  # Of the bottom, in the mean over the variables.
    spread: Array  # The same mean of the variance of the samples.
    significance: Array  # The standard errors by which the slopes show an upward curve.


def fit_slopes(means: Array, samples: Array) -> SlopeFit:
    """Regress each slope g on its own variable z, from the means of z, g, z^2, z g and g^2."""
    z, g, zz, zg, gg = means
    spread, joint = zz - z * z, zg - z * g
    own, common = divide(joint, spread), divide(joint.sum(), spread.sum())
    scatter = jnp.maximum(gg - g * g - own * joint, 0) / jnp.maximum(samples - 2, 1)
    # Each axis keeps as much of its own curvature as stands out from the noise (James-Stein).
    trust = jnp.maximum(1 - 1.3 * divide(scatter.sum(), jnp.sum((own - common) ** 2 * spread)), 0)
    bend = jnp.maximum(common + trust * (own - common), 1e-4 * common)
    significance = joint.sum() / jnp.sqrt(jnp.sum(scatter * spread))
    return SlopeFit(
        z - divide(g, bend), divide(scatter, bend**2).mean(), spread.mean(), significance
    )


Bowl = ByValues | ByGradients


def needs_gradients(n: int) -> bool:
    return n > MAX_BY_VALUES


def empty(x: Array) -> Bowl:
    """Return the fit that suits points like x, before any sample."""
    return (ByGradients if needs_gradients(len(x)) else ByValues).empty(x)
