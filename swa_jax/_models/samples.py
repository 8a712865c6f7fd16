"""A bowl fitted to batches of samples, whose gradients and values show the smoothed landscape.

It is fitted through running sums. The work per sample is linear in n, except for the values and the
metric, which are used only at moderate n.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._core.points import Box, Point
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import (
    along,
    choose,
    contract,
    count,
    divide,
    finite_or_zero,
    length,
    peak,
)
from swa_jax._linalg.factors import cholesky, solve_lower
from swa_jax._models.bowl import NO_BOWL, SIGNIFICANT, fit_slopes
from swa_jax._models.metric import Metric

# One value tells less and less about n slopes. Beyond this n, gradients tell more.
MAX_FULL = 256
OUTLIER = 3.0  # For the metric, no gradient counts as more than this many times the usual one.
EVEN = 0.9  # Ripples keep this share of their squared gradients under that limit, and atoms little.
# The values' variance, as a share of what their gradients would give on a plane. A smooth function
# has a tenth or more. This little means some five ripples across the samples.
RIPPLED = 2e-2


class Samples(NamedTuple):
    centre: Array  # In the unit box.
    reach: Array  # They are drawn within this distance of the centre in each variable.
    origin: Array  # z is measured from here, in the metric.
    unit: Array  # Values and gradients are divided by this; 0 until the first are in.
    level: Array  # Values are measured from here.
    total: Array
    sums: Array  # Of z, g, z^2, z g and g^2: (5, n).
    gram: Array | None  # Of the columns 1, z, |z|^2 and f.
    steepness: Array | None  # That of the columns 1 and g.
    shows_bowl: Array  # Or they are yet to be fitted.

    def anew(self, now: Array, centre: Array, reach: Any) -> "Samples":
        """If `now`, begin again. The matrices are emptied by the next `add`, which costs less."""
        new = begin(centre, reach)._replace(gram=self.gram, steepness=self.steepness)
        return choose(now, new, self)


def learns_metric(n: int) -> bool:
    return 1 < n <= MAX_FULL


def begin(centre: Array, reach: Any) -> Samples:
    n, dtype = len(centre), centre.dtype
    zero = jnp.zeros((), dtype)
    gram = jnp.zeros((n + 3, n + 3), dtype) if n <= MAX_FULL else None
    steepness = gram[2:, 2:] if gram is not None and learns_metric(n) else None
    sums = jnp.zeros((5, n), dtype)
    return Samples(centre, zero + reach, centre, zero, zero, zero, sums, gram, steepness, zero == 0)


def drawn(samples: Samples, metric: Metric | None, words: Array, box: Box) -> Array:
    """Return a batch. Its density falls to 0 at the edges, or ripples would show through."""
    low, high = (
        jnp.maximum(samples.centre - samples.reach, 0),
        jnp.minimum(samples.centre + samples.reach, 1),
    )
    u = random_bits.arch(words, low.dtype)
    plain = low[None] + u * (high - low)[None]
    if metric is not None:  # To fit turned samples between the walls would skew them again.
        turned = samples.centre[None] + metric.outward(samples.reach * (2 * u - 1))
        plain = jnp.where(metric.changes > 0, turned, plain)
    return box.from_unit(plain)


def add(samples: Samples, metric: Metric | None, points: Point, box: Box) -> Samples:
    slope = points.grad * along(box.width, points.x)
    z = (points.x - box.from_unit(samples.origin)[None]) * box.per_width[None]
    if metric is not None:
        z, slope = metric.inward(z), metric.outward(slope)
    steepest = peak(slope)
    finite = jnp.isfinite(points.fun) & jnp.isfinite(steepest)
    lowest, steepest = (
        jnp.min(jnp.where(finite, points.fun, jnp.inf)),
        peak(choose(finite, steepest, 0)),
    )
    unit, level = choose(
        samples.unit == 0, (steepest, finite_or_zero(lowest)), (samples.unit, samples.level)
    )

    z, g = choose(finite, z, 0), choose(finite, slope * divide(1, unit), 0)
    ones = finite.astype(z.dtype)
    sums = jnp.stack([contract("k,kn->n", ones, term) for term in (z, g, z * z, z * g, g * g)])
    gram = samples.gram
    if gram is not None:
        f = jnp.where(finite, divide(points.fun - level, unit), 0)
        columns = jnp.vstack([ones, z.T, jnp.sum(z * z, axis=1), f])
        gram = jnp.where(samples.total > 0, gram, 0) + contract("ik,jk->ij", columns, columns)
    if samples.steepness is not None:
        size = length(g)
        logs = jnp.log(jnp.where(size > 0, size, 1))
        usual = jnp.exp(logs.sum() / jnp.maximum(count(size > 0), 1).astype(g.dtype))
        columns = jnp.vstack([ones, g.T * jnp.minimum(divide(OUTLIER * usual, size), 1)[None]])
        held = jnp.where(samples.total > 0, samples.steepness, 0)
        samples = samples._replace(steepness=held + contract("ik,jk->ij", columns, columns))
    return samples._replace(
        unit=unit,
        level=level,
        total=samples.total + count(finite),
        sums=samples.sums + sums,
        gram=gram,
    )


class Fit(NamedTuple):
    bottom: Array  # In the unit box.
    significance: Array  # The standard errors by which the gradients show an upward curve.
    shows_bowl: Array  # That is beyond chance.
    denied: Array  # The values show that a round bowl explains little.


def fit(samples: Samples, metric: Metric | None) -> Fit:
    """Regress g_i on z_i, and f on z. The two bottoms are averaged by their precision."""
    means = samples.sums / jnp.maximum(samples.total, 1)
    bottom, variance, spread, significance = fit_slopes(means, samples.total)
    denied = jnp.zeros((), bool)
    if samples.gram is not None:
        other, other_variance, denied = _fit_values(samples.gram, samples.total, spread)
        share = finite_or_zero(variance / (variance + other_variance))
        bottom += share * finite_or_zero(other - bottom)
    shows_bowl = (significance > SIGNIFICANT) & jnp.isfinite(peak(bottom))
    bottom = bottom if metric is None else metric.outward(bottom[None])[0]
    bottom = jnp.clip(samples.origin + finite_or_zero(bottom), 0, 1)
    return Fit(bottom, significance, shows_bowl, denied)


def explained(samples: Samples) -> Array:
    """Return the share of the gradients' variance for which a round bowl accounts."""
    z, g, zz, zg, gg = samples.sums / jnp.maximum(samples.total, 1)
    return divide(jnp.sum(zg - z * g) ** 2, jnp.sum(zz - z * z) * jnp.sum(gg - g * g))


