"""An archive of non-dominated points, of fixed size."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.archive import Kept
from swa_jax._linalg.arrays import choose, divide, finite_or_zero, rounding, rows, squared_distances

SLOTS_PER_ROW = 6  # Enough to choose even rows from. Thinning costs the square of the size.
MIN_SLOTS = 600  # As for the default rows. The search needs a fine front, however few are wanted.
MIN_FOR_SCALE = 8  # Fewer points than this say little about the extent of a front.
# For the loss of a front's whole extent, a gain is negligible if it is below both these shares: of
# the extent, and of the objective's `sensitivity`, as if x had moved by that share of the box.
TRADE_OFF, RESOLUTION = 1e-4, 1e-6
CROSSED = 1e-3  # A change that takes this share of the box is more than a descent leaves undone.
PENALTY = 1e3  # A value this many times beyond the others is no trade-off, but marks a failure.
MAX_NUMBERS = 2**24  # With many variables the archive shrinks, down to two slots per row.


def _slots(num_rows: int, n: int) -> int:
    return max(2 * num_rows, min(max(SLOTS_PER_ROW * num_rows, MIN_SLOTS), MAX_NUMBERS // n))


def numbers(num_rows: int, n: int) -> int:
    """Return about how many numbers the archive and its upkeep take, or 0 with no rows."""
    size = _slots(num_rows, n) + num_rows if num_rows else 0
    return size * (3 * n + size)


def empty(x: Array, m: int, num_rows: int, constrained: bool = False) -> Kept:
    """Return an archive for `num_rows` weight vectors, m objectives and points like x."""
    size = _slots(num_rows, len(x))
    no_x, no_fun = (jnp.zeros((size, width), x.dtype) for width in (len(x), m))
    return Kept(no_x, no_fun, jnp.zeros(size, bool), no_x[:, 0] if constrained else None)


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


def scale(kept: Kept, units: Array, slopes: Array | None = None) -> Array:
    """Return the front's extent in each objective, or `units` while it has none.

    An extent that the units dwarf still counts if the `slopes` at the kept points do not.
    """
    span = spans(kept.fun, kept.valid)
    steepest = 0 * span if slopes is None else choose(kept.valid, slopes, 0).max(axis=0)
    crossed = (steepest > 0) & (span > CROSSED * steepest)
    return jnp.where((span > 1e-9 * units) | crossed, span, units)


def level(kept: Kept, scale: Array) -> Array:
    """Return a mask of the objectives that stay the same along a front on which others vary."""
    still = spans(kept.fun, kept.valid) <= 1e-9 * scale
    return still & ~still.all()


def without(level: Array, weights: Array) -> Array:
    """Drop a level objective's term, which would be a floor, if any others are left."""
    rest = jnp.where(level[None], 0, weights)
    return choose(rest.any(axis=1), rest, weights)


def sensitivity(fun: Array, slopes: Array) -> Array:
    """Return each objective's own scale at a point: its size, or its steepest slope per width.

    Where an objective spans decades, this can be far below the extent of the front.
    """
    return finite_or_zero(jnp.maximum(jnp.abs(fun), slopes))


def ordinary(sizes: Array, valid: Array, base: Array) -> Array:
    """Return a mask of the valid points with no penalty among their `sizes`, given a usual one.

    Sizes may span any number of decades. Penalties are what lies beyond a wide gap.
    """
    usual = jnp.maximum(base, 1)[None]
    ladder = jnp.sort(jnp.vstack([usual, choose(valid, jnp.maximum(sizes, usual), usual)]), axis=0)
    below_gap = jnp.where(ladder[1:] / PENALTY > ladder[:-1], ladder[:-1], jnp.inf)
    plain = valid & jnp.all(sizes <= below_gap.min(axis=0, keepdims=True), axis=1)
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


def advances(kept: Kept, fun: Array, scale: Array) -> Array:
    """Return how far each row of `fun` lies beyond the archive, as a share of the `scale`.

    That is the additive epsilon indicator: the least shift after which a kept point covers it.
    """
    shifts = ((kept.fun[:, j, None] - fun[None, :, j]) / scale[j] for j in range(len(scale)))
    least = choose(kept.valid, functools.reduce(jnp.maximum, shifts), jnp.inf).min(axis=0)
    return jnp.where(jnp.isfinite(fun).all(axis=1), jnp.maximum(least, 0), 0)


