"""The queue of the jobs that must not be dropped. A free stream takes these before any offer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._linalg.arrays import choose, count, each_row, take_row


class Waiting(NamedTuple):
    """A job in the queue, or a row of them."""

    x: Array
    move: Array
    descends: Array


class Queue(NamedTuple):
    """A ring of fixed size, first in and first out."""

    jobs: Waiting
    taken: Array  # The counts of all the jobs that have left it,
    added: Array  # and of all that have entered.

    @staticmethod
    def of(jobs: Waiting, room: int) -> "Queue":
        """Return a queue that holds these jobs, and has room for so many more."""
        ring = jax.tree.map(lambda a: jnp.pad(a, [(0, room)] + [(0, 0)] * (a.ndim - 1)), jobs)
        return Queue(ring, jnp.int32(0), jnp.int32(len(jobs.x)))

    @property
    def length(self) -> Array:
        return self.added - self.taken

    def _slot(self, number: Array) -> Array:
        size = len(self.jobs.x)
        return jax.lax.rem(number, jnp.int32(size)) if size > 1 else jnp.zeros_like(number)

    def at(self, places: Array) -> Waiting:
        """Return the jobs at these places from the head. Beyond its length they mean nothing."""
        index = self._slot(self.taken + places)
        return each_row(lambda i: take_row(self.jobs, i), index)

    def without(self, taken: Array) -> "Queue":
        """Return it after each stream that is marked has taken a job from its head."""
        return self._replace(taken=self.taken + count(taken))

    def with_job(self, job: Waiting, now: Array) -> "Queue":
        """If `now`, add a job at its end, unless it is full."""
        size = len(self.jobs.x)
        now &= self.length < size
        here = now & (jnp.arange(size, dtype=jnp.int32) == self._slot(self.added))
        jobs = choose(here, jax.tree.map(lambda a: a[None], job), self.jobs)
        return self._replace(jobs=jobs, added=self.added + now)
