"""The best distinct minima, each to full precision, for a user who has asked for all of them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.archive import SAME_MINIMUM, Kept
from swa_jax._methods.points import Box
from swa_jax._numerics.arrays import along, comparable, count


class Collection(NamedTuple):
    """Slots fill in order, and an empty one has an infinite value."""

    x: Array  # (size, n)
    fun: Array  # (size,)
    room: Array  # At most the distance from each to the nearest of those that came before it.
    finds: Array  # How many descents have ended at each.
    tie: Array  # Values within this count as equal.

    @property
    def bar(self) -> Array:
        """The value that a new minimum must beat."""
        return self.fun.max()

    def distances(self, x: Array, box: Box) -> Array:
        return jnp.where(
            jnp.isfinite(self.fun), box.around(x).separation(self.x, along(x, self.x)), jnp.inf
        )

    def holds(self, x: Array, fun: Array, box: Box) -> Array:
        """Return whether a descent that has come to x is in a minimum that is known better."""
        return jnp.any((self.distances(x, box) < SAME_MINIMUM) & (self.fun <= fun))


def empty(size: int, n: int, dtype: Any) -> Collection:
    none = jnp.full(size, jnp.inf, dtype)
    return Collection(
        jnp.zeros((size, n), dtype), none, none, jnp.zeros(size, jnp.int32), jnp.zeros((), dtype)
    )


def admit(old: Collection, x: Array, fun: Array, tie: Array, box: Box) -> tuple[Collection, Array]:
    """Enter a minimum, and say whether that was a gain. Values within `tie` count as equal.

    Of equal ones the most crowded goes, so the points in a flat valley spread out.
    """
    apart, slots = old.distances(x, box), jnp.arange(len(old.fun))
    nearest = jnp.argmin(apart)
    known = apart[nearest] < SAME_MINIMUM
    worst = jnp.argmin(jnp.where(old.fun >= old.bar - tie, old.room, jnp.inf))
    worst = jnp.where(old.fun[worst] >= old.bar - tie, worst, jnp.argmax(old.fun))
    slot = jnp.where(known, nearest, worst)
    # Its neighbor may have gone since its room was measured.
    others = slots != slot
    had, has = (jnp.where(others, d, 1).min() for d in (old.distances(old.x[slot], box), apart))
    gained = fun < old.fun[slot] - tie
    takes = jnp.where(known, fun < old.fun[slot], gained | ((fun <= old.bar + tie) & (has > had)))
    takes &= jnp.isfinite(fun)
    new = Collection(
        old.x.at[slot].set(jnp.where(takes, x, old.x[slot])),
        old.fun.at[slot].set(jnp.where(takes, fun, old.fun[slot])),
        old.room.at[slot].set(jnp.where(takes, has, had)),
        old.finds.at[slot].set(jnp.where(takes & ~known, 1, old.finds[slot] + known)),
        tie.astype(old.tie.dtype),
    )
    return new, takes & gained & ~known


def pick(collection: Collection, dice: Array) -> Array:
    """Return a minimum for each uniform number. The better and the rarer ones are likelier."""
    fun, filled = collection.fun, jnp.isfinite(collection.fun)
    low = fun.min()
    gap = jnp.where(filled, fun - low, 0)
    usual = gap.sum() / jnp.maximum(count(filled), 1)
    merit = jnp.where(usual > 0, usual / (usual + 10 * gap), 1)
    edges = jnp.cumsum(jnp.where(filled, merit**2 / collection.finds.astype(fun.dtype) ** 0.5, 0))
    return collection.x[count(dice[:, None] * edges[-1] > edges[None, :-1])]


def with_best(collection: Collection, x: Array, fun: Array, box: Box) -> Kept:
    """Return the archive, best first. The run's best point takes the place of its own minimum,
    or else of the nearest of the worst.
    """
    apart = collection.distances(x, box)
    may_go = (apart < SAME_MINIMUM) | (collection.fun >= collection.bar - collection.tie)
    goes = jnp.arange(len(apart)) == jnp.lexsort((apart, ~may_go))[0]
    values = jnp.where(goes | (apart < SAME_MINIMUM), jnp.inf, collection.fun)
    order = jnp.argsort(values)[:-1]
    # A minimum can be lower than the best point only by grace of a constraint's tolerance.
    values = comparable(jnp.append(fun, jnp.maximum(values[order], fun)))
    return Kept(jnp.vstack([x, collection.x[order]]), values, jnp.isfinite(values))
