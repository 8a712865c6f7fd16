"""The tick, which is all of `Streams` and the core of `Adaptive`.

Each stream evaluates one point and takes one step of its descent. If that descent has ended, the
search takes note of its minimum, and the stream takes its next job by a select. So there is no
branch and one copy of the objective, and the runs of a batch never wait for each other.
"""

import jax.numpy as jnp
from jax import Array

from swa_jax._methods import windows
from swa_jax._methods.local.descent import Descent
from swa_jax._methods.moves.move import START, Ends, Landings, Report
from swa_jax._methods.points import Point
from swa_jax._methods.progress import Progress
from swa_jax._methods.protocol import Batch, Task
from swa_jax._methods.streams import jobs
from swa_jax._methods.streams.policy import HOPELESS, Policy
from swa_jax._methods.streams.state import Job, Search, window
from swa_jax._numerics.arrays import choose, each_row, rows, take_row

DOUBT = 20  # A descent may have had this many times more to gain than its last step promised.


def ask(search: Search, progress: Progress) -> tuple[Search, Batch]:
    """Return the streams' trials. One that is idle repeats the best point, and is not counted."""
    streams = search.streams
    wanted = streams.active & (progress.remaining > 0)
    return search, Batch(choose(wanted, streams.descent.trial, progress.best.x[None]), wanted)


def tell(
    task: Task, policy: Policy, search: Search, progress: Progress, points: Point
) -> tuple[Search, Progress]:
    """Take the values of the trials, learn from them at once, and prepare the next."""
    (before, job, active), box = search.streams, window(task, search.reach)
    search, progress = entered(search, progress, points)
    search, progress, ends = descend(task, policy, search, progress, points)
    progress = progress.reviewed(progress.has_gained(box, task.eps), jobs.reserve(progress, task))

    landed = active & (before.age == 0)
    landings = Landings(job.move, points, landed & job.uniform, landed & job.descends)
    moves = search.moves.learn(Report(box, ends, landings), job.move, active)
    # A descent that was given up where it landed has seen flat ground, and no minimum.
    fun = jnp.where(ends.won | (search.streams.descent.age > 1), ends.fun, jnp.inf)
    # A tick seldom has more than one end, so only the lowest goes into the table.
    x, fun = rows((ends.x, fun), 0) if len(fun) == 1 else take_row((ends.x, fun), jnp.argmin(fun))
    minima = search.minima.inserted(x, fun, box, DOUBT * HOPELESS * (fun - progress.best.fun))
    search = with_window(task, search._replace(moves=moves, minima=minima), progress)
    return jobs.assign(task, policy, search, progress), progress


def entered(search: Search, progress: Progress, points: Point) -> tuple[Search, Progress]:
    """Keep the best point. Until one is feasible, descents are compared by their violations."""
    before, progress = progress.best, progress.enter(points)
    if before.constraints is None:
        return search, progress
    first, descent = progress.best.feasible & ~before.feasible, search.streams.descent
    fun, lowest_end = choose(first, (jnp.inf, jnp.inf), (descent.fun, search.lowest_end))
    streams = search.streams._replace(descent=descent._replace(fun=fun))
    return search._replace(streams=streams, lowest_end=lowest_end), progress


def descend(
    task: Task, policy: Policy, search: Search, progress: Progress, points: Point
) -> tuple[Search, Progress, Ends]:
    """Take a step of each descent, from points that have been `entered`, and see which end."""
    (before, job, active), best, box = search.streams, progress.best, window(task, search.reach)
    assert progress.confirmations is not None
    uniform = active & (before.age == 0) & job.uniform
    confirmations = progress.confirmations.with_starts(points.fun, uniform)
    margin = confirmations.margin(best.merit, task.eps)

    def step(descent: Descent, job: Job, point: Point) -> tuple[Descent, Array, Array]:
        own, known = task.within(window(task, job.reach)), (search.lowest_end, margin)
        descent, stopped = policy.step(descent, job, point, progress, own, *known)
        # An end that is the doing of a window is no minimum.
        misfits = task.wide and windows.misfits(job.reach, descent.x, task.box)
        return descent, stopped, jnp.logical_not(misfits)

    descent, stopped, is_minimum = each_row(step, before, job, points)
    ended = active & job.descends & descent.settled
    fun = jnp.where(ended & is_minimum, descent.fun, jnp.inf)
    won = fun < search.lowest_end - margin
    returned = (ended & stopped) | ((fun <= search.lowest_end + margin) & jnp.isfinite(fun))
    minima = jnp.where(best.feasible, fun, jnp.inf)
    ends = Ends(job.move, descent.x, minima, ended, won, returned & ~won)

    independent = jnp.where(job.move == START, fun, jnp.inf)
    confirmations = confirmations.with_ends(descent.x, independent, best, box, task.eps)
    search = search._replace(
        streams=search.streams._replace(descent=descent),
        lowest_end=jnp.minimum(search.lowest_end, fun.min()),
        alone=search.alone & ~ended.any(),
    )
    return search, progress._replace(confirmations=confirmations), ends


def with_window(task: Task, search: Search, progress: Progress) -> Search:
    """Move the window if the best point no longer suits it. The moves then begin anew."""
    if not task.wide:
        return search
    best = progress.best.x
    new = windows.reach_at(task.box, best), search.moves.forgotten(search.streams.descent.x)
    misfits = windows.misfits(search.reach, best, task.box)
    reach, moves = choose(misfits, new, (search.reach, search.moves))
    return search._replace(reach=reach, moves=moves)
