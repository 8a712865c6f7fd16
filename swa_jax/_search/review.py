"""The review: all that is learned from a round, and all that is chosen for the next.

It files the minima, lets each move learn, and has the bandit share out the next round. The log and
the offers are handled as one row for each stream and tick.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods import windows
from swa_jax._methods.minima import Minima
from swa_jax._methods.points import Box
from swa_jax._methods.progress import Progress
from swa_jax._methods.protocol import Task
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose, take_row
from swa_jax._search import jobs, offers
from swa_jax._search.bandit import Bandit
from swa_jax._search.moves.move import Move, Situation
from swa_jax._search.preset import Preset
from swa_jax._search.protocol import Search
from swa_jax._search.queue import Waiting
from swa_jax._search.state import MOVE, Core, Entry, window
from swa_jax._search.tuning import Tuning
from swa_jax._xla.control import short_loop


class Memory(NamedTuple):
    seed: Array
    moves: tuple[Move, ...]
    bandit: Bandit
    minima: Minima
    reach: Array  # Of the window round the best point, in which the moves work.

    @staticmethod
    def init(preset: Preset, seed: Array, x: Array, reach: Array) -> "Memory":
        """Return that of a search that knows nothing, for points like x."""
        moves = tuple(kind.init(x, preset.tuning) for kind in preset.moves)
        return Memory(seed, moves, Bandit.init(len(moves), x.dtype), Minima.empty(x), reach)


def review(
    task: Task, preset: Preset, progress: Progress, search: Search
) -> tuple[Progress, Search]:
    tuning, core, memory = preset.tuning, search.core, search.memory
    rounds, box = search.log.move.shape, window(task, memory.reach)
    log: Entry = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), search.log)
    progress = progress.reviewed(progress.has_gained(box, task.eps), jobs.reserve(progress, task))

    memory = memory._replace(
        seed=noise.fold(memory.seed, 1),
        minima=_filed(memory.minima, search.log, progress.best.fun, box, tuning),
    )
    situation = Situation.of(task, tuning, memory.reach, progress.best.x, memory.seed, len(log.x))
    moves = tuple(
        move.learn(log.of(number), situation) if preset.uses(number) else move
        for number, move in enumerate(memory.moves)
    )
    memory = memory._replace(moves=moves)
    if task.wide:
        memory = _with_window(task, preset, memory, progress.best.x)
        situation = situation._replace(box=window(task, memory.reach), reach=memory.reach)

    proposals = offers.proposals(preset, memory.moves, situation)
    for number, proposal in proposals.items():
        if proposal.urgent is not None:
            job = Waiting(task.rounded(proposal.urgent.x), MOVE(number), jnp.ones((), bool))
            core = core._replace(queue=core.queue.with_job(job, proposal.urgent.wanted))
    weights = offers.weights(preset, proposals, box.lower.dtype)
    bandit, odds = memory.bandit.review(log, weights, tuning)

    def each_tick(rows: Any) -> Array:
        return jnp.tile(rows, (rounds[0],) + (1,) * (rows.ndim - 1))

    flat = jnp.all(core.descent.slope.reshape(rounds[1], -1, task.size) == 0, axis=1)
    drawn = offers.drawn(proposals, odds, situation, each_tick(_is_awaited(core)), each_tick(flat))
    return progress, search._replace(
        core=core,
        offers=jax.tree.map(lambda a: a.reshape(*rounds, *a.shape[1:]), drawn),
        log=search.log.emptied(),
        memory=memory._replace(bandit=bandit),
    )


def _is_awaited(core: Core) -> Array:
    """Return the streams that no sample is to interrupt, since the search waits for their descent.

    That is one which leads or is the first, or one which waits in the queue.
    """
    leads = (core.descent.fun < core.lowest_end) | jnp.isinf(core.lowest_end)
    return (core.under_way & leads) | (core.queue.length > 0)


def _filed(table: Minima, log: Entry, best: Array, box: Box, tuning: Tuning) -> Minima:
    """Return the table with the lowest minimum of each two ticks, which a descent takes at least.

    Several streams may end together, but then the lowest matters most.
    """
    ticks, _, n = log.x.shape
    x = log.x.reshape(ticks // 2, -1, n)
    fun = jnp.where(log.ended, log.minimum, jnp.inf).reshape(ticks // 2, -1)

    def insert(pair: Array, table: Minima) -> Minima:
        rows = take_row((x, fun), pair)
        point, value = take_row(rows, jnp.argmin(rows[1]))
        return table.inserted(point, value, box, tuning.doubt * tuning.hopeless * (value - best))

    return short_loop(ticks // 2, insert, table)


def _with_window(task: Task, preset: Preset, memory: Memory, best: Array) -> Memory:
    """Move the window if the best point no longer suits it. The moves then begin anew."""
    anew = Memory.init(preset, memory.seed, best, windows.reach_at(task.box, best))
    anew = anew._replace(minima=memory.minima)
    return choose(windows.misfits(memory.reach, best, task.box), anew, memory)
