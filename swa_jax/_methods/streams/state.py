"""All that the tick knows, and how `Streams` begins."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods import windows
from swa_jax._methods.cancellation import Check
from swa_jax._methods.local import solver
from swa_jax._methods.local.descent import Descent
from swa_jax._methods.minima import Minima
from swa_jax._methods.moves.move import POLISH, START
from swa_jax._methods.moves.portfolio import FOR_STREAMS, Portfolio
from swa_jax._methods.points import Box
from swa_jax._methods.progress import Progress
from swa_jax._methods.protocol import Task
from swa_jax._numerics.arrays import each_row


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
    alone: Array  # The first descent has yet to show whether it reaches the target by itself.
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
    return Search(seed, streams, *known, starts, jnp.int32(1), no, landed, matters, check)


def start(seed: Array, task: Task, starts: Array, progress: Progress, count: int) -> Search:
    """Return a search whose first stream is about to land on `starts[0]`. Any others wait."""
    descent = solver.begin(starts[0], task, forgetful=True)
    search = idle(seed, task, starts, descent, count, FOR_STREAMS)
    streams = search.streams._replace(active=(jnp.arange(count) == 0) & (progress.remaining > 0))
    return search._replace(streams=streams, alone=progress.target > -jnp.inf)


def resumed(search: Search, progress: Progress, minima: Minima) -> Search:
    """Return a new search with the minima of an earlier one. It first polishes the best point."""
    (descent, job, active), now = search.streams, jnp.ones((), bool)
    descent = each_row(lambda d: solver.restart(d, now, progress.best.x), descent)
    job = job._replace(move=jnp.full_like(job.move, POLISH), descends=jnp.ones_like(job.descends))
    taken = jnp.int32(len(search.starts))
    return search._replace(streams=Stream(descent, job, active), minima=minima, taken=taken)


def window(task: Task, reach: Array) -> Box:
    """Return the part of the box within this reach."""
    return task.box.within(reach) if task.wide else task.box
