"""What a move is: a small record that learns from the log and proposes points.

It proposes one for each of the R rows of a round, which are its streams and ticks. The review then
draws for each row the move whose point it takes.
"""

from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box
from swa_jax._core.task import Task
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import along
from swa_jax._search.state import Entry, window
from swa_jax._search.tuning import Tuning


class Situation(NamedTuple):
    """What a move may go by."""

    task: Task
    tuning: Tuning
    reach: Array  # Of the window round the best point,
    box: Box  # and that window. An ordinary box is its own only window.
    origin: Array  # The best point, (R, n).
    words: Array  # Random bits, (R, n). Only one proposal is taken, so all moves share them.
    seed: Array
    # Only the review of a long search knows the rest.
    samples: int = 0  # If a round goes to samples, they take so many of its first rows.
    last_seed: Any = None  # That of the round which has just ended.
    progress: Any = None
    minima: Any = None
    summary: Any = None
    metric: Any = None
    awaits: Any = None  # The search waits for a descent: the leader's, or one from the queue.
    unpolished: Any = None  # No descent holds the best point, or has ended there.

    @staticmethod
    def of(
        task: Task, tuning: Tuning, reach: Array, best: Array, seed: Array, rows: int
    ) -> "Situation":
        words = random_bits.bits(seed, (rows, task.size))
        return Situation(task, tuning, reach, window(task, reach), along(best, words), words, seed)

    @property
    def spent(self) -> Array:
        """The points so far, as a float."""
        return self.progress.spent.astype(self.origin.dtype)

    @property
    def evals(self) -> Array:
        return self.progress.num_evals.astype(self.origin.dtype)

    @property
    def maturity(self) -> Array:
        """It rises from 0 to 1 as the run outgrows a short one. With differences, that is soon."""
        return 1 - 1 / (1 + (self.evals * self.progress.price / self.tuning.first_evals) ** 4)

    @property
    def interval(self) -> Array:
        """The points from one descent that a model proposes to its next."""
        share, least, rounds = self.tuning.interval
        return jnp.clip(self.progress.spent // share, least, rounds * len(self.words))

    def dice(self, count: int) -> Array:
        """Return so many further uniform numbers for each row, as (count, R, 1)."""
        shape = count, len(self.words), 1
        return random_bits.dice(random_bits.fold(self.seed, 3), shape, self.origin.dtype)

    def uniform_points(self) -> Array:
        """Return a uniform point of the window for each row."""
        return self.box.from_unit(random_bits.uniform(self.words, self.origin.dtype))


class Urgent(NamedTuple):
    """The start of a descent that must not be dropped, and so goes into the queue."""

    x: Array  # (n,)
    wanted: Array


class Proposal(NamedTuple):
    x: Any  # (R, n), or None if it has only an urgent descent.
    weight: Array | float = 1.0  # It multiplies the move's weight in the preset. 0 declines.
    descends: bool = True  # Otherwise the points are samples.
    uniform: Array | bool = False  # They are uniform in the window.
    independent: bool = False  # They owe nothing to the minima, so their descents can confirm one.
    follows: bool = False  # They are steps from the best point, and move along if that does.
    # They are the best point but for a few variables. The others follow it, and the descent does
    # not undo the change of an integer variable.
    keeps: bool = False
    reach: Array | None = None  # Of the window in which they descend, if that is another.
    bar: Array | float = -jnp.inf  # As in `Job`.
    urgent: Urgent | None = None


class Move(Protocol):
    """A pytree of fixed shapes. In a long search, its class may set these traits to True:

    - `queues`: the search waits for the outcome of its urgent descents.
    - `by_values`: its samples need no gradients.
    - `probes`: its descents are given up early, as `Probe` describes.
    - `bisects`: its descents are bisections.
    """

    @classmethod
    def init(cls, x: Array, tuning: Tuning) -> "Move":
        """Return one that knows nothing, given a uniform point of the unit box."""
        ...

    def learn(self, log: Entry, situation: Situation) -> "Move":
        """Return it after a round. The log has R rows, and marks only this move's own ends."""
        ...

    def propose(self, situation: Situation) -> Proposal | None:
        """Return its points, or None if it has nothing to add to such a task."""
        ...


class Memoryless(NamedTuple):
    """The base of a move that learns nothing, and so needs only `propose`."""

    @classmethod
    def init(cls, x: Array, tuning: Tuning) -> Self:
        return cls()

    def learn(self, log: Entry, situation: Situation) -> Self:
        return self
