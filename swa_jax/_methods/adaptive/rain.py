"""Rain: drops over a wide area, whose gradients and values show the smoothed landscape.

A bowl is fitted to all the drops through running sums. The work per drop is linear in n, except for
the values and the metric, which are used only at moderate n.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.adaptive.metric import Metric
from swa_jax._methods.points import Box, Point
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import (
    along,
    choose,
    contract,
    count,
    divide,
    finite_or_zero,
    length,
    peak,
)
from swa_jax._numerics.factors import cholesky, solve_lower

# One value tells less and less about n slopes. Beyond this n, gradients tell more.
MAX_FULL = 256
OUTLIER = 3.0  # For the metric, no gradient counts as more than this many times the usual one.
SIGNIFICANT = 4.0  # Standard errors by which the bowl must curve upward.


class Rain(NamedTuple):
    centre: Array  # In the unit box.
    reach: Array  # Drops fall within this distance of the centre in each variable.
    origin: Array  # z is measured from here, in the metric.
    unit: Array  # Values and gradients are divided by this; 0 until the first drops fall.
    level: Array  # Values are measured from here.
    fallen: Array
    sums: Array  # Of z, g, z^2, z g and g^2: (5, n).
    gram: Array | None  # Of the columns 1, z, |z|^2 and f.
    steepness: Array | None  # That of the columns 1 and g.
    sound: Array  # It has shown a bowl, or is yet to be fitted.


def learns_metric(n: int) -> bool:
    return 1 < n <= MAX_FULL


def begin(centre: Array, reach: Any) -> Rain:
    n, dtype = len(centre), centre.dtype
    zero = jnp.zeros((), dtype)
    gram = jnp.zeros((n + 3, n + 3), dtype) if n <= MAX_FULL else None
    steepness = gram[2:, 2:] if gram is not None and learns_metric(n) else None
    sums = jnp.zeros((5, n), dtype)
    return Rain(centre, zero + reach, centre, zero, zero, zero, sums, gram, steepness, zero == 0)


def drops(rain: Rain, metric: Metric | None, seed: Array, size: int, box: Box) -> Array:
    """The density falls to zero at the edges: a sharp edge would let the ripples through."""
    low, high = jnp.maximum(rain.centre - rain.reach, 0), jnp.minimum(rain.centre + rain.reach, 1)
    u = noise.arch(noise.bits(seed, (size, len(low))), low.dtype)
    fall = low[None] + u * (high - low)[None]
    if metric is not None:  # To fit turned drops between the walls would skew them again.
        turned = rain.centre[None] + metric.outward(rain.reach * (2 * u - 1))
        fall = jnp.where(metric.changes > 0, turned, fall)
    return box.from_unit(fall)


def collect(rain: Rain, metric: Metric | None, points: Point, box: Box) -> Rain:
    slope = points.grad * along(box.width, points.x)
    z = (points.x - box.from_unit(rain.origin)[None]) * box.per_width[None]
    if metric is not None:
        z, slope = metric.inward(z), metric.outward(slope)
    steepest = peak(slope)
    wet = jnp.isfinite(points.fun) & jnp.isfinite(steepest)
    lowest, steepest = jnp.min(jnp.where(wet, points.fun, jnp.inf)), peak(choose(wet, steepest, 0))
    unit, level = choose(
        rain.unit == 0, (steepest, finite_or_zero(lowest)), (rain.unit, rain.level)
    )

    z, g = choose(wet, z, 0), choose(wet, slope * divide(1, unit), 0)
    ones = wet.astype(z.dtype)
    sums = jnp.stack([contract("k,kn->n", ones, term) for term in (z, g, z * z, z * g, g * g)])
    gram = rain.gram
    if gram is not None:
        f = jnp.where(wet, divide(points.fun - level, unit), 0)
        columns = jnp.vstack([ones, z.T, jnp.sum(z * z, axis=1), f])
        gram += contract("ik,jk->ij", columns, columns)
    if rain.steepness is not None:
        size = length(g)
        logs = jnp.log(jnp.where(size > 0, size, 1))
        usual = jnp.exp(logs.sum() / jnp.maximum(count(size > 0), 1).astype(g.dtype))
        columns = jnp.vstack([ones, g.T * jnp.minimum(divide(OUTLIER * usual, size), 1)[None]])
        rain = rain._replace(steepness=rain.steepness + contract("ik,jk->ij", columns, columns))
    return rain._replace(
        unit=unit, level=level, fallen=rain.fallen + count(wet), sums=rain.sums + sums, gram=gram
    )


def fit(rain: Rain, metric: Metric | None) -> tuple[Array, Array]:
    """The bowl's bottom in the unit box, and whether the drops really show a bowl.

    g_i is regressed on z_i, and f on z. The two bottoms are averaged by their precision.
    """
    z, g, zz, zg, gg = rain.sums / jnp.maximum(rain.fallen, 1)
    spread, joint = zz - z * z, zg - z * g
    own = divide(joint, spread)
    scatter = jnp.maximum(gg - g * g - own * joint, 0) / jnp.maximum(rain.fallen - 2, 1)
    all_joint, all_spread, doubt = joint.sum(), spread.sum(), scatter.sum()
    common = divide(all_joint, all_spread)
    # Each axis keeps as much of its own curvature as stands out from the noise (James and Stein).
    trust = jnp.maximum(1 - 1.3 * divide(doubt, jnp.sum((own - common) ** 2 * spread)), 0)
    bend = jnp.maximum(common + trust * (own - common), 1e-4 * common)
    sound = all_joint > SIGNIFICANT * jnp.sqrt(jnp.sum(scatter * spread))
    bottom = z - divide(g, bend)

    if rain.gram is not None:
        other, other_variance = _fit_values(rain.gram, rain.fallen, all_spread / len(z))
        variance = jnp.sum(divide(scatter, bend**2)) / len(z)
        share = finite_or_zero(variance / (variance + other_variance))
        bottom += share * finite_or_zero(other - bottom)
    sound &= jnp.isfinite(peak(bottom))
    bottom = bottom if metric is None else metric.outward(bottom[None])[0]
    return jnp.clip(rain.origin + finite_or_zero(bottom), 0, 1), sound


def explained(rain: Rain) -> Array:
    """The share of the gradients' variance for which a round bowl accounts."""
    z, g, zz, zg, gg = rain.sums / jnp.maximum(rain.fallen, 1)
    return divide(jnp.sum(zg - z * g) ** 2, jnp.sum(zz - z * z) * jnp.sum(gg - g * g))


