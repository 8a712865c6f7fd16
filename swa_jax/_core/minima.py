"""The table of the best distinct minima, which takes one more at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.archive import ROUGHLY_SAME, SAME_MINIMUM, SIZE, Kept
from swa_jax._core.points import Box
from swa_jax._linalg.arrays import count, take_row
from swa_jax._xla.control import until_all_rest


class Minima(NamedTuple):
    """The best comes first. An empty slot has an infinite value."""

    x: Array  # (n, size): a column for each, since a kernel works fastest along the last axis.
    fun: Array  # (size,)
    notes: Array | None = None  # (rows, size): further numbers, which move with their entries.

    @staticmethod
    def empty(x: Array, size: int = SIZE, notes: int = 0) -> "Minima":
        """Return an empty table for points like x. Any rows of notes begin at 1."""
        ones = jnp.ones((notes, size), x.dtype) if notes else None
        return Minima(jnp.zeros((len(x), size), x.dtype), jnp.full(size, jnp.inf, x.dtype), ones)

    def replaced(self, kept: Kept) -> "Minima":
        """Return a table of the same size that holds the first minima of an `archive`."""
        size = min(len(self.fun), len(kept.fun))
        fun = jnp.where(kept.valid, kept.fun, jnp.inf)[:size]
        fun = jnp.full_like(self.fun, jnp.inf).at[:size].set(fun)
        return self._replace(x=self.x.at[:, :size].set(kept.x[:size].T), fun=fun)

    def first(self, size: int) -> "Minima":
        """Return the table of its best entries. The arrays may have leading axes."""
        return jax.tree.map(lambda each: each[..., :size], self)

    @property
    def filled(self) -> Array:
        return count(self.fun < jnp.inf)

    def inserted(
        self,
        x: Array,
        fun: Array,
        box: Box,
        doubt: Array | float = 0.0,
        notes: Array | None = None,
        same: float = SAME_MINIMUM,
    ) -> "Minima":
        """Return the table with one more minimum, whose value may be too high by `doubt`.

        Two entries within the `same` share of the box are one minimum. The lower stays, or of
        equal ones the newer. An infinite value changes nothing.
        """
        slots = jnp.arange(len(self.fun), dtype=jnp.int32)
        apart = jnp.abs(self.x - x[:, None]) * box.per_width[:, None]
        if box.periodic:
            apart = jnp.abs(box.shortest(apart.T)).T
        # The entries move down by one, from the new one's place to its twin's or else to the end.
        reach = jnp.where(jnp.abs(self.fun - fun) < doubt, ROUGHLY_SAME, same)
        twin = jnp.all(apart <= reach[None], axis=0) & jnp.isfinite(self.fun)
        changes = (self.fun >= fun) & (slots <= jnp.min(jnp.where(twin, slots, len(slots))))
        before = jnp.concatenate([jnp.full(1, -jnp.inf, fun.dtype), self.fun[:-1]])

        def moved(old: Array, new: Array) -> Array:
            later = jnp.pad(old[:, :-1], [(0, 0), (1, 0)])
            return jnp.where(
                changes[None], jnp.where((before < fun)[None], new[:, None], later), old
            )

        x, notes = jax.tree.map(moved, (self.x, self.notes), (x, notes))
        return Minima(x, jnp.where(changes, jnp.maximum(before, fun), self.fun), notes)

    def without(self, slot: Array) -> "Minima":
        """Return the table without this entry, if it has one."""
        later = jnp.arange(len(self.fun)) >= slot
        table = self._replace(fun=jnp.where(jnp.arange(len(later)) == slot, jnp.inf, self.fun))
        order = jnp.where(
            later, jnp.append(jnp.arange(1, len(later)), slot), jnp.arange(len(later))
        )
        return jax.tree.map(lambda each: each[..., order], table)

    def with_all(self, x: Array, fun: Array, box: Box) -> "Minima":
        """Return the table with a batch of minima. It takes a turn only for those that get in."""

        def insert(loop: tuple[Minima, Array]) -> tuple[Minima, Array]:
            table, left = loop
            row = jnp.argmin(left)
            point, value = take_row((x, left), row)
            table = table.inserted(point, jnp.where(value < table.fun[-1], value, jnp.inf), box)
            return table, jnp.where(jnp.arange(len(x)) == row, jnp.inf, left)

        return until_all_rest(lambda loop: loop[1].min() < loop[0].fun[-1], insert, (self, fun))[0]

    def led_by(self, x: Array, fun: Array, box: Box, same: float = SAME_MINIMUM) -> "Minima":
        """Return the table with the best point of the run in its first place."""
        # A minimum can be lower than that point only by grace of a constraint's tolerance.
        return Minima(self.x, jnp.maximum(self.fun, fun)).inserted(x, fun, box, same=same)

    def archive(self) -> Kept:
        """Return its entries as rows. The arrays may have leading axes."""
        return Kept(self.x.swapaxes(-1, -2), self.fun, self.fun < jnp.inf)
