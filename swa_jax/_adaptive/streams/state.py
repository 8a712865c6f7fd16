"""All that the tick of the streams knows."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._adaptive.moves.move import START
from swa_jax._adaptive.moves.portfolio import Portfolio
from swa_jax._methods import windows
from swa_jax._methods.cancellation import Check
from swa_jax._methods.local.descent import Descent
from swa_jax._methods.minima import Minima
from swa_jax._methods.protocol import Task


class Job(NamedTuple):
    """What each stream is doing, from the point at which it has landed."""

    move: Array  # That proposed the landing.
    descends: Array  # Otherwise the landing is only evaluated.
    uniform: Array  # The landing is a uniform point of the search's window.
    reach: Array  # Of the window in which it descends, (S, n).
    bar: Array | float = -jnp.inf  # As in `Proposal`.
    test: Array | int = 0  # If the descent has ended and its trial only tests that end, which test.


class Stream(NamedTuple):
    """All the streams, along the leading axis of each array."""

    descent: Descent
    job: Job
    active: Array  # It has a point to evaluate in the next tick.


class Search(NamedTuple):
    seed: Array
    streams: Stream
    moves: Portfolio
    minima: Minima
    lowest_end: Array  # The least value at which a descent has ended.
    reach: Array  # Of the window round the best point. An ordinary box is its own only window.
    # The user's starts, and how many jobs they have given. A stack of them is first evaluated, and
    # then each has a descent.
    starts: Array
    taken: Array
    landed: Array  # Where each stream's descent began, (S, n).
    matters: Array  # The real variables that have had a slope at some point.
    check: Check  # Of the best value's rounding, in a very wide box.


def idle(
    seed: Array, task: Task, starts: Array, descent: Descent, count: int, moves: Collection[Any]
) -> Search:
    """Return a search with so many copies of this descent from `starts[0]`, none of them active."""
    x, never, no = starts[0], jnp.full((), jnp.inf, starts.dtype), jnp.zeros((), bool)
    reach = windows.reach_at(task.box, x) if task.wide else jnp.full_like(x, jnp.inf)
    job = Job(jnp.int32(START), jnp.asarray(len(starts) == 1), no, reach, -never, jnp.int32(0))
    one = Stream(descent, job, no)
    streams = jax.tree.map(lambda a: jax.lax.broadcast(a, (count,)), one)
    known = Portfolio.init(moves, streams.descent.x), Minima.empty(x), never, reach
    landed, matters = streams.descent.x, jnp.zeros(len(x), bool)
    check = Check.none(x, task.box)
    return Search(seed, streams, *known, starts, jnp.int32(1), landed, matters, check)
