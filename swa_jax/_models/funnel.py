"""A bowl fitted to the minima, which shows the funnel under the ripples."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._core.minima import Minima
from swa_jax._core.points import Box
from swa_jax._linalg.arrays import choose, comparable, contract, divide, finite_or_zero, peak
from swa_jax._linalg.factors import cholesky, solve_lower, solve_small
from swa_jax._models.metric import Metric

# The most variables for a bowl that is round, stretched along the axes, or stretched any way.
MAX_ROUND, MAX_DIAGONAL, MAX_FULL = 256, 64, 12
MINIMA_PER_TERM = 2  # The best so many are fitted. More would reach too far from the bottom.
SPARE = 3  # A fit needs this many more minima than terms.
# A minimum that accounts for this share of the misfit is left out, if there are so many more minima
# than terms. Chance all but never gives one such a share.
OUTLIER, SPARE_FOR_OUTLIER = 0.9, 12
WALL_WEIGHT = 0.03  # Not 0: where there are too few other minima, these still steady the fit.
WORST_FIT = 0.7  # The share of the variance that a useful fit may leave unexplained.
# A well's rim lies this far above the highest minimum, as a share of their range.
RIMS = np.logspace(-14, 0.5, 30)
# How much of its own square is added to a warp, which turns a cone into a parabola.
BENDS = np.array([0, 0.15, 0.4, 1, 2.5, 10])


def term_counts(n: int) -> list[int]:
    """Return the number of terms in each kind of bowl that can be fitted in n variables."""
    kinds = ((MAX_ROUND, n + 2), (MAX_DIAGONAL, 2 * n + 2), (MAX_FULL, n * (n + 3) // 2 + 2))
    return [count for limit, count in kinds if n <= limit]


def first_fit(n: int) -> int:
    """Return the fewest minima to which a bowl is fitted, or 0 if n is too large for one."""
    return min(term_counts(n), default=-SPARE) + SPARE


def minima_needed(n: int) -> int:
    return MINIMA_PER_TERM * max(term_counts(n), default=0) + SPARE


def warps(fun: Array, trusted: Array) -> Array:
    """Return increasing functions of sorted values, one per row, flat above the last trusted one.

    A funnel may be a cone or a well as easily as a parabola, and one of these straightens it.
    """
    top = jnp.max(jnp.where(trusted, fun, fun[0]))
    depth = jnp.where(fun < top, divide(top - fun, top - fun[0]), 0)[None]
    rims, bends = (jnp.asarray(grid, fun.dtype)[:, None] for grid in (RIMS, BENDS))
    opened = jnp.log((1 + rims) / (depth + rims)) / jnp.log((1 + rims) / rims)
    opened = jnp.concatenate([opened, 1 - depth])[:, None]
    squared = (opened + bends[None] * opened**2).reshape(-1, len(fun))
    rank = jnp.arange(len(fun), dtype=fun.dtype)[None] / len(fun)
    return jnp.concatenate([squared, rank, jnp.sqrt(1 - depth)])


def bottom(
    table: Minima, box: Box, turn: Array, metric: Metric | None = None
) -> tuple[Array, Array]:
    """Return the lowest point of the bowl, and whether the fit deserves an evaluation.

    The kinds of bowl take turns. Each is fitted to every warp of the values by least squares,
    and the warp that best predicts a minimum left out of the fit is used.
    """
    table = table.first(minima_needed(len(table.x)))
    x, filled = table.x.T, table.filled
    n, dtype = x.shape[1], x.dtype
    counts = jnp.asarray(term_counts(n))
    terms = counts[turn % jnp.maximum(jnp.sum(counts + SPARE <= filled), 1)]
    count = jnp.minimum(filled, MINIMA_PER_TERM * terms + SPARE).astype(jnp.int32)
    used, number = jnp.arange(len(table.fun)) < count, count.astype(dtype)

    z = choose(used, (x - x[:1]) * box.per_width[None], 0)
    z = z if metric is None else metric.inward(z)
    # A minimum that a wall holds is not the bottom of its ripple, unless most are held there.
    held = box.blocks(x, 0 * x) & used[:, None]
    rarely = 2 * held.sum(axis=0) < count
    squares, odd = jnp.sum(z**2, axis=1), jnp.any(held & rarely[None], axis=1)
    trust = jnp.where(odd, WALL_WEIGHT, 1).astype(dtype) * used
    spread, all_trust = squares.sum(), jnp.sum(trust**2)
    size = jnp.sqrt(spread / (number * n))
    design = _design(z * divide(1, size), divide(squares, n * size**2)) * trust[:, None]
    design = jnp.where((jnp.arange(design.shape[1]) < terms)[None], design, 0).T
    y = warps(table.fun, used & ~odd)
    y = trust[None] * (y - contract("wk,k->w", y, trust**2)[:, None] / all_trust)

    gram = contract("ik,jk->ij", design, design)
    # The ridge holds a variable in which the minima do not differ at its best value.
    ridge = float(jnp.finfo(dtype).eps) ** 0.6 * (number + gram)
    gram += jnp.where(np.eye(len(gram), dtype=bool), ridge, 0)
    factor = cholesky(gram)
    basis = solve_lower(factor, design).T
    projected = contract("wk,ki->wi", y, basis)
    residuals, free = y - contract("wi,ki->wk", projected, basis), 1 - jnp.sum(basis**2, axis=1)
    missed = residuals / jnp.maximum(free, 0.1)[None]
    left, corrections = _without_outlier(residuals, free, count >= terms + SPARE_FOR_OUTLIER)
    errors = comparable(left * jnp.sum(missed**2, axis=1) / jnp.sum(y**2, axis=1))
    best = jnp.argmin(errors)
    fitted = projected[best] - contract("k,ki->i", corrections[best], basis)
    weights = solve_lower(factor, fitted, transposed=True)

    move = _newton(weights, n)
    move = move if metric is None else metric.outward(move[None])[0]
    sound = (filled >= terms + SPARE) & (errors[best] < WORST_FIT)
    sound &= jnp.isfinite(peak(move))
    return box.clip(x[0] + finite_or_zero(move) * size * box.width), sound


def _without_outlier(residuals: Array, free: Array, may_drop: Array) -> tuple[Array, Array]:
    """Return the share of each warp's misfit that is left without an outlier, and its excess.

    A descent may stop on the crest of a ripple, and one such value would spoil the whole fit.
    `free` is 1 less each minimum's leverage, which gives the fit without it by a rank-one update.
    """
    excess = residuals / jnp.maximum(free, 1e-3)[None]
    shares = divide(residuals * excess, jnp.sum(residuals**2, axis=1, keepdims=True))
    most = shares.max(axis=1, keepdims=True)
    drops = may_drop & (most > OUTLIER)
    left = jnp.where(drops, jnp.maximum(1 - most, 0), 1)[:, 0]
    return left, jnp.where(drops & (shares == most), excess, 0)


def _design(z: Array, mean_square: Array) -> Array:
    """Return the terms 1, |z|^2 / n, z_i, z_i^2 and z_i z_j. Each kind of bowl is a prefix."""
    n = z.shape[1]
    columns = [jnp.ones_like(z[:, :1]), mean_square[:, None], z]
    if n <= MAX_DIAGONAL:
        columns.append(z**2)
    if n <= MAX_FULL:
        i, j = np.triu_indices(n, 1)
        columns.append(z[:, i] * z[:, j])
    return jnp.concatenate(columns, axis=1)


def _newton(weights: Array, n: int) -> Array:
    """Return the bowl's bottom, or NaN if it curves down on the whole.

    An axis that curves down or hardly at all gets a little of the mean curvature.
    """
    slope, bend = weights[2 : n + 2], jnp.full(n, 2 * weights[1] / n)
    if n <= MAX_DIAGONAL:
        bend += 2 * weights[n + 2 : 2 * n + 2]
    mean = bend.mean()
    bend = jnp.where(mean > 0, jnp.maximum(jnp.abs(bend), 1e-4 * mean), jnp.nan)
    if n > MAX_FULL:
        return -slope / bend
    cross = jnp.zeros((n, n), bend.dtype).at[np.triu_indices(n, 1)].set(weights[2 * n + 2 :])
    return -solve_small(jnp.diag(bend) + cross + cross.T, slope[:, None])[:, 0]
