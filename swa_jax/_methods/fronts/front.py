"""An archive of non-dominated points, of fixed size."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods.archive import Kept
from swa_jax._numerics.arrays import choose, divide, finite_or_zero, rows, squared_distances

SLOTS_PER_ROW = 6  # Enough to choose even rows from. Thinning costs the square of the size.
MIN_SLOTS = 600
MIN_FOR_SCALE = 8  # Fewer points than this say little about the extent of a front.
MAX_NUMBERS = 2**24  # With many variables the archive shrinks, down to two slots per row.


def _slots(num_rows: int, n: int) -> int:
    return max(2 * num_rows, min(max(SLOTS_PER_ROW * num_rows, MIN_SLOTS), MAX_NUMBERS // n))


def numbers(num_rows: int, n: int) -> int:
    """About how many numbers the archive and its upkeep take. With no rows there is none."""
    size = _slots(num_rows, n) + num_rows if num_rows else 0
    return size * (3 * n + size)


def start(x: Array, fun: Array, num_rows: int) -> Kept:
    """An archive for a run with `num_rows` weight vectors, holding the best of these points."""
    size = _slots(num_rows, x.shape[1])
    no_x, no_fun = (jnp.zeros((size, a.shape[1]), a.dtype) for a in (x, fun))
    return offer(Kept(no_x, no_fun, jnp.zeros(size, bool)), x, fun)


def no_worse(a: Array, b: Array) -> Array:
    """Entry (i, k) says whether a[i] is at or below b[k] in every objective."""
    each = (a[:, j, None] <= b[None, :, j] for j in range(a.shape[1]))
    return functools.reduce(jnp.logical_and, each)


def extent(fun: Array, valid: Array) -> tuple[Array, Array]:
    """The lowest and highest value of each objective: for a front, its ideal and nadir."""
    return choose(valid, fun, jnp.inf).min(axis=0), choose(valid, fun, -jnp.inf).max(axis=0)


def scale(kept: Kept, units: Array) -> Array:
    """The front's extent in each objective, or `units` while it has none."""
    low, high = extent(kept.fun, kept.valid)
    return jnp.where(high - low > 1e-9 * units, high - low, units)


def normalised(fun: Array, valid: Array) -> Array:
    """Objectives scaled to [0, 1] over the valid points, so that their units do not matter."""
    low, high = extent(fun, valid)
    return choose(valid, divide(fun - low[None], (high - low)[None]), 0)


def depth(kept: Kept, fun: Array, scale: Array) -> Array:
    """By how much, in every scaled objective, some kept point beats the value `fun`; at least 0."""
    margins = ((fun[j] - kept.fun[:, j]) / scale[j] for j in range(len(fun)))
    return finite_or_zero(
        jnp.max(functools.reduce(jnp.minimum, margins), where=kept.valid, initial=0)
    )


def gains(kept: Kept, fun: Array, scale: Array, num_rows: int) -> Array:
    """Whether some value lies beyond the archive by half the spacing of so many rows, or more."""
    margin = num_rows ** (-1 / (len(scale) - 1)) / 2 * scale
    covered = jnp.any(no_worse(kept.fun, fun + margin[None]) & kept.valid[:, None], axis=0)
    return jnp.any(jnp.isfinite(fun).all(axis=1) & ~covered)


def offer(kept: Kept, x: Array, fun: Array, trade_off: float = 0) -> Kept:
    """Add the points that nothing dominates or equals, and drop those that they dominate.

    If too many remain, the most crowded go. Valid entries come first.

    With a `trade_off`, a point also loses if it gains less than that share of what it gives
    up. Such a point is often far from the front, and would distort its scale for good.
    """
    low, high = extent(kept.fun, kept.valid)
    known = (kept.valid.sum() >= MIN_FOR_SCALE) & jnp.all(high > low)

    def tilted(fun: Array) -> Array:
        # The clip spares a point that really extends a front which is still tiny.
        scaled = (fun - low[None]) / (high - low)[None]
        return scaled + trade_off * jnp.clip(scaled, -10, 10).sum(axis=1, keepdims=True)

    def beats(a: Array, b: Array) -> Array:
        exactly = no_worse(a, b)
        return exactly | (known & no_worse(tilted(a), tilted(b))) if trade_off else exactly

    new = jnp.isfinite(fun).all(axis=1)
    new &= ~jnp.any(beats(kept.fun, fun) & kept.valid[:, None], axis=0)
    among = beats(fun, fun)
    earlier = ~jnp.tri(len(fun), dtype=bool)
    new &= ~jnp.any(among & (~among.T | earlier) & new[:, None], axis=0)
    old = kept.valid & ~jnp.any(beats(fun, kept.fun) & new[:, None], axis=0)

    size = len(old)
    both = Kept(*(jnp.concatenate(pair) for pair in ((kept.x, x), (kept.fun, fun), (old, new))))
    order = jax.lax.cond(
        both.valid.sum() > size,
        lambda: jnp.argsort(-_room(jax.lax.stop_gradient(both.fun), both.valid))[:size],
        lambda: jnp.argsort(~both.valid)[:size],
    )
    return rows(both, order)


def _room(fun: Array, valid: Array) -> Array:
    """Each point's squared distance to the nearest earlier one; the front's ends have most.

    Of two close points only the later is crowded, so thinning leaves no holes.
    """
    scaled = normalised(fun, valid)
    earlier = jnp.tri(len(fun), k=-1, dtype=bool) & valid[None]
    room = jnp.min(jnp.where(earlier, squared_distances(scaled, scaled), jnp.inf), axis=1)
    ends = jnp.argmin(choose(valid, scaled, jnp.inf), axis=0), jnp.argmax(scaled, axis=0)
    return jnp.where(valid, room.at[jnp.concatenate(ends)].set(jnp.inf), -1)
