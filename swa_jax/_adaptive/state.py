"""All that the search for one objective knows, and how it begins."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._adaptive.bandit import Bandit
from swa_jax._adaptive.explorers import EXPLORERS
from swa_jax._adaptive.explorers.explorer import Context
from swa_jax._adaptive.moves.move import Basin, Ends
from swa_jax._adaptive.moves.portfolio import for_adaptive
from swa_jax._adaptive.policy import Thorough
from swa_jax._adaptive.streams import state as ticking
from swa_jax._adaptive.streams.state import Stream
from swa_jax._adaptive.summary import Summary
from swa_jax._methods import archive
from swa_jax._methods.constraints import ranked
from swa_jax._methods.local import bisection as bisections
from swa_jax._methods.local import solver
from swa_jax._methods.local.bisection import Bisection
from swa_jax._methods.minima import Minima
from swa_jax._methods.models import funnel
from swa_jax._methods.points import Point
from swa_jax._methods.progress import Progress
from swa_jax._methods.protocol import Task
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import rounding, rows
from swa_jax._search.state import window

# The bandit's arms, each of which evaluates in a phase of its name.
ARMS = (*(name for name, kind in EXPLORERS.items() if kind.size), "streams")
# A solo descent is from an explorer's landing, and has that explorer's number, or is the leader's.
LEADER, NOBODY = len(EXPLORERS), len(EXPLORERS) + 1


class Round(NamedTuple):
    number: Array
    seed: Array
    reach: Array  # Of the window in which the explorers work.
    began: Array  # The points that had been spent, as a float.
    ends_at: Array  # The evaluations at which its turns end.
    turns: Array  # The batches that each arm has left.
    won: Array  # The arms that have improved the best point,
    best: Array  # and its merit at the last check.
    surveying: Array  # The table has too few minima for a bowl.
    serial: Array  # The streams begin one descent at a time, and it then runs alone.
    last: Array

    def gained(self, progress: Progress, eps: float) -> Array:
        """Return whether the best point has improved since the last check."""
        return progress.best.merit < self.best - 100 * rounding(self.best, eps)


class Solo(NamedTuple):
    """A stream that is taken out of its lane to run alone, as a batch of one."""

    stream: Stream
    ends: Ends
    lane: Array
    source: Array
    limit: Array  # The count of points at which it must stop.
    known: Array  # Its landing is the best point, whose gradient is at hand.


class Search(NamedTuple):
    core: ticking.Search  # What the tick knows.
    ends: Ends  # Each stream's lowest since they were last recorded,
    ticks: Array  # which was so many ticks ago.
    summary: Summary
    round: Round
    arms: Bandit
    explorers: dict[str, Any]
    landings: Array  # One for each explorer,
    waiting: Array  # and whether it waits for its descent.
    solo: Solo
    bisection: Bisection

    @property
    def policy(self) -> Thorough:
        return Thorough(self.core.minima, self.summary, self.round.surveying, self.round.serial)

    def context(self, task: Task, progress: Progress, salt: Array | int) -> Context:
        """Return what an explorer may go by. Each `salt` gives another seed."""
        now, metric = self.round, self.explorers["regression"].metric
        task, spent = task.within(window(task, now.reach)), progress.spent.astype(now.began.dtype)
        known = self.core.minima, self.summary, metric
        return Context(
            task,
            progress.best,
            spent,
            progress.num_evals.astype(spent.dtype),
            progress.price,
            now.number,
            noise.fold(now.seed, salt),
            *known,
        )


def start(
    seed: Array, task: Task, starts: Point, lanes: int, wanted: Array | None = None
) -> Search:
    """Return a search whose best start is about to lead. The next best will each get a stream.

    `wanted` has an entry for each minimum that the user wants, if there are several.
    """
    x = starts.x[jnp.argsort(ranked(starts))[:lanes]] if len(starts.x) > 1 else starts.x
    (n,), dtype, descent = x[0].shape, x.dtype, solver.begin(x[0], task)
    moves = for_adaptive(task.whole is not None, wanted is not None)
    core = ticking.idle(noise.fold(seed, 0), task, x, descent, lanes, moves)
    size = max(funnel.minima_needed(n), archive.SIZE)
    table = Minima.empty(x[0], *((size,) if wanted is None else (max(size, len(wanted)), 2)))
    core = core._replace(minima=table, taken=jnp.int32(len(x) + 1))

    zero, no, streams = jnp.zeros((), jnp.int32), jnp.zeros((), bool), core.streams
    descent, none = streams.descent, streams.active
    basin = None if wanted is None else Basin(none, jnp.zeros(lanes, dtype))
    ends = Ends(streams.job.move, descent.x, descent.fun, none, none, none, basin)
    turns, nothing = jnp.zeros(len(ARMS), jnp.int32), jnp.zeros((), dtype)
    now = Round(
        zero,
        noise.fold(seed, 1),
        core.reach,
        nothing,
        zero,
        turns,
        turns > 0,
        nothing,
        no,
        no,
        no,
    )
    return Search(
        core,
        ends,
        zero,
        Summary.none(dtype),
        now,
        Bandit.init(len(ARMS), dtype),
        new_explorers(noise.fold(seed, 2), x[0]),
        jnp.tile(x[0], (len(EXPLORERS), 1)),
        jnp.zeros(len(EXPLORERS), bool),
        Solo(*rows((streams, ends), slice(1)), zero, zero + NOBODY, zero, no),
        bisections.start(x[0]),
    )


def new_explorers(seed: Array, x: Array) -> dict[str, Any]:
    """Return explorers that know nothing, for points like x."""
    centre = noise.dice(seed, x.shape, x.dtype)
    return {name: kind.init(centre) for name, kind in EXPLORERS.items()}


def with_table(search: Search, table: Minima) -> Search:
    summary = search.summary.with_table(search.core.minima, table)
    return search._replace(core=search.core._replace(minima=table), summary=summary)


def with_minima(search: Search, known: archive.Kept) -> Search:
    """Return a new search with the minima of an earlier one, whose opening descent is past."""
    search = with_table(search, search.core.minima.replaced(known))
    return search._replace(round=search.round._replace(number=jnp.int32(1)))
