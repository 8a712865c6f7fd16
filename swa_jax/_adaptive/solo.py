"""Descents that run one evaluation at a time, because the whole search waits for their outcome.

A round ends with one from each landing that an explorer proposes, and then with the leader's, which
runs to full precision. In a serial round, the streams' job follows. Each takes a stream out of its
lane, and puts it back afterwards.
"""

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._adaptive import collecting
from swa_jax._adaptive.explorers import EXPLORERS
from swa_jax._adaptive.moves.move import EXPLORED, POLISH, START
from swa_jax._adaptive.state import LEADER, NOBODY, Search, Solo, with_table
from swa_jax._adaptive.streams import tick
from swa_jax._adaptive.streams.state import Job, Stream
from swa_jax._adaptive.summary import PROBE
from swa_jax._methods import windows
from swa_jax._methods.local import descent as descents
from swa_jax._methods.local import solver
from swa_jax._methods.points import Point
from swa_jax._methods.progress import Progress
from swa_jax._methods.protocol import Batch, Task
from swa_jax._numerics.arrays import along, choose, comparable, put_row, rounding, rows, take_row
from swa_jax._search.state import window

# The most evaluations before the others get a turn. A descent that needs more goes on in its lane.
OPENING, LEADING, EXPLORING = 1_000, 400, 100


def going(search: Search, progress: Progress) -> Array:
    solo = search.solo
    return ~solo.stream.descent.settled[0] & (progress.spent < solo.limit) & progress.may_polish


def ask(search: Search, progress: Progress) -> tuple[Search, Batch]:
    return search, Batch(search.solo.stream.descent.trial, ~search.solo.known[None])


def tell(task: Task, search: Search, progress: Progress, points: Point) -> tuple[Search, Progress]:
    """Take a tick with this stream alone, which gets no next job."""
    solo, (core, progress) = search.solo, tick.entered(task, search.core, progress, points)
    points = choose(solo.known, rows(progress.best, None), points)
    alone = core._replace(streams=solo.stream, landed=take_row(core.landed, solo.lane)[None])
    alone, progress, ends = tick.descend(task, search.policy, alone, progress, points)
    landed = put_row(core.landed, solo.lane, alone.landed[0])
    core = tick.with_window(task, alone._replace(streams=core.streams, landed=landed), progress)
    stream = alone.streams
    if task.wide:  # It has led the best point out of its window, and would crawl along the edge.
        left = windows.misfits(stream.job.reach[0], stream.descent.x[0], task.box)
        left &= jnp.all(stream.descent.x[0] == progress.best.x)
        stream = stream._replace(descent=descents.halt(stream.descent, left))
    solo = solo._replace(stream=stream, ends=ends, known=jnp.zeros((), bool))
    return search._replace(core=core, solo=solo), progress


def relay(task: Task, search: Search, progress: Progress) -> tuple[Search, Progress]:
    """End the solo descent that has run, if any, and begin the next."""
    # The first relay of a round follows the reviews, which have seen the table.
    changed = search.summary.changed & (search.solo.source != NOBODY)
    search = search._replace(summary=search.summary._replace(changed=changed))
    search, progress = _recorded(task, _reported(task, search, progress), progress)
    return _launched(task, _rejoined(search), progress), progress


def _reported(task: Task, search: Search, progress: Progress) -> Search:
    """Tell the explorers how a descent from one of their landings has fared."""
    solo, context = search.solo, search.context(task, progress, 0)
    won = (solo.source < LEADER) & search.round.gained(progress, task.eps)
    travel = take_row(search.landings, solo.source) - solo.stream.descent.x[0]
    travel *= context.task.box.per_width
    explorers = {
        name: search.explorers[name].after_descent(context, won, solo.source == number, travel)
        for number, name in enumerate(EXPLORERS)
    }
    now = search.round._replace(best=progress.best.merit)
    return search._replace(explorers=explorers, round=now)


def _is_streams(search: Search) -> Array:
    """Return whether the solo descent stands for the streams' turn, in a serial round."""
    solo = search.solo
    return search.round.serial & (solo.source == LEADER) & (solo.stream.job.move[0] >= START)


def _recorded(task: Task, search: Search, progress: Progress) -> tuple[Search, Progress]:
    """Put the minimum of a solo descent in the table."""
    core, solo, best = search.core, search.solo, progress.best
    ends = solo.ends._replace(fun=jnp.where(solo.source != NOBODY, solo.ends.fun, jnp.inf))
    if progress.wanted_minima is not None:
        table, ends, progress = collecting.collect(core.minima, ends, progress, task)
        return with_table(search._replace(solo=solo._replace(ends=ends)), table), progress
    # The first bowl is fitted to the minima of starts alone: one far deeper would bend it. So the
    # best point is offered again in each round, if a descent has ended there.
    ended = best.feasible & (core.lowest_end <= _about(best, task))
    again = best.x, jnp.where(ended, best.value, jnp.inf)
    x, fun = choose(solo.source != NOBODY, (ends.x[0], ends.fun[0]), again)
    fun = jnp.where(search.round.surveying & ~_is_streams(search), jnp.inf, fun)
    return with_table(search, core.minima.inserted(x, fun, window(task, core.reach))), progress