def covariances(rain: Rain) -> tuple[Array, Array]:
    """That which the gradients would have in a round bowl with as many ripples, and their own."""
    assert rain.gram is not None
    assert rain.steepness is not None
    ripples = jnp.eye(len(rain.centre), dtype=rain.gram.dtype)

    def covariance(sums: Array) -> Array:
        centred = sums[1:, 1:] - sums[0, 1:, None] * sums[None, 0, 1:] / rain.fallen
        return centred / jnp.diag(centred).mean()

    spread = covariance(rain.gram[:-2, :-2])
    return ripples + explained(rain) * (spread - ripples), covariance(rain.steepness)


def _fit_values(gram: Array, fallen: Array, spread: Array) -> tuple[Array, Array]:
    """The bottom of the round bowl through the values, and its variance; infinite if unknown."""
    n, diagonal = len(gram) - 3, jnp.diag(gram)
    ridge = jnp.where(diagonal > 0, 30 * jnp.finfo(gram.dtype).eps * diagonal, 1)
    # With f as the last column, the factor's last row holds the fit and its last entry the misfit.
    factor = cholesky(gram + jnp.diag(ridge))
    weights = solve_lower(factor[:-1, :-1], factor[-1, :-1], transposed=True)
    bend, spare = 2 * weights[-1], fallen - n - 2
    bottom = -weights[1:-1] / bend
    misfit = factor[-1, -1] ** 2 / spare
    variance = (
        misfit / bend**2 * (1 / (spare * spread) + 4 * jnp.sum(bottom**2) / n / factor[-2, -2] ** 2)
    )
    return bottom, jnp.where((spare > 4) & (bend > 0), variance, jnp.inf)
