"""The tick: each stream takes note of one evaluated point, and prepares the next.

It chooses nothing and has no branch, so the runs of a batch never wait for each other. It keeps the
best point, takes a step of each descent, and writes one entry of the log. `jobs.py` does the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods import cancellation, convergence, windows
from swa_jax._methods.local import solver
from swa_jax._methods.local.descent import Descent
from swa_jax._methods.points import Point
from swa_jax._methods.progress import Progress
from swa_jax._methods.protocol import Task
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose, comparable, each_row, finite_or_zero, rounding
from swa_jax._search import jobs
from swa_jax._search.protocol import Ticked
from swa_jax._search.state import POLISH, Core, Entry, Job, Offer, window
from swa_jax._search.tuning import Tuning


class Verdict(NamedTuple):
    """What it would mean if a descent ended where it is."""

    in_window: Array  # Otherwise its end is the doing of a window, and no minimum.
    converged: Array
    # It has moved each variable that matters, and switched none off. So it is not on a plateau.
    confirms: Array


def tick(
    task: Task,
    tuning: Tuning,
    progress: Progress,
    core: Core,
    points: Point,
    wanted: Array,
    offer: Offer,
) -> Ticked:
    """Take the points of a batch, of which those that were not `wanted` mean nothing."""
    core, progress = _with_points(task, core, progress, points, wanted)
    evaluating = core.evaluating
    stepped = wanted & evaluating.descends
    core, verdict = _descend(task, tuning, core, progress, points, stepped)
    at_best = core.descent.fun <= progress.best.merit + _margin(task, progress)
    converged = stepped & verdict.in_window & verdict.converged & at_best
    core, progress = _with_convergence(task, core, progress, points, converged)

    descent, margin = core.descent, _margin(task, progress)
    ended = stepped & descent.settled
    end = jnp.where(ended & verdict.in_window, descent.fun, jnp.inf)
    won = end < core.lowest_end - margin
    # A descent that was given up at its first point has seen flat ground, and no minimum.
    is_minimum = progress.best.feasible & (won | (descent.age > 1))
    entry = Entry(
        move=evaluating.move,
        evaluated=wanted,
        x=choose(stepped, descent.x, points.x),
        fun=points.fun,
        grad=points.grad,
        uniform=wanted & evaluating.uniform,
        ended=ended,
        won=won & jnp.isfinite(core.lowest_end),  # The first has had nothing to beat.
        returned=jnp.isfinite(end) & (end <= core.lowest_end + margin) & ~won,
        minimum=jnp.where(is_minimum, end, jnp.inf),
    )
    confirming = jnp.where(core.job.independent & verdict.confirms, end, jnp.inf)
    progress = _with_confirmations(task, progress, descent.x, confirming)
    core = core._replace(
        under_way=core.under_way & ~ended,
        lowest_end=jnp.minimum(core.lowest_end, end.min()),
        alone=core.alone & ~ended.any(),
    )
    core, batch = jobs.assign(task, progress, core, offer, margin)
    return Ticked(progress, core, batch, entry)


def _margin(task: Task, progress: Progress) -> Array:
    """Return the most by which two values of the best minimum may differ."""
    assert progress.confirmations is not None
    return progress.confirmations.margin(progress.best.merit, task.eps)


def _with_points(
    task: Task, core: Core, progress: Progress, points: Point, wanted: Array
) -> tuple[Core, Progress]:
    """Keep the best point. Until one is feasible, descents are compared by their violations."""
    assert progress.confirmations is not None
    counted = progress.confirmations.with_starts(points.fun, wanted & core.evaluating.uniform)
    before, progress = progress.best, progress.enter(points)._replace(confirmations=counted)
    best = progress.best
    sloped = jnp.any(wanted[:, None] & (jnp.abs(points.grad) > 0), axis=0)
    core = core._replace(matters=core.matters | (sloped & (task.reals(best.x).width > 0)))
    if task.wide:
        neighbors = jnp.where(
            comparable(best.merit) < comparable(before.merit), 0, core.check.neighbors
        )
        core = core._replace(check=core.check._replace(neighbors=neighbors))
    if best.constraints is not None:
        first = best.feasible & ~before.feasible
        fun, lowest_end = choose(first, (jnp.inf, jnp.inf), (core.descent.fun, core.lowest_end))
        core = core._replace(descent=core.descent._replace(fun=fun), lowest_end=lowest_end)
    return core, progress


def _descend(
    task: Task, tuning: Tuning, core: Core, progress: Progress, points: Point, stepped: Array
) -> tuple[Core, Verdict]:
    """Take a step of each descent whose point this was. The others stay as they are."""
    job, best, margin = core.job, progress.best, _margin(task, progress)
    if task.wide and task.linear and task.is_plain:  # A fit learns nothing of its window.
        job = job._replace(reach=windows.following(task.box, core.descent))

    def step(old: Descent, job: Job, point: Point, start: Array) -> tuple[Descent, Verdict]:
        own = task.within(window(task, job.reach))
        new = _step(own, tuning, progress, old, point, job.move, core.lowest_end)
        # One given up within the margin of the best value promises at most this share of it.
        precision = task.eps, tuning.hopeless * margin, progress.price > 1
        converged = convergence.has_converged(old, new, point, own.box, *precision)
        if task.kinds.total:  # Constraints that hold only within their tolerance leave it no rest.
            converged |= new.settled & best.feasible & (best.merit > best.fun + margin)
        used = convergence.has_moved(start, new.x, own.box, task.eps)
        if task.linear:
            used &= ~convergence.is_switched_off(point, own.box, task.eps)
        has_variables = core.matters.any() | (task.whole is not None)
        return new, Verdict(
            in_window=jnp.logical_not(task.wide and windows.misfits(job.reach, new.x, task.box)),
            converged=converged,
            confirms=jnp.all(used | ~core.matters) & has_variables,
        )

    descent, verdict = each_row(step, core.descent, job, points, core.began_at)
    return core._replace(descent=choose(stepped, descent, core.descent), job=job), verdict


def _step(
    task: Task,
    tuning: Tuning,
    progress: Progress,
    descent: Descent,
    point: Point,
    move: Array,
    lowest_end: Array,
) -> Descent:
    """Advance one descent. One that leads goes on to full precision.

    Any other ends as soon as it cannot take the lead.
    """
    descent = solver.advance(descent, point, progress, task, quick=True)
    follows = (descent.fun >= lowest_end) & (move != POLISH)
    gap = descent.fun - comparable(progress.best.merit)
    enough = jnp.where(follows, tuning.hopeless * gap + _margin(task, progress) / 4, 0)
    enough = finite_or_zero(enough) + rounding(descent.fun, task.eps)
    crawls = descent.age > tuning.longest[0] + tuning.longest[1] * task.size
    return solver.settle(descent, progress, task, jnp.where(crawls, jnp.inf, enough), follows)


def _with_convergence(
    task: Task, core: Core, progress: Progress, points: Point, converged: Array
) -> tuple[Core, Progress]:
    """Take note if a descent has `converged` at the best point, after any check of its rounding."""
    if not task.wide:
        return core, progress.with_convergence(converged.any())
    best, seed = progress.best, noise.fold(core.seed, progress.spent)
    check = core.check.learn(best, points, task.eps)
    due, x = check.is_due(best), cancellation.neighbor(best.x, seed, task.box, task.eps)
    descent = each_row(
        lambda descent, now: convergence.with_trial(descent, now, x), core.descent, converged & due
    )
    check = check._replace(neighbors=check.neighbors + (converged.any() & due))
    verdict = progress.convergence._replace(only_rounding=check.fails(best, task.eps))
    progress = progress._replace(convergence=verdict).with_convergence(converged.any() & ~due)
    return core._replace(descent=descent, check=check), progress


def _with_confirmations(task: Task, progress: Progress, x: Array, fun: Array) -> Progress:
    """Count the independent descents that have ended at these points. An infinite value is none."""
    assert progress.confirmations is not None
    best = progress.best
    box = window(task, windows.reach_at(task.box, best.x))
    counted = progress.confirmations.with_ends(x, fun, best, box, task.eps)
    return progress._replace(confirmations=counted)
