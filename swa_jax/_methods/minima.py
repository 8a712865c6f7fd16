"""The table of the best distinct minima, which takes one more at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.archive import SAME_MINIMUM, SIZE, Kept
from swa_jax._methods.points import Box

# Two descents that were given up near one minimum may end this share of the box apart.
ROUGHLY_SAME = 0.07


class Minima(NamedTuple):
    """The best comes first. An empty slot has an infinite value."""

    x: Array  # (n, SIZE): a column for each, since a kernel works fastest along the last axis.
    fun: Array  # (SIZE,)

    @staticmethod
    def empty(x: Array) -> "Minima":
        """Return an empty table for points like x."""
        return Minima(jnp.zeros((len(x), SIZE), x.dtype), jnp.full(SIZE, jnp.inf, x.dtype))

    @staticmethod
    def of(kept: Kept) -> "Minima":
        """Return the table whose `archive` this is."""
        return Minima(kept.x.T, jnp.where(kept.valid, kept.fun, jnp.inf))

    def inserted(self, x: Array, fun: Array, box: Box, doubt: Array | float = 0.0) -> "Minima":
        """Return the table with one more minimum, whose value may be too high by `doubt`.

        Of two entries for one minimum the lower stays, or of equal ones the newer. An infinite
        value changes nothing.
        """
        slots = jnp.arange(SIZE, dtype=jnp.int32)
        apart = jnp.max(jnp.abs(self.x - x[:, None]) * box.per_width[:, None], axis=0)
        # The entries move down by one, from the new one's place to its twin's or else to the end.
        reach = jnp.where(jnp.abs(self.fun - fun) < doubt, ROUGHLY_SAME, SAME_MINIMUM)
        twin = (apart <= reach) & jnp.isfinite(self.fun)
        changes = (self.fun >= fun) & (slots <= jnp.min(jnp.where(twin, slots, SIZE)))
        before = jnp.concatenate([jnp.full(1, -jnp.inf, fun.dtype), self.fun[:-1]])
        shifted = jnp.where(
            (before < fun)[None], x[:, None], jnp.pad(self.x[:, :-1], [(0, 0), (1, 0)])
        )
        return Minima(
            jnp.where(changes[None], shifted, self.x),
            jnp.where(changes, jnp.maximum(before, fun), self.fun),
        )

    def led_by(self, x: Array, fun: Array, box: Box) -> "Minima":
        """Return the table with the best point of the run in its first place."""
        # A minimum can be lower than that point only by grace of a constraint's tolerance.
        return self._replace(fun=jnp.maximum(self.fun, fun)).inserted(x, fun, box)

    def archive(self) -> Kept:
        return Kept(self.x.swapaxes(-1, -2), self.fun, self.fun < jnp.inf)
