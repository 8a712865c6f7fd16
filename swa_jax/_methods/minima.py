"""The table of the best distinct minima, which takes one more at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.archive import ROUGHLY_SAME, SAME_MINIMUM, SIZE, Kept
from swa_jax._methods.points import Box
from swa_jax._numerics.arrays import count, take_row
from swa_jax._numerics.control import until_all_rest


class Minima(NamedTuple):
    """The best comes first. An empty slot has an infinite value."""

    x: Array  # (n, size): a column for each, since a kernel works fastest along the last axis.
    fun: Array  # (size,)

    @staticmethod
    def empty(x: Array, size: int = SIZE) -> "Minima":
        """Return an empty table for points like x."""
        return Minima(jnp.zeros((len(x), size), x.dtype), jnp.full(size, jnp.inf, x.dtype))

    def replaced(self, kept: Kept) -> "Minima":
        """Return a table of the same size that holds the first minima of an `archive`."""
        size = min(len(self.fun), len(kept.fun))
        fun = jnp.where(kept.valid, kept.fun, jnp.inf)[:size]
        empty = jnp.full_like(self.fun, jnp.inf)
        return Minima(self.x.at[:, :size].set(kept.x[:size].T), empty.at[:size].set(fun))

    @property
    def filled(self) -> Array:
        return count(self.fun < jnp.inf)

    def inserted(self, x: Array, fun: Array, box: Box, doubt: Array | float = 0.0) -> "Minima":
        """Return the table with one more minimum, whose value may be too high by `doubt`.

        Of two entries for one minimum the lower stays, or of equal ones the newer. An infinite
        value changes nothing.
        """
        slots = jnp.arange(len(self.fun), dtype=jnp.int32)
        apart = jnp.abs(self.x - x[:, None]) * box.per_width[:, None]
        # The entries move down by one, from the new one's place to its twin's or else to the end.
        reach = jnp.where(jnp.abs(self.fun - fun) < doubt, ROUGHLY_SAME, SAME_MINIMUM)
        twin = jnp.all(apart <= reach[None], axis=0) & jnp.isfinite(self.fun)
        changes = (self.fun >= fun) & (slots <= jnp.min(jnp.where(twin, slots, len(slots))))
        before = jnp.concatenate([jnp.full(1, -jnp.inf, fun.dtype), self.fun[:-1]])
        shifted = jnp.where(
            (before < fun)[None], x[:, None], jnp.pad(self.x[:, :-1], [(0, 0), (1, 0)])
        )
        return Minima(
            jnp.where(changes[None], shifted, self.x),
            jnp.where(changes, jnp.maximum(before, fun), self.fun),
        )

    def with_all(self, x: Array, fun: Array, box: Box) -> "Minima":
        """Return the table with a batch of minima. It takes a turn only for those that get in."""

        def insert(loop: tuple[Minima, Array]) -> tuple[Minima, Array]:
            table, left = loop
            row = jnp.argmin(left)
            point, value = take_row((x, left), row)
            twins = box.separation(x, point[None]) <= SAME_MINIMUM
            left = jnp.where(twins | (jnp.arange(len(x)) == row), jnp.inf, left)
            return table.inserted(
                point, jnp.where(value < table.fun[-1], value, jnp.inf), box
            ), left

        return until_all_rest(lambda loop: loop[1].min() < loop[0].fun[-1], insert, (self, fun))[0]

    def led_by(self, x: Array, fun: Array, box: Box) -> "Minima":
        """Return the table with the best point of the run in its first place."""
        # A minimum can be lower than that point only by grace of a constraint's tolerance.
        return self._replace(fun=jnp.maximum(self.fun, fun)).inserted(x, fun, box)

    def archive(self, size: int | None = None) -> Kept:
        """Return its first entries, or all. The arrays may have leading axes."""
        x, fun = self.x[..., :size], self.fun[..., :size]
        return Kept(x.swapaxes(-1, -2), fun, fun < jnp.inf)
