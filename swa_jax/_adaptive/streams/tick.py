"""The tick of the streams: each evaluates one point and takes one step of its descent."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._adaptive.moves.move import START, Basin, Ends
from swa_jax._adaptive.streams.policy import HOPELESS, Policy
from swa_jax._adaptive.streams.state import Job, Search
from swa_jax._methods import cancellation, convergence, windows
from swa_jax._methods.local.descent import Descent
from swa_jax._methods.points import Point
from swa_jax._methods.progress import Progress
from swa_jax._methods.protocol import Batch, Task
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose, comparable, each_row
from swa_jax._search.state import window


class Verdict(NamedTuple):
    """What it would mean if a descent ended where it is."""

    in_window: Array  # Otherwise its end is the doing of a window, and no minimum.
    stopped: Array  # It was on its way to a known minimum.
    converged: Array
    basin: Basin | None
    # It has moved each variable that matters, and switched none off. So it is not on a plateau.
    confirms: Array


def ask(search: Search, progress: Progress) -> tuple[Search, Batch]:
    """Return the streams' trials. One that is idle repeats the best point, and is not counted."""
    streams = search.streams
    wanted = streams.active & (progress.remaining > 0)
    return search, Batch(choose(wanted, streams.descent.trial, progress.best.x[None]), wanted)


def entered(
    task: Task, search: Search, progress: Progress, points: Point
) -> tuple[Search, Progress]:
    """Keep the best point. Until one is feasible, descents are compared by their violations."""
    before, progress = progress.best, progress.enter(points)
    if task.wide:
        moved = comparable(progress.best.merit) < comparable(before.merit)
        check = search.check._replace(neighbors=jnp.where(moved, 0, search.check.neighbors))
        search = search._replace(check=check)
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
    if task.wide and task.linear and task.is_plain:  # A fit learns nothing of its window.
        job = job._replace(reach=windows.following(task.box, before))
    uniform = active & (before.age == 0) & job.uniform
    confirmations = progress.confirmations.with_starts(points.fun, uniform)
    margin = confirmations.margin(best.merit, task.eps)

    landed = choose(before.age == 0, points.x, search.landed)
    sloped = active[:, None] & (jnp.abs(points.grad) > 0)
    matters = search.matters | (sloped.any(axis=0) & (task.reals(best.x).width > 0))

    def step(old: Descent, job: Job, point: Point, start: Array) -> tuple[Descent, Job, Verdict]:
        own, known = task.within(window(task, job.reach)), (search.lowest_end, margin)
        new, stopped = policy.step(old, job, point, progress, own, *known)
        # One given up within the margin of the best value promises at most this share of it.
        precision = task.eps, HOPELESS * margin, progress.price > 1
        converged = convergence.has_converged(old, new, point, own.box, *precision)
        if task.kinds.total:  # Constraints that hold only within their tolerance leave it no rest.
            converged |= new.settled & best.feasible & (best.merit > best.fun + margin)
        new, job, basin = policy.examined(old, new, job, point, converged & ~stopped, task)
        used = convergence.has_moved(start, new.x, own.box, task.eps)
        if task.linear:
            used &= ~convergence.is_switched_off(point, own.box, task.eps)
        verdict = Verdict(
            in_window=jnp.logical_not(task.wide and windows.misfits(job.reach, new.x, task.box)),
            stopped=stopped,
            converged=converged if basin is None else basin.converged,
            basin=basin,
            confirms=jnp.all(used | ~matters) & (matters.any() | (task.whole is not None)),
        )
        return new, job, verdict

    descent, job, verdict = each_row(step, before, job, points, landed)
    streams = search.streams._replace(descent=descent, job=job)
    search = search._replace(streams=streams, landed=landed, matters=matters)
    leads = active & job.descends & verdict.in_window & (descent.fun <= best.merit + margin)
    search, progress = _with_convergence(task, search, progress, points, leads & verdict.converged)
    descent = search.streams.descent
    ended = active & job.descends & descent.settled
    fun = jnp.where(ended & verdict.in_window, descent.fun, jnp.inf)
    won = fun < search.lowest_end - margin
    returned = (ended & verdict.stopped) | ((fun <= search.lowest_end + margin) & jnp.isfinite(fun))
    minima = jnp.where(best.feasible, fun, jnp.inf)
    ends = Ends(job.move, descent.x, minima, ended, won, returned & ~won, verdict.basin)

    independent = jnp.where((job.move == START) & verdict.confirms, fun, jnp.inf)
    confirmations = confirmations.with_ends(descent.x, independent, best, box, task.eps)
    search = search._replace(lowest_end=jnp.minimum(search.lowest_end, fun.min()))
    return search, progress._replace(confirmations=confirmations), ends


def _with_convergence(
    task: Task, search: Search, progress: Progress, points: Point, converged: Array
) -> tuple[Search, Progress]:
    """Take note if a descent has `converged` at the best point, after any check of its rounding."""
    if not task.wide:
        return search, progress.with_convergence(converged.any())
    best, streams, seed = progress.best, search.streams, noise.fold(search.seed, progress.spent)
    check = search.check.learn(best, points, task.eps)
    due, x = check.is_due(best), cancellation.neighbor(best.x, seed, task.box, task.eps)
    descent = each_row(
        lambda descent, now: convergence.with_trial(descent, now, x),
        streams.descent,
        converged & due,
    )
    check = check._replace(neighbors=check.neighbors + (converged.any() & due))
    verdict = progress.convergence._replace(only_rounding=check.fails(best, task.eps))
    progress = progress._replace(convergence=verdict)
    search = search._replace(streams=streams._replace(descent=descent), check=check)
    return search, progress.with_convergence(converged.any() & ~due)


def with_window(task: Task, search: Search, progress: Progress) -> Search:
    """Move the window if the best point no longer suits it. The moves then begin anew."""
    if not task.wide:
        return search
    best = progress.best.x
    new = windows.reach_at(task.box, best), search.moves.forgotten(search.streams.descent.x)
    misfits = windows.misfits(search.reach, best, task.box)
    reach, moves = choose(misfits, new, (search.reach, search.moves))
    # The old window may have ended a descent there, so the best point needs a polish in any case.
    lowest_end = jnp.where(misfits & (not task.linear), jnp.inf, search.lowest_end)
    return search._replace(reach=reach, moves=moves, lowest_end=lowest_end)
