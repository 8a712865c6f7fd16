"""How a search begins: from the user's starts, or from what an earlier search has found."""

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.archive import Kept
from swa_jax._core.minima import Minima
from swa_jax._core.points import Constraints
from swa_jax._core.progress import Progress
from swa_jax._core.task import Batch, Task
from swa_jax._descent import solver, windows
from swa_jax._descent.bisection import Bisection
from swa_jax._descent.cancellation import Check
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import along, each_row
from swa_jax._search import long, offers
from swa_jax._search.moves.move import Situation
from swa_jax._search.preset import Preset
from swa_jax._search.protocol import Search
from swa_jax._search.queue import Queue, Waiting
from swa_jax._search.review import Memory
from swa_jax._search.state import MOVE, POLISH, START, Basin, Core, Entry, Job


def begin(task: Task, preset: Preset, seed: Array, starts: Array, progress: Progress) -> Search:
    """Return a search whose first stream is about to evaluate `starts[0]`. Any others wait."""
    x, streams, ticks = starts[0], preset.streams, preset.ticks(task.size)
    reach = windows.reach_at(task.box, x) if task.wide else jnp.full_like(x, jnp.inf)
    descent = solver.begin(x, task, forgetful=not preset.long)
    descent = descent._replace(radius=jnp.full_like(descent.radius, solver.FIRST_RADIUS))
    descent = jax.tree.map(lambda a: jax.lax.broadcast(a, (streams,)), descent)
    # With several minima a descent begins a little off its start, which is evaluated apart.
    screens = len(starts) > 1 or progress.wanted_minima is not None
    wanted = (jnp.arange(streams) == 0) & (progress.remaining > 0)
    job = Job.of(START, along(reach, descent.x), preset.long, descends=not screens)
    core = Core(
        descent=descent,
        job=job,
        under_way=wanted & job.descends,
        began_at=descent.x,
        evaluating=job.bare,
        queue=_queue_of(starts, screens, max(len(preset.having("queues")), 1)),
        lowest_end=jnp.full((), jnp.inf, x.dtype),
        alone=progress.target > -jnp.inf,
        matters=jnp.zeros(len(x), bool),
        check=Check.none(x, task.box),
        seed=seed,
    )
    table = long.table(x, progress) if preset.long else Minima.empty(x)
    memory = Memory.init(preset, random_bits.fold(seed, 0), x, reach, table)
    if preset.long:
        core = core._replace(
            guide=long.guide(preset, progress, table, memory.summary),
            bisection=Bisection.at(x) if task.is_plain and preset.having("bisects") else None,
            tests=None if progress.wanted_minima is None else jnp.zeros(streams, jnp.int32),
        )
    situation = Situation.of(task, preset.tuning, reach, x, memory.seed, ticks * streams)
    proposal = memory.moves[preset.first].propose(situation)
    assert proposal is not None
    first = offers.first(preset, proposal, situation)
    entry = empty_entry(task, preset, progress, descent.x)
    return Search(
        batch=Batch(descent.x, wanted, sloped=jnp.ones((), bool) if preset.hosted else None),
        core=core,
        offers=jax.tree.map(lambda a: a.reshape(ticks, streams, *a.shape[1:]), first),
        log=jax.tree.map(lambda a: jax.lax.broadcast(a, (ticks,)), entry),
        memory=memory,
    )


def resumed(search: Search, progress: Progress, minima: Kept) -> Search:
    """Return a new search with the minima of an earlier one. It first polishes the best point."""
    core, now = search.core, jnp.ones((), bool)
    descent = each_row(lambda each: solver.restart(each, now, progress.best.x), core.descent)
    job = Job.of(POLISH, core.job.reach, core.guide is not None)
    core = core._replace(
        descent=descent,
        job=job,
        under_way=search.batch.wanted,
        began_at=descent.trial,
        evaluating=job.bare,
        # The starts of a stack have been evaluated, but each may still need its descent.
        queue=core.queue._replace(taken=core.queue.added // 2),
    )
    memory = search.memory._replace(minima=search.memory.minima.replaced(minima))
    return search._replace(batch=search.batch._replace(x=descent.trial), core=core, memory=memory)


def _queue_of(starts: Array, screens: bool, room: int) -> Queue:
    """Return the queue for all but the first job of the starts, with `room` for the moves' jobs.

    If it `screens`, all are first evaluated, so the result is never worse. Then each has a descent.
    """
    x = jnp.concatenate([starts[1:], starts]) if screens else starts[:0]
    descends = jnp.arange(len(x)) >= len(starts) - 1
    return Queue.of(Waiting(x, jnp.full(len(x), START, MOVE), descends), room)


def empty_entry(task: Task, preset: Preset, progress: Progress, x: Array) -> Entry:
    """Return the entry of a tick that has evaluated nothing, for streams at the rows of x."""
    points, no, zeros = jnp.zeros_like(x), jnp.zeros(len(x), bool), jnp.zeros(len(x), x.dtype)
    entry = Entry(
        move=no.astype(MOVE),
        evaluated=no,
        x=points,
        fun=zeros,
        grad=points if preset.logs_gradients(task.size) else None,
        uniform=no,
        ended=no,
        won=no,
        returned=no,
        minimum=zeros,
    )
    if not preset.long:
        return entry
    limits = progress.best.constraints
    return entry._replace(
        stepped=no,
        awaited=no,
        flat=no,
        constraints=limits and Constraints(None, None, None, zeros, zeros),  # pyright: ignore[reportArgumentType]
        basin=None if progress.wanted_minima is None else Basin(no, zeros),
    )