def _rejoined(search: Search) -> Search:
    """Put the stream back in its lane, where the moves will hear of its end."""
    core, solo, ran = search.core, search.solo, search.solo.source != NOBODY
    (stream, end), lanes = rows((solo.stream, solo.ends), 0), (core.streams, search.ends)
    old, own = take_row(lanes, solo.lane), _is_streams(search)
    # The opening descent has had nothing to beat.
    end = end._replace(
        fun=jnp.where(own, end.fun, jnp.inf), won=end.won & (search.round.number > 1)
    )
    streams, ends = put_row(lanes, solo.lane, choose(ran, (stream, end), old))
    points, move = jnp.where(own, stream.descent.age - old[0].descent.age, 0), stream.job.move
    summary = search.summary._replace(effort=search.summary.effort + points * (move != PROBE))
    core = core._replace(moves=core.moves.charged(move[None], points[None]))
    if (curvature := streams.descent.curvature) is not None:
        # All streams begin with the scales of the axes that the opening descent has learned.
        learned = jax.tree.map(along, stream.descent.curvature.axes, curvature.axes)
        axes = choose(ran & (search.round.number == 1), learned, curvature.axes)
        descent = streams.descent._replace(curvature=curvature._replace(axes=axes))
        streams = streams._replace(descent=descent)
    return search._replace(core=core._replace(streams=streams), ends=ends, summary=summary)


def _launched(task: Task, search: Search, progress: Progress) -> Search:
    """Begin the descent from the first landing that waits, or else the leader's if it needs one."""
    core, last, best, now = search.core, search.solo, progress.best, search.round
    waiting = search.waiting & ~progress.reached
    source = jnp.argmax(jnp.append(waiting, True)).astype(jnp.int32)
    leads, again, opening = source == LEADER, last.source == LEADER, now.number == 1

    descent, merit = core.streams.descent, comparable(best.merit)
    under_way = core.streams.active & ~descent.settled & (descent.age > 0)
    values = jnp.where(under_way, descent.fun, jnp.inf)
    about_best, has_slope = _about(best, task), ~jnp.isnan(best.grad).all()
    resumes = leads & has_slope & (values.min() <= about_best) & under_way.any()
    # A best point that no descent holds or has ended at is a sample, or the first start.
    polishes = leads & ~resumes & jnp.where(has_slope, core.lowest_end > about_best, ~again)
    lands = ~leads | polishes
    # In a serial round, the streams' other descents follow the leader's.
    unfinished = core.streams.active & ~descent.settled
    follows = ~lands & ~resumes & now.serial & unfinished.any()

    # A landing takes the lane that has the least to lose.
    is_leader = jnp.arange(len(values)) == jnp.argmin(values)
    stake = jnp.where(
        unfinished, jnp.where(is_leader & under_way, 2**30, descent.age + now.serial), 0
    )
    lane = jnp.where(follows, jnp.argmax(unfinished), jnp.argmin(stake))
    lane = jnp.where(resumes, jnp.argmin(values), lane).astype(jnp.int32)
    x = jnp.where(leads, best.x, take_row(search.landings, source))
    move = jnp.where(leads, jnp.where(opening & ~again, START, POLISH), EXPLORED).astype(jnp.int32)
    old, yes = take_row(core.streams, lane), jnp.ones((), bool)
    job = Job(move, yes, ~yes, jnp.where(leads, core.reach, now.reach) if task.wide else core.reach)
    descent = search.policy.restart(old.descent, lands, x, job, task)
    stream = Stream(solver.pin(descent, lands, False, task), choose(lands, job, old.job), yes)

    most = jnp.where(opening, OPENING, jnp.int32(LEADING))
    most = jnp.where(leads, jnp.where(now.last, progress.remaining, most), EXPLORING)
    limit = jnp.where(again, last.limit, progress.spent + jnp.minimum(most, progress.remaining))
    known = polishes & has_slope & (not search.policy.collects)  # Then it lands a little off.
    solo = Solo(rows(stream, None), last.ends, lane, source, limit, known)
    runs = (lands | resumes | follows) & going(search._replace(solo=solo), progress)
    # So no point is polished twice, even if its polish fails.
    core = core._replace(
        lowest_end=jnp.where(polishes & runs, jnp.minimum(merit, core.lowest_end), core.lowest_end)
    )
    waiting &= runs & (jnp.arange(LEADER, dtype=jnp.int32) > source)
    solo = solo._replace(source=jnp.where(runs, source, NOBODY))
    return search._replace(core=core, waiting=waiting, solo=solo)


def _about(best: Point, task: Task) -> Array:
    """Return the highest merit that equals the best point's but for rounding."""
    merit = comparable(best.merit)
    return merit + 4 * rounding(merit, task.eps)
