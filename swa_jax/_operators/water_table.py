"""The water table: a bowl fitted to the minima, which shows the funnel under the ripples."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from swa_jax._operators.minima import Minima
from swa_jax._operators.point import Box, choose, contract, divide, finite_or_zero

# The most variables for a bowl that is round, stretched along the axes, or stretched any way.
MAX_ROUND, MAX_DIAGONAL, MAX_FULL = 256, 64, 12
MINIMA_PER_TERM = 2  # The best so many are fitted. More would reach too far from the bottom.
SPARE = 3  # A fit needs this many more minima than terms.
WALL_WEIGHT = 0.03  # Not 0: where there are too few other minima, these still steady the fit.
WORST_FIT = 0.7  # The share of the variance that a useful fit may leave unexplained.
# A well's rim lies this far above the highest minimum, as a share of their range.
RIMS = np.logspace(-11, 0.5, 20)
# How much of its own square is added to a warp, which turns a cone into a parabola.
BENDS = np.array([0, 0.15, 0.4, 1, 2.5, 10])


def term_counts(n: int) -> list[int]:
    """The number of terms in each kind of bowl that can be fitted in n variables."""
    kinds = ((MAX_ROUND, n + 2), (MAX_DIAGONAL, 2 * n + 2), (MAX_FULL, n * (n + 3) // 2 + 2))
    return [count for limit, count in kinds if n <= limit]


def first_fit(n: int) -> int:
    """The fewest minima to which a bowl is fitted; 0 if there are too many variables for one."""
    return min(term_counts(n), default=-SPARE) + SPARE


def minima_needed(n: int) -> int:
    return MINIMA_PER_TERM * max(term_counts(n), default=0) + SPARE


def warps(fun: Array, used: Array) -> Array:
    """Increasing functions of sorted values, one per column.

    A funnel may be a cone or a well as easily as a parabola, and one of these straightens it.
    """
    top = jnp.max(jnp.where(used, fun, fun[0]))
    depth = jnp.where(used, divide(top - fun, top - fun[0]), 1)[:, None]
    rims, bends = (jnp.asarray(grid, fun.dtype)[None] for grid in (RIMS, BENDS))
    opened = jnp.log((1 + rims) / (depth + rims)) / jnp.log((1 + rims) / rims)
    opened = jnp.concatenate([opened, 1 - depth], axis=1)[:, :, None]
    squared = (opened + bends[None] * opened**2).reshape(len(fun), -1)
    rank = jnp.arange(len(fun), dtype=fun.dtype)[:, None] / len(fun)
    return jnp.concatenate([squared, rank, jnp.sqrt(1 - depth)], axis=1)


def bottom(table: Minima, box: Box, turn: Array) -> tuple[Array, Array]:
    """The lowest point of the bowl, and whether the fit deserves an evaluation.

    The kinds of bowl take turns. Each is fitted to every warp of the values by least squares,
    and the warp that best predicts a minimum left out of the fit is used.
    """
    n, dtype = table.x.shape[1], table.x.dtype
    if not term_counts(n):
        return table.x[0], jnp.zeros((), bool)
    counts = jnp.asarray(term_counts(n))
    terms = counts[turn % jnp.maximum(jnp.sum(counts + SPARE <= table.filled), 1)]
    used = jnp.arange(len(table.fun)) < jnp.minimum(table.filled, MINIMA_PER_TERM * terms + SPARE)
    number = used.sum().astype(dtype)

    z = choose(used, (table.x - table.x[:1]) * box.per_width[None], 0)
    size = jnp.sqrt(jnp.sum(z**2) / (number * n))
    z = divide(z, size)
    design = _design(z)
    design = jnp.where(used[:, None] & (jnp.arange(design.shape[1]) < terms)[None], design, 0)
    y = choose(used, warps(table.fun, used), 0)
    # A minimum that a wall holds is not the bottom of its ripple, unless most are held there.
    held = box.blocks(table.x, 0 * table.x) & used[:, None]
    odd = jnp.any(held & (2 * held.sum(axis=0) < number)[None], axis=1)
    trust = jnp.where(odd, WALL_WEIGHT, 1).astype(dtype)[:, None] * used[:, None]
    y = trust * (y - jnp.sum(trust**2 * y, axis=0, keepdims=True) / jnp.sum(trust**2))
    design *= trust

    gram = contract("ki,kj->ij", design, design)
    # The ridge holds a variable in which the minima do not differ at its best value.
    ridge = float(jnp.finfo(dtype).eps) ** 0.6 * (number + jnp.diag(gram))
    factor = jax.lax.linalg.cholesky(gram + jnp.diag(ridge), symmetrize_input=False)
    basis = solve_triangular(factor, design.T, lower=True)
    projected = contract("ik,kw->iw", basis, y)
    leverage = jnp.minimum(jnp.sum(basis**2, axis=0), 0.9)
    missed = (y - contract("ik,iw->kw", basis, projected)) / (1 - leverage)[:, None]
    errors = jnp.nan_to_num(jnp.sum(missed**2, axis=0) / jnp.sum(y**2, axis=0), nan=jnp.inf)
    weights = solve_triangular(factor, projected[:, jnp.argmin(errors)], lower=True, trans=1)

    move = _newton(weights, n)
    sound = (table.filled >= terms + SPARE) & (errors.min() < WORST_FIT) & jnp.isfinite(move).all()
    return box.clip(table.x[0] + finite_or_zero(move) * size * box.width), sound


def _design(z: Array) -> Array:
    """The terms 1, |z|^2 / n, z_i, z_i^2 and z_i z_j, so that each kind is a prefix of the next."""
    n = z.shape[1]
    columns = [jnp.ones_like(z[:, :1]), jnp.mean(z**2, axis=1, keepdims=True), z]
    if n <= MAX_DIAGONAL:
        columns.append(z**2)
    if n <= MAX_FULL:
        i, j = np.triu_indices(n, 1)
        columns.append(z[:, i] * z[:, j])
    return jnp.concatenate(columns, axis=1)


def _newton(weights: Array, n: int) -> Array:
    """The bowl's bottom, or NaN if it curves down on the whole.

    An axis that curves down or hardly at all gets a little of the mean curvature.
    """
    slope, bend = weights[2 : n + 2], jnp.full(n, 2 * weights[1] / n)
    if n <= MAX_DIAGONAL:
        bend += 2 * weights[n + 2 : 2 * n + 2]
    bend = jnp.where(bend.mean() > 0, jnp.maximum(jnp.abs(bend), 1e-4 * bend.mean()), jnp.nan)
    if n > MAX_FULL:
        return -slope / bend
    cross = jnp.zeros((n, n), bend.dtype).at[np.triu_indices(n, 1)].set(weights[2 * n + 2 :])
    return -cho_solve((jnp.linalg.cholesky(jnp.diag(bend) + cross + cross.T), True), slope)
