"""How a search begins: from the user's starts, or from what an earlier search has found."""

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods import windows
from swa_jax._methods.archive import Kept
from swa_jax._methods.cancellation import Check
from swa_jax._methods.local import solver
from swa_jax._methods.models import bowl
from swa_jax._methods.progress import Progress
from swa_jax._methods.protocol import Batch, Task
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import along, each_row
from swa_jax._search import offers
from swa_jax._search.moves.move import Situation
from swa_jax._search.preset import Preset
from swa_jax._search.protocol import Search
from swa_jax._search.queue import Queue, Waiting
from swa_jax._search.review import Memory
from swa_jax._search.state import MOVE, POLISH, START, Core, Entry, Job

ROOM = 1  # In the queue, for the jobs that moves add.


def begin(task: Task, preset: Preset, seed: Array, starts: Array, progress: Progress) -> Search:
    """Return a search whose first stream is about to evaluate `starts[0]`. Any others wait."""
    x, streams, ticks = starts[0], preset.streams, preset.ticks(task.size)
    reach = windows.reach_at(task.box, x) if task.wide else jnp.full_like(x, jnp.inf)
    descent = solver.begin(x, task, forgetful=True)
    descent = jax.tree.map(lambda a: jax.lax.broadcast(a, (streams,)), descent)
    wanted = (jnp.arange(streams) == 0) & (progress.remaining > 0)
    job = Job.of(START, along(reach, descent.x), descends=len(starts) == 1)
    core = Core(
        descent=descent,
        job=job,
        under_way=wanted & job.descends,
        began_at=descent.x,
        evaluating=job._replace(reach=None),
        queue=_queue_of(starts),
        lowest_end=jnp.full((), jnp.inf, x.dtype),
        alone=progress.target > -jnp.inf,
        matters=jnp.zeros(len(x), bool),
        check=Check.none(x, task.box),
        seed=seed,
    )
    memory = Memory.init(preset, noise.fold(seed, 0), x, reach)
    situation = Situation.of(task, preset.tuning, reach, x, memory.seed, ticks * streams)
    proposal = memory.moves[preset.first].propose(situation)
    assert proposal is not None
    first = offers.first(preset.first, proposal, situation)
    return Search(
        batch=Batch(descent.x, wanted),
        core=core,
        offers=jax.tree.map(lambda a: a.reshape(ticks, streams, *a.shape[1:]), first),
        log=_empty_log(ticks, descent.x),
        memory=memory,
    )


def resumed(search: Search, progress: Progress, minima: Kept) -> Search:
    """Return a new search with the minima of an earlier one. It first polishes the best point."""
    core, now = search.core, jnp.ones((), bool)
    descent = each_row(lambda each: solver.restart(each, now, progress.best.x), core.descent)
    job = Job.of(POLISH, core.job.reach)
    core = core._replace(
        descent=descent,
        job=job,
        under_way=search.batch.wanted,
        began_at=descent.trial,
        evaluating=job._replace(reach=None),
        # The starts of a stack have been evaluated, but each may still need its descent.
        queue=core.queue._replace(taken=core.queue.added // 2),
    )
    memory = search.memory._replace(minima=search.memory.minima.replaced(minima))
    return search._replace(batch=search.batch._replace(x=descent.trial), core=core, memory=memory)


def _queue_of(starts: Array) -> Queue:
    """Return the queue for all but the first job of the starts.

    A stack of them is first evaluated, so that the result is never worse. Then each has a descent.
    """
    x = jnp.concatenate([starts[1:], starts]) if len(starts) > 1 else starts[:0]
    descends = jnp.arange(len(x)) >= len(starts) - 1
    return Queue.of(Waiting(x, jnp.full(len(x), START, MOVE), descends), ROOM)


def _empty_log(ticks: int, x: Array) -> Entry:
    """Return a log for streams at the rows of x."""
    points = jnp.zeros((ticks, *x.shape), x.dtype)
    no, zeros = jnp.zeros(points.shape[:2], bool), jnp.zeros(points.shape[:2], x.dtype)
    return Entry(
        move=no.astype(MOVE),
        evaluated=no,
        x=points,
        fun=zeros,
        grad=points if bowl.needs_gradients(x.shape[1]) else None,
        uniform=no,
        ended=no,
        won=no,
        returned=no,
        minimum=zeros,
    )
