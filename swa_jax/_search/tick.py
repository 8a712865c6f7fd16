"""The tick: each stream takes note of one evaluated point, and prepares the next.

It chooses nothing, so the runs of a batch never wait for each other. It keeps the
best point, takes a step of each descent, and writes one entry of the log. `jobs.py` does the rest.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import Task
from swa_jax._descent import cancellation, convergence, windows
from swa_jax._descent.descent import SETTLED, Descent
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose, comparable, each_row, rows, take_row
from swa_jax._search import basins, descents, jobs
from swa_jax._search.preset import Preset
from swa_jax._search.protocol import Ticked
from swa_jax._search.state import Basin, Core, Entry, Job, Offer, window
from swa_jax._xla.control import skipped_unless
from swa_jax._xla.kernels import LONG


class Verdict(NamedTuple):
    """What it would mean if a descent ended where it is."""

    in_window: Array  # Otherwise its end is the doing of a window, and no minimum.
    converged: Array
    known: Array  # It has been stopped on its way to a known minimum.
    given_up: Array  # It has been stopped far from any, so its value means nothing.
    basin: Basin | None
    # It has moved each variable that matters, and switched none off. So it is not on a plateau.
    confirms: Array


def tick(
    task: Task,
    preset: Preset,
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
    core, verdict = _descend(task, preset, core, progress, points, stepped)
    at_best = core.descent.fun <= progress.best.merit + progress.margin(task.eps)
    converged = stepped & verdict.in_window & verdict.converged & at_best
    if core.bisection is not None:
        bisects = stepped & preset.marks(evaluating.move, "bisects")
        core, has_converged = _with_bisection(task, core, progress, points, bisects)
        converged = jnp.where(bisects, has_converged, converged)
        # One that has crawled has found no minimum, so a polish takes over.
        verdict = verdict._replace(given_up=verdict.given_up | (bisects & ~has_converged))
    core, progress = _with_convergence(task, core, progress, points, converged)

    descent, margin = core.descent, progress.margin(task.eps)
    ended = stepped & descent.settled
    end = jnp.where(ended & verdict.in_window & ~verdict.given_up, descent.fun, jnp.inf)
    won = end < core.lowest_end - margin
    # A descent that was given up at its first point has seen flat ground, and no minimum.
    is_minimum = progress.best.feasible & (won | (descent.age > 1))
    entry = Entry(
        move=evaluating.move,
        evaluated=wanted,
        x=choose(stepped, descent.x, points.x),
        fun=points.fun,
        grad=points.grad if preset.logs_gradients(task.size) else None,
        uniform=wanted & evaluating.uniform,
        ended=ended,
        won=won & jnp.isfinite(core.lowest_end),  # The first has had nothing to beat.
        returned=jnp.isfinite(end) & (end <= core.lowest_end + margin) & ~won,
        minimum=jnp.where(is_minimum, end, jnp.inf),
    )
    if preset.long:
        limits = points.constraints
        entry = entry._replace(
            returned=entry.returned | (ended & verdict.known),
            stepped=stepped,
            awaited=stepped & jobs.is_awaited(preset, progress, core, margin),
            flat=ended & (descent.age == 1) & (descent.gain == 0),
            constraints=limits and limits._replace(values=None, grad=None, violation=None),
            basin=verdict.basin,
        )
    confirming = jnp.where(core.job.independent & verdict.confirms, end, jnp.inf)
    progress = _with_confirmations(task, progress, descent.x, confirming)
    core = core._replace(
        under_way=core.under_way & ~ended,
        lowest_end=jnp.minimum(core.lowest_end, end.min()),
        alone=core.alone & ~ended.any(),
    )
    core, batch = jobs.assign(task, preset, progress, core, offer, margin)
    if preset.hosted:
        batch = batch._replace(sloped=~preset.is_by_values(core.evaluating, batch.wanted))
    return Ticked(progress, core, batch, entry)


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
    task: Task, preset: Preset, core: Core, progress: Progress, points: Point, stepped: Array
) -> tuple[Core, Verdict]:
    """Take a step of each descent whose point this was. The others stay as they are."""
    job, best, margin = core.job, progress.best, progress.margin(task.eps)
    if task.wide and task.linear and task.is_plain:  # A fit learns nothing of its window.
        job = job._replace(reach=windows.following(task.box, core.descent))

    def step(old: Descent, job: Job, point: Point, start: Array, test: Any) -> Any:
        own = task.within(window(task, job.reach))
        new, known, given_up = descents.step(own, preset, progress, core, old, job, point)
        # One given up within the margin of the best value predicts at most this share of it.
        precision = task.eps, preset.tuning.hopeless * margin, progress.price > 1
        converged = convergence.has_converged(old, new, point, own.box, *precision)
        if task.kinds.total:  # Constraints that hold only within their tolerance leave it no rest.
            converged |= new.settled & best.feasible & (best.merit > best.fun + margin)
        basin = None
        if core.guide is not None and core.guide.wanted is not None:
            at_minimum, table = new.settled & converged & ~known, core.guide.wanted
            new, test, basin = basins.examined(table, old, new, test, point, at_minimum, own)
            converged = basin.converged
        used = convergence.has_moved(start, new.x, own.box, task.eps)
        if task.linear:
            used &= ~convergence.is_switched_off(point, own.box, task.eps)
        has_variables = core.matters.any() | (task.integers is not None)
        return (new, test), Verdict(
            in_window=jnp.logical_not(task.wide and windows.misfits(job.reach, new.x, task.box)),
            converged=converged,
            known=known,
            given_up=given_up,
            basin=basin,
            confirms=jnp.all(used | ~core.matters) & has_variables,
        )

    def step_all(old: tuple[Descent, Any, Verdict]) -> tuple[Descent, Any, Verdict]:
        new, verdict = each_row(step, old[0], job, points, core.began_at, old[1])
        return *choose(stepped, new, old[:2]), verdict

    no = jnp.zeros_like(stepped)
    basin = None if core.tests is None else Basin(no, jnp.zeros_like(core.descent.fun))
    idle = core.descent, core.tests, Verdict(no, no, no, no, basin, no)
    if preset.long and task.size > LONG:  # Whole rounds of it have no step.
        descent, tests, verdict = skipped_unless(stepped.any(), step_all, idle)
    else:
        descent, tests, verdict = step_all(idle)
    return core._replace(descent=descent, job=job, tests=tests), verdict


def _with_bisection(
    task: Task, core: Core, progress: Progress, points: Point, bisects: Array
) -> tuple[Core, Array]:
    """Let a stream that `bisects` follow that rule instead. Also say whether it has converged."""
    assert core.bisection is not None
    lone = len(bisects) == 1
    row = (points.x, points.fun, points.grad), core.descent.age, core.job.reach
    point, age, reach = rows(row, 0) if lone else take_row(row, jnp.argmax(bisects))
    new = core.bisection.advanced(Point(*point), age == 1, progress, window(task, reach))
    calm = jnp.where(new.has_ended, SETTLED, 0)
    trial, calm = choose(bisects, (new.x[None], calm), (core.descent.trial, core.descent.calm))
    descent = core.descent._replace(trial=trial, calm=calm)
    new = choose(bisects.any(), new, core.bisection)
    return core._replace(descent=descent, bisection=new), bisects & new.has_converged


def _with_convergence(
    task: Task, core: Core, progress: Progress, points: Point, converged: Array
) -> tuple[Core, Progress]:
    """Take note if a descent has `converged` at the best point, after any check of its rounding."""
    if not task.wide:
        return core, progress.with_convergence(converged.any())
    best, seed = progress.best, random_bits.fold(core.seed, progress.spent)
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
