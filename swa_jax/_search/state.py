"""The records that a tick reads and writes. S is the number of streams, and n that of variables.

A stream is a local descent that takes one evaluation at a time. A sample is a point that is only
evaluated. A job is either of them, from the move that has proposed it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.minima import Minima
from swa_jax._core.points import Box, Constraints, Point
from swa_jax._core.task import Task
from swa_jax._descent.bisection import Bisection
from swa_jax._descent.cancellation import Check
from swa_jax._descent.descent import Descent
from swa_jax._linalg.arrays import rows
from swa_jax._search.queue import Queue

MOVE = jnp.int8  # The dtype of a move's number, which is its place in the preset's list.
START = 0  # The first move of every list. The user's starts count as its jobs.
POLISH = -1  # Stands for a move in a descent from the best point.


class Job(NamedTuple):
    """Each array has an entry for each stream."""

    move: Array
    descends: Array  # Otherwise it is a sample.
    uniform: Array  # Its first point is a uniform one of the search's window.
    independent: Array  # Its first point owes nothing to the minima, so it can confirm one.
    reach: Array  # Of the window in which it descends, (S, n); see `windows`.
    # In a long search, the descent is of use if it ends below this, even above the best minimum.
    bar: Array | None = None

    @property
    def bare(self) -> "Job":
        """The job without what only its descent needs."""
        return self._replace(reach=None, bar=None)

    @staticmethod
    def of(move: int, reach: Array, long: bool, descends: Array | bool = True) -> "Job":
        """Return the job of a point that no move has drawn: a polish, or a start of the user's."""

        def each(value: Array | float, dtype: Any) -> Array:
            return jnp.full(len(reach), value, dtype)

        return Job(
            move=each(move, MOVE),
            descends=each(descends, bool),
            uniform=each(False, bool),
            independent=each(move == START, bool),
            reach=reach,
            bar=each(-jnp.inf, reach.dtype) if long else None,
        )


class Offer(NamedTuple):
    """A job for each stream. One that descends is dropped if the stream is busy."""

    job: Job
    x: Array  # (S, n)
    relative: Array  # The variables of x that are steps from the best point, as it then is.
    pinned: Array | None  # With integer variables, those that the descent must leave as they are.


class Basin(NamedTuple):
    """What a search for several minima must know of where a descent has ended."""

    converged: Array
    reach: Array  # As a share of the box. A known minimum within it is the same one.


class Entry(NamedTuple):
    """What a tick has shown of each stream. A round's entries are its log."""

    move: Array
    evaluated: Array
    x: Array  # The sample, or the lowest point of the descent so far.
    fun: Array  # The value at the point that was evaluated,
    grad: Array | None  # and its gradient, if a move needs that.
    uniform: Array  # That point is a uniform one, and so is x.
    ended: Array  # A descent has ended,
    won: Array  # at a new best minimum,
    returned: Array  # or back at the best one.
    minimum: Array  # Its value, if x is a feasible minimum, and else infinity.
    # Only a long search logs the rest.
    stepped: Array | None = None  # The point was a descent's,
    awaited: Array | None = None  # and one that the search waits for,
    flat: Array | None = None  # or one that has ended at once, for want of a slope.
    constraints: Constraints | None = None  # Only their `excess` and `surcharge`.
    basin: Basin | None = None

    def samples(self, count: int) -> Point:
        """Return its last rows, where a long search has its samples. Any other has no value."""
        assert self.stepped is not None and self.grad is not None
        fun = jnp.where(self.evaluated & ~self.stepped, self.fun, jnp.nan)
        return rows(Point(self.x, fun, self.grad, self.constraints), slice(-count, None))

    def of(self, move: int) -> "Entry":
        """Return it with only this move's points marked as evaluated, and only its ends."""
        flags = "evaluated", "ended", "won", "returned"
        return self._replace(**{name: (self.move == move) & getattr(self, name) for name in flags})

    def emptied(self) -> "Entry":
        return jax.tree.map(jnp.zeros_like, self)


class Guide(NamedTuple):
    """What the last review of a long search has told its ticks."""

    # The table's values: the spacing that a fit to them must resolve, and their upper quartile.
    resolution: Array
    high: Array
    width: Array  # The most descents that may be under way at once.
    wanted: Minima | None  # The minima so far, if the user wants several.


class Core(NamedTuple):
    """The streams, and the little else that a tick needs."""

    descent: Descent  # Each array has a row for each stream.
    job: Job  # Of that descent.
    under_way: Array  # The descent has begun, and has neither ended nor been dropped.
    began_at: Array  # (S, n)
    # The job of each point of the batch, which is `bare`. A sample interrupts the descent.
    evaluating: Job
    queue: Queue
    lowest_end: Array  # The least value at which a descent has ended.
    alone: Array  # The first descent has yet to show whether it reaches the target by itself.
    matters: Array  # The real variables that have had a slope at some point.
    check: Check  # Of the best value's rounding, in a very wide box.
    seed: Array  # For that check.
    # Only a long search has the rest.
    guide: Guide | None = None
    bisection: Bisection | None = None
    tests: Array | None = None  # With several minima, the test of its end that each descent makes.


def window(task: Task, reach: Array) -> Box:
    """Return the part of the box within this reach. An ordinary box is its own only window."""
    return task.box.within(reach) if task.wide else task.box


def places(mask: Array) -> Array:
    """Return, for each stream, how many before it are marked."""
    if len(mask) == 1:
        return jnp.zeros(1, jnp.int32)
    return jnp.cumsum(mask, dtype=jnp.int32) - mask
