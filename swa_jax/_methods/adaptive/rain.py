"""Rain: drops over a wide area, whose gradients and values show the smoothed landscape.

A bowl is fitted to all the drops of a storm, through running sums. The work per drop is linear
in n, except for the values' part, which is used only at moderate n.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.points import Box, Point
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import along, choose, contract, count, divide, finite_or_zero, peak
from swa_jax._numerics.factors import cholesky, solve_lower

# One value tells less and less about n slopes. Beyond this n, gradients tell more.
MAX_VALUES = 256
SIGNIFICANT = 4.0  # Standard errors by which the bowl must curve upward.


class Rain(NamedTuple):
    centre: Array  # In the unit box.
    reach: Array  # Drops fall within this distance of the centre in each variable.
    origin: Array  # z is measured from here, in units of the box.
    unit: Array  # Values and gradients are divided by this; 0 until the first drops fall.
    level: Array  # Values are measured from here.
    fallen: Array
    sums: Array  # Of z, g, z^2, z g and g^2: (5, n).
    gram: Array | None  # Of the columns 1, z, |z|^2 and f.


def storm(centre: Array, reach: Any) -> Rain:
    n, dtype = len(centre), centre.dtype
    zero = jnp.zeros((), dtype)
    gram = jnp.zeros((n + 3, n + 3), dtype) if n <= MAX_VALUES else None
    return Rain(centre, zero + reach, centre, zero, zero, zero, jnp.zeros((5, n), dtype), gram)


def drops(rain: Rain, seed: Array, size: int, box: Box) -> Array:
    """The density falls to zero at the edges: a sharp edge would let the ripples through."""
    low, high = jnp.maximum(rain.centre - rain.reach, 0), jnp.minimum(rain.centre + rain.reach, 1)
    u = noise.arch(noise.bits(seed, (size, len(low))), low.dtype)
    return box.from_unit(low[None] + u * (high - low)[None])


def collect(rain: Rain, points: Point, box: Box) -> Rain:
    slope = points.grad * along(box.width, points.x)
    steepest = peak(slope)
    wet = jnp.isfinite(points.fun) & jnp.isfinite(steepest)
    lowest, steepest = jnp.min(jnp.where(wet, points.fun, jnp.inf)), peak(choose(wet, steepest, 0))
    unit, level = choose(
        rain.unit == 0, (steepest, finite_or_zero(lowest)), (rain.unit, rain.level)
    )

    z = choose(wet, (points.x - box.from_unit(rain.origin)[None]) * box.per_width[None], 0)
    g = choose(wet, slope * divide(1, unit), 0)
    ones = wet.astype(z.dtype)
    sums = jnp.stack([contract("k,kn->n", ones, term) for term in (z, g, z * z, z * g, g * g)])
    gram = rain.gram
    if gram is not None:
        f = jnp.where(wet, divide(points.fun - level, unit), 0)
        columns = jnp.vstack([ones, z.T, jnp.sum(z * z, axis=1), f])
        gram += contract("ik,jk->ij", columns, columns)
    return rain._replace(
        unit=unit, level=level, fallen=rain.fallen + count(wet), sums=rain.sums + sums, gram=gram
    )


def fit(rain: Rain) -> tuple[Array, Array]:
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
    return jnp.clip(rain.origin + finite_or_zero(bottom), 0, 1), sound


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