def shows_ripples(samples: Samples) -> Array:
    """Return whether the gradients are all of a size, and far steeper than the values explain."""
    assert samples.gram is not None
    assert samples.steepness is not None
    z, _, zz, _, gg = samples.sums / jnp.maximum(samples.total, 1)
    f, ff = samples.gram[-1, np.array([0, -1])] / jnp.maximum(samples.total, 1)
    even = jnp.trace(samples.steepness[1:, 1:]) > EVEN * samples.sums[4].sum()
    return even & (ff - f * f < RIPPLED * jnp.sum((zz - z * z) * gg))


def covariances(samples: Samples) -> tuple[Array, Array]:
    """Return the gradients' covariance as a round, rippled bowl would give it, and as seen."""
    assert samples.gram is not None
    assert samples.steepness is not None
    ripples = jnp.eye(len(samples.centre), dtype=samples.gram.dtype)

    def covariance(sums: Array) -> Array:
        centred = sums[1:, 1:] - sums[0, 1:, None] * sums[None, 0, 1:] / samples.total
        return centred / jnp.diag(centred).mean()

    spread = covariance(samples.gram[:-2, :-2])
    return ripples + explained(samples) * (spread - ripples), covariance(samples.steepness)


def _fit_values(gram: Array, total: Array, spread: Array) -> tuple[Array, Array, Array]:
    """Return the bottom of a round bowl through the values, and its variance or infinity.

    Also return whether there are samples enough to tell that it leaves most of them unexplained.
    """
    n, diagonal = len(gram) - 3, jnp.diag(gram)
    ridge = jnp.where(diagonal > 0, 30 * jnp.finfo(gram.dtype).eps * diagonal, 1)
    # With f as the last column, the factor's last row holds the fit and its last entry the misfit.
    factor = cholesky(gram + jnp.diag(ridge))
    weights = solve_lower(factor[:-1, :-1], factor[-1, :-1], transposed=True)
    bend, spare = 2 * weights[-1], total - n - 2
    bottom = -weights[1:-1] / bend
    misfit = factor[-1, -1] ** 2 / spare
    variance = (
        misfit / bend**2 * (1 / (spare * spread) + 4 * jnp.sum(bottom**2) / n / factor[-2, -2] ** 2)
    )
    denied = (spare > n + 4) & (misfit * (total - 1) > NO_BOWL * jnp.sum(factor[-1, 1:] ** 2))
    return bottom, jnp.where((spare > 4) & (bend > 0), variance, jnp.inf), denied