def least_gain(num_rows: int, m: int) -> float:
    """Return the advance that counts as a gain: half the spacing of so many rows."""
    return num_rows ** (-1 / (m - 1)) / 2


def offer(kept: Kept, x: Array, fun: Array, violation: Array | None = None) -> Kept:
    """Add the points that nothing dominates or equals, and drop those that they dominate.

    If too many remain, the most crowded go. Valid entries come first.
    """
    both = _joined(kept, x, fun, violation)
    return _sifted(both, len(kept.valid), lambda a, b: jnp.zeros((), bool))[0]


def offer_strictly(
    kept: Kept, x: Array, fun: Array, violation: Array | None, units: Array, slopes: Array
) -> tuple[Kept, Array]:
    """Do as `offer` does, but also refuse a point that holds a penalty or gains too little.

    Such a point would distort the front's scale for good. `units` are the objectives' usual
    changes. `slopes` has a row for each slot and then each new point, and the slots' are returned.
    """
    both, size = _joined(kept, x, fun, violation), len(kept.valid)
    valid = ordinary(both.fun - extent(both.fun, both.valid)[0][None], both.valid, units)
    values, old = _varying(both.fun, valid), valid[:size]
    low, span = extent(values[:size], old)[0], spans(values[:size], old)
    known = (old.sum() >= MIN_FOR_SCALE) & jnp.all((span > 0) | ~values.any(axis=0))
    # The clip spares a point that really extends a front which is still tiny.
    total = jnp.clip(divide(values - low[None], span[None]), -10, 10).sum(axis=1)
    negligible = jnp.minimum(TRADE_OFF * span[None], RESOLUTION * sensitivity(both.fun, slopes))

    def nearly_beats(a: slice, b: slice) -> Array:
        loss = total[None, b] - total[a, None]
        each = (
            gaining[a, None] - gaining[None, b] <= loss * jnp.maximum(rate[a, None], rate[None, b])
            for gaining, rate in zip(values.T, negligible.T, strict=True)
        )
        return functools.reduce(operator.and_, each, known & (loss > 0))

    kept, order = _sifted(both._replace(valid=valid), size, nearly_beats)
    return kept, slopes[order]


def _joined(kept: Kept, x: Array, fun: Array, violation: Array | None) -> Kept:
    new = Kept(x, fun, jnp.isfinite(fun).all(axis=1), violation)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), kept, new)


def _varying(fun: Array, valid: Array) -> Array:
    """Put 0 for an objective that does not vary, lest its rounding save a dominated point."""
    return jnp.where(spans(fun, valid)[None] > 0, fun, 0)


def _sifted(
    both: Kept, size: int, nearly_beats: Callable[[slice, slice], Array]
) -> tuple[Kept, Array]:
    """Return the archive and its rows in `both`, which has `size` held points and then new ones."""
    values, held, offered = _varying(both.fun, both.valid), slice(size), slice(size, None)
    old, new = both.valid[held], both.valid[offered]

    def beats(a: slice, b: slice) -> Array:
        return no_worse(values[a], values[b]) | nearly_beats(a, b)

    new &= ~jnp.any(beats(held, offered) & old[:, None], axis=0)
    among = beats(offered, offered)
    earlier = ~jnp.tri(len(new), dtype=bool)
    new &= ~jnp.any(among & (~among.T | earlier) & new[:, None], axis=0)
    old &= ~jnp.any(beats(offered, held) & new[:, None], axis=0)

    both = both._replace(valid=jnp.concatenate([old, new]))
    order = jax.lax.cond(
        both.valid.sum() > size,
        lambda: jnp.argsort(-_room(jax.lax.stop_gradient(both.fun), both.valid))[:size],
        lambda: jnp.argsort(~both.valid)[:size],
    )
    return rows(both, order), order


def _room(fun: Array, valid: Array) -> Array:
    """Return each point's squared distance to the nearest earlier one; the front's ends have most.

    Of two close points only the later is crowded, so thinning leaves no holes.
    """
    scaled = normalised(fun, valid)
    earlier = jnp.tri(len(fun), k=-1, dtype=bool) & valid[None]
    room = jnp.min(jnp.where(earlier, squared_distances(scaled, scaled), jnp.inf), axis=1)
    ends = jnp.argmin(choose(valid, scaled, jnp.inf), axis=0), jnp.argmax(scaled, axis=0)
    return jnp.where(valid, room.at[jnp.concatenate(ends)].set(jnp.inf), -1)
