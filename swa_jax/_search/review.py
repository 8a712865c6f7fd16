"""The review: all that is learned from a round, and all that is chosen for the next.

It files the minima, lets each move learn, and has the bandit share out the next round. The log and
the offers are handled as one row for each stream and tick.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._core.minima import Minima
from swa_jax._core.points import Box
from swa_jax._core.progress import Progress
from swa_jax._core.task import Task
from swa_jax._descent import windows
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose, take_row
from swa_jax._search import collecting, jobs, long, offers, shares
from swa_jax._search.bandit import Bandit
from swa_jax._search.moves.move import Move, Proposal, Situation
from swa_jax._search.preset import Preset
from swa_jax._search.protocol import Search
from swa_jax._search.queue import Waiting
from swa_jax._search.state import MOVE, Core, Entry, window
from swa_jax._search.summary import Summary
from swa_jax._search.tuning import Tuning
from swa_jax._xla.control import short_loop, when


class Memory(NamedTuple):
    seed: Array
    moves: tuple[Move, ...]
    bandit: Bandit
    minima: Minima
    reach: Array  # Of the window round the best point, in which the moves work.
    summary: Summary | None  # In a long search.

    @staticmethod
    def init(preset: Preset, seed: Array, x: Array, reach: Array, minima: Minima) -> "Memory":
        """Return that of a search that knows only these minima, for points like x."""
        u = random_bits.dice(random_bits.fold(seed, 2), x.shape, x.dtype)
        moves = tuple(kind.init(u, preset.tuning) for kind in preset.moves)
        summary = Summary.none(x) if preset.long else None
        bandit = Bandit.init(len(moves), x.dtype, preset.long)
        return Memory(seed, moves, bandit, minima, reach, summary)


def review(
    task: Task, preset: Preset, progress: Progress, search: Search
) -> tuple[Progress, Search]:
    tuning, core, memory = preset.tuning, search.core, search.memory
    rounds, box = search.log.move.shape, window(task, memory.reach)
    log: Entry = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), search.log)
    if progress.wanted_minima is not None:
        table, log, progress = collecting.collect(memory.minima, log, progress, task)
    elif preset.long:
        table = memory.minima.with_all(log.x, jnp.where(log.ended, log.minimum, jnp.inf), box)
    else:
        table = _filed(memory.minima, search.log, progress.best.fun, box, tuning)
    progress = progress.reviewed(progress.has_gained(box, task.eps), jobs.reserve(progress, task))

    last_seed, memory = (
        memory.seed,
        memory._replace(seed=random_bits.fold(memory.seed, 1), minima=table),
    )
    situation = Situation.of(task, tuning, memory.reach, progress.best.x, memory.seed, len(log.x))
    if memory.summary is not None:
        log, summary = long.summed_up(task, preset, progress, log, memory.summary, memory.reach)
        memory = memory._replace(summary=summary)
        situation = long.informed(situation, preset, progress, core, table, summary)
        situation = situation._replace(last_seed=last_seed, metric=long.metric_of(memory.moves))
    moves = tuple(
        move.learn(log.of(number), situation) if preset.uses(number) else move
        for number, move in enumerate(memory.moves)
    )
    memory = memory._replace(moves=moves)
    if task.wide:
        memory = _with_window(task, preset, memory, progress)
        situation = situation._replace(box=window(task, memory.reach), reach=memory.reach)

    proposals = offers.proposals(preset, memory.moves, situation)
    core, memory = _with_urgent(task, proposals, core, memory)
    proposals = {number: each for number, each in proposals.items() if each.x is not None}
    weights = offers.weights(preset, proposals, situation)

    def each_tick(rows: Any) -> Array:
        return jnp.tile(rows, (rounds[0],) + (1,) * (rows.ndim - 1))

    if preset.long:
        core = core._replace(guide=long.guide(preset, progress, table, memory.summary))
        situation = situation._replace(awaits=situation.awaits | (core.queue.length > 0))
        sampling = [number for number, each in proposals.items() if not each.descends]
        samples = np.isin(np.arange(len(weights)), sampling)
        bandit, odds = shares.odds(preset, memory.bandit, log, weights, samples, situation)
        awaited = jnp.arange(len(log.x)) >= situation.samples
    else:
        bandit = memory.bandit.with_wins(log)
        claims = bandit.claims(weights, tuning)
        bandit = bandit.charged(bandit.totals(log.move, log.evaluated), claims)
        odds, awaited = bandit.odds(claims, len(log.x)), each_tick(_is_awaited(core))
    flat = jnp.all(core.descent.slope.reshape(rounds[1], -1, task.size) == 0, axis=1)
    drawn = offers.drawn(preset, proposals, odds, situation, awaited, each_tick(flat))
    return progress, search._replace(
        core=core,
        offers=jax.tree.map(lambda a: a.reshape(*rounds, *a.shape[1:]), drawn),
        log=search.log.emptied(),
        memory=memory._replace(bandit=bandit),
    )


def _with_urgent(
    task: Task, proposals: dict[int, Proposal], core: Core, memory: Memory
) -> tuple[Core, Memory]:
    """Put the descents that must not be dropped in the queue."""
    queue, summary = core.queue, memory.summary
    for number, proposal in proposals.items():
        if proposal.urgent is not None:
            x, wanted = task.rounded(proposal.urgent.x), proposal.urgent.wanted
            queue = queue.with_job(Waiting(x, MOVE(number), jnp.ones((), bool)), wanted)
            summary = summary and summary._replace(bottom=jnp.where(wanted, x, summary.bottom))
    return core._replace(queue=queue), memory._replace(summary=summary)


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


def _with_window(task: Task, preset: Preset, memory: Memory, progress: Progress) -> Memory:
    """Move the window if the best point no longer suits it. The moves then begin anew."""
    best = progress.best.x
    due, reach = windows.misfits(memory.reach, best, task.box), windows.reach_at(task.box, best)
    if memory.summary is not None:
        whole = long.tries_whole_box(task, preset, progress, memory.summary, reach)
        due = jnp.where(whole, ~windows.is_whole(memory.reach), due)
        reach = jnp.where(whole, jnp.inf, reach)

    def moved(old: Memory) -> Memory:
        return Memory.init(preset, old.seed, best, reach, old.minima)._replace(summary=old.summary)

    return when(due, moved, memory) if preset.long else choose(due, moved(memory), memory)
