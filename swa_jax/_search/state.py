"""The records that a tick reads and writes. S is the number of streams, and n that of variables.

A stream is a local descent that takes one evaluation at a time. A sample is a point that is only
evaluated. A job is either of them, from the move that has proposed it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods.cancellation import Check
from swa_jax._methods.local.descent import Descent
from swa_jax._methods.points import Box
from swa_jax._methods.protocol import Task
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

    @staticmethod
    def of(move: int, reach: Array, descends: Array | bool = True) -> "Job":
        """Return the job of a point that no move has drawn: a polish, or a start of the user's."""

        def each(value: Array | int, dtype: type) -> Array:
            return jnp.full(len(reach), value, dtype)

        return Job(
            move=each(move, MOVE),
            descends=each(descends, bool),
            uniform=each(False, bool),
            independent=each(move == START, bool),
            reach=reach,
        )


class Offer(NamedTuple):
    """A job for each stream. One that descends is dropped if the stream is busy."""

    job: Job
    x: Array  # (S, n)
    relative: Array  # The variables of x that are steps from the best point, as it then is.
    pinned: Array | None  # With integer variables, those that the descent must leave as they are.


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

    def of(self, move: int) -> "Entry":
        """Return it with `ended`, `won` and `returned` only where they are this move's."""
        own = self.move == move
        return self._replace(
            ended=own & self.ended, won=own & self.won, returned=own & self.returned
        )

    def emptied(self) -> "Entry":
        return jax.tree.map(jnp.zeros_like, self)


class Core(NamedTuple):
    """The streams, and the little else that a tick needs."""

    descent: Descent  # Each array has a row for each stream.
    job: Job  # Of that descent.
    under_way: Array  # The descent has begun, and has neither ended nor been dropped.
    began_at: Array  # (S, n)
    # The job of each point of the batch, without its window. A sample interrupts the descent.
    evaluating: Job
    queue: Queue
    lowest_end: Array  # The least value at which a descent has ended.
    alone: Array  # The first descent has yet to show whether it reaches the target by itself.
    matters: Array  # The real variables that have had a slope at some point.
    check: Check  # Of the best value's rounding, in a very wide box.
    seed: Array  # For that check.


def window(task: Task, reach: Array) -> Box:
    """Return the part of the box within this reach. An ordinary box is its own only window."""
    return task.box.within(reach) if task.wide else task.box


def places(mask: Array) -> Array:
    """Return, for each stream, how many before it are marked."""
    if len(mask) == 1:
        return jnp.zeros(1, jnp.int32)
    return jnp.cumsum(mask, dtype=jnp.int32) - mask
