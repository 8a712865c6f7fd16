"""An archive of non-dominated points, of fixed size."""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods.archive import Kept
from swa_jax._numerics.arrays import (
    choose,
    divide,
    finite_or_zero,
    rounding,
    rows,
    squared_distances,
)

SLOTS_PER_ROW = 6  # Enough to choose even rows from. Thinning costs the square of the size.
MIN_SLOTS = 600  # As for the default rows. The search needs a fine front, however few are wanted.
MIN_FOR_SCALE = 8  # Fewer points than this say little about the extent of a front.
TRADE_OFF = 1e-4  # Steeper trade-offs than this are not worth a place in the archive.
PENALTY = 1e3  # A value this many times beyond the others is no trade-off, but marks a failure.
MAX_NUMBERS = 2**24  # With many variables the archive shrinks, down to two slots per row.


def _slots(num_rows: int, n: int) -> int:
    return max(2 * num_rows, min(max(SLOTS_PER_ROW * num_rows, MIN_SLOTS), MAX_NUMBERS // n))


def numbers(num_rows: int, n: int) -> int:
    """Return about how many numbers the archive and its upkeep take, or 0 with no rows."""
    size = _slots(num_rows, n) + num_rows if num_rows else 0
    return size * (3 * n + size)


def start(x: Array, fun: Array, num_rows: int, violation: Array | None = None) -> Kept:
    """Return an archive of the best of these points, for `num_rows` weight vectors."""
    size = _slots(num_rows, x.shape[1])
    no_x, no_fun = (jnp.zeros((size, a.shape[1]), a.dtype) for a in (x, fun))
    empty = Kept(no_x, no_fun, jnp.zeros(size, bool), None if violation is None else no_x[:, 0])
    return offer(empty, x, fun, violation=violation)


def no_worse(a: Array, b: Array) -> Array:
    """Return, as entry (i, k), whether a[i] is at or below b[k] in every objective."""
    each = (a[:, j, None] <= b[None, :, j] for j in range(a.shape[1]))
    return functools.reduce(operator.and_, each)


def extent(fun: Array, valid: Array) -> tuple[Array, Array]:
    """Return the lowest and highest value of each objective: for a front, its ideal and nadir."""
    return choose(valid, fun, jnp.inf).min(axis=0), choose(valid, fun, -jnp.inf).max(axis=0)


def noise(fun: Array) -> Array:
    """Return what the rounding in an objective's own sums can add to a value."""
    return 4 * rounding(fun, float(jnp.finfo(fun.dtype).eps))


def spans(fun: Array, valid: Array) -> Array:
    """Return how far each objective varies, or 0 if it does so by rounding alone."""
    low, high = extent(fun, valid)
    return jnp.where(high - low > noise(low), high - low, 0)


def scale(kept: Kept, units: Array) -> Array:
    """Return the front's extent in each objective, or `units` while it has none."""
    span = spans(kept.fun, kept.valid)
    return jnp.where(span > 1e-9 * units, span, units)


def level(kept: Kept, scale: Array) -> Array:
    """Return a mask of the objectives that stay the same along a front on which others vary."""
    still = spans(kept.fun, kept.valid) <= 1e-9 * scale
    return still & ~still.all()


def without(level: Array, weights: Array) -> Array:
    """Drop a level objective's term, which would be a floor, if any others are left."""
    rest = jnp.where(level[None], 0, weights)
    return choose(rest.any(axis=1), rest, weights)


def ordinary(sizes: Array, valid: Array, base: Array) -> Array:
    """Return a mask of the valid points with no penalty among their `sizes`, given a usual one."""
    usual = jnp.maximum(base, 1)[None]
    within = valid[:, None] & (sizes / PENALTY <= usual)
    usual = jnp.maximum(usual, jnp.where(within, sizes, 0).max(axis=0, keepdims=True))
    plain = valid & jnp.all(sizes / PENALTY <= usual, axis=1)
    return jnp.where(plain.any(), plain, valid)


def normalised(fun: Array, valid: Array) -> Array:
    """Scale the objectives to [0, 1] over the valid points, so that units do not matter."""
    return choose(valid, divide(fun - extent(fun, valid)[0][None], spans(fun, valid)[None]), 0)


def depth(kept: Kept, fun: Array, scale: Array, level: Array) -> Array:
    """Return by how much some kept point beats `fun` in every scaled objective, or 0."""
    margins = (
        (fun[j] - kept.fun[:, j]) / scale[j] + jnp.where(level[j], jnp.inf, 0)
        for j in range(len(fun))
    )
    return finite_or_zero(
        jnp.max(functools.reduce(jnp.minimum, margins), where=kept.valid, initial=0)
    )


def gains(kept: Kept, fun: Array, scale: Array, num_rows: int) -> Array:
    """Return whether a value lies beyond the archive by half the spacing of so many rows."""
    margin = num_rows ** (-1 / (len(scale) - 1)) / 2 * scale
    covered = jnp.any(no_worse(kept.fun, fun + margin[None]) & kept.valid[:, None], axis=0)
    return jnp.any(jnp.isfinite(fun).all(axis=1) & ~covered)


def offer(
    kept: Kept, x: Array, fun: Array, units: Array | None = None, violation: Array | None = None
) -> Kept:
    """Add the points that nothing dominates or equals, and drop those that they dominate.

    If too many remain, the most crowded go. Valid entries come first.

    Given the objectives' `units`, a point also loses if it holds a penalty, or if it gains very
    little for what it gives up. Such a point would distort the front's scale for good.
    """
    size, values = len(kept.valid), jnp.concatenate([kept.fun, fun])
    valid = jnp.concatenate([kept.valid, jnp.isfinite(fun).all(axis=1)])
    if units is not None:
        valid = ordinary(values - extent(values, valid)[0][None], valid, units)
    # Rounding in an objective that does not vary must not save a dominated point.
    compared = jnp.where(spans(values, valid)[None] > 0, values, 0)
    (held, offered), (old, new) = ((a[:size], a[size:]) for a in (compared, valid))
    low, span = extent(held, old)[0], spans(held, old)
    known = (old.sum() >= MIN_FOR_SCALE) & jnp.all((span > 0) | ~compared.any(axis=0))

    def tilted(fun: Array) -> Array:
        # The clip spares a point that really extends a front which is still tiny.
        scaled = divide(fun - low[None], span[None])
        return scaled + TRADE_OFF * jnp.clip(scaled, -10, 10).sum(axis=1, keepdims=True)

    def beats(a: Array, b: Array) -> Array:
        exactly = no_worse(a, b)
        return exactly | (known & no_worse(tilted(a), tilted(b))) if units is not None else exactly

    new &= ~jnp.any(beats(held, offered) & old[:, None], axis=0)
    among = beats(offered, offered)
    earlier = ~jnp.tri(len(fun), dtype=bool)
    new &= ~jnp.any(among & (~among.T | earlier) & new[:, None], axis=0)
    old &= ~jnp.any(beats(offered, held) & new[:, None], axis=0)

    both = jax.tree.map(
        lambda *parts: jnp.concatenate(parts),
        kept._replace(valid=old),
        Kept(x, fun, new, violation),
    )
    order = jax.lax.cond(
        both.valid.sum() > size,
        lambda: jnp.argsort(-_room(jax.lax.stop_gradient(both.fun), both.valid))[:size],
        lambda: jnp.argsort(~both.valid)[:size],
    )
    return rows(both, order)


def _room(fun: Array, valid: Array) -> Array:
    """Return each point's squared distance to the nearest earlier one; the front's ends have most.

    Of two close points only the later is crowded, so thinning leaves no holes.
    """
    scaled = normalised(fun, valid)
    earlier = jnp.tri(len(fun), k=-1, dtype=bool) & valid[None]
    room = jnp.min(jnp.where(earlier, squared_distances(scaled, scaled), jnp.inf), axis=1)
    ends = jnp.argmin(choose(valid, scaled, jnp.inf), axis=0), jnp.argmax(scaled, axis=0)
    return jnp.where(valid, room.at[jnp.concatenate(ends)].set(jnp.inf), -1)
