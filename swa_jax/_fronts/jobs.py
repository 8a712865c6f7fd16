"""Streams of minimax descents that work through a queue of jobs. No stream waits for another."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.constraints import Limits
from swa_jax._core.points import Box, Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import Batch, Task
from swa_jax._descent import constrained, minimax
from swa_jax._descent import descent as descents
from swa_jax._descent.constrained import Constrained
from swa_jax._descent.descent import Descent
from swa_jax._descent.minimax import Minimax
from swa_jax._fronts import pareto
from swa_jax._linalg.arrays import choose, count, divide, peak, rows

# What a queue is for. ENDS and ROWS are final: all their jobs are meant to be reached, so they
# share the budget. After those the work is OVER.
FILL, ENDS, ROWS, OVER = range(4)


class Job(NamedTuple):
    """Begin at x, and minimise max_j weights_j (f_j - reference_j)."""

    x: Array
    weights: Array
    reference: Array
    summed: Array  # It minimises their sum instead, which leads to a knee of the front.
    fixed: Array  # A mask of the variables that it leaves as they begin.
    # A starting point this near the reference, in weighted terms, becomes the reference itself. The
    # descent then lowers all objectives alike, and does not move along the front.
    near: Array
    radius: Array  # Of the first step.
    tolerance: Array  # The job ends when a step predicts a decrease below this,
    haste: Array  # plus this share of the depth by which the point is dominated.
    pinned: Array  # For up to so many ticks, the variables that place it on the front stay put.
    ticks: Array  # It ends after so many evaluations in any case.
    move: Array  # The number of the move that has proposed it.
    inset: Array  # If it ends on a bound that does not hold it, it begins again so far inside.


class Stream(NamedTuple):
    descent: Descent
    job: Job
    slot: Array  # Where in the outcomes it writes.


class Outcomes(NamedTuple):
    """One slot for each stream that was busy already, then one for each job of the queue."""

    x: Array
    fun: Array  # Not finite if the job was not begun, or if its point is not feasible.
    slopes: Array  # The steepest of each objective, per width.
    stationarity: Array
    ended: Array
    move: Array
    evals: Array  # Since the queue was assigned.
    limits: Limits | None = None  # Its multipliers begin with those of the objectives.


class Work(NamedTuple):
    streams: Stream
    queue: Job
    outcomes: Outcomes
    purpose: Array
    length: Array  # Of the queue.
    begun: Array
    end: Array  # The count of points at which it must stop.


class Survey(NamedTuple):
    """What is known about a front that is still being filled."""

    depth: Callable[[Array], Array]  # By how much a value is dominated.
    placing: Array  # A mask of the variables that only move a point along the front.


def queue(
    x: Array,
    weights: Array,
    reference: Array,
    summed: Any = False,
    fixed: Any = False,
    **settings: Array | float,
) -> Job:
    """Return one job for each row of x. By default they run to full precision."""
    settings = {
        "near": 0,
        "radius": 0.05,
        "tolerance": 0,
        "haste": 0,
        "pinned": 0,
        "inset": 0,
        "move": -1,
        "ticks": jnp.inf,
    } | settings
    shape = len(x), weights.shape[-1]
    each = {name: jnp.broadcast_to(jnp.asarray(s, x.dtype), len(x)) for name, s in settings.items()}
    aim = jnp.broadcast_to(weights, shape), jnp.broadcast_to(reference, shape)
    return Job(x, *aim, jnp.broadcast_to(summed, len(x)), jnp.broadcast_to(fixed, x.shape), **each)


def idle(x: Array, m: int, streams: int, capacity: int, task: Task) -> Work:
    """Return streams with no curvature, and room for so many jobs. x is any evaluated point."""
    ones, zero, slots = jnp.ones(m, x.dtype), jnp.zeros((), jnp.int32), streams + capacity
    held, waiting = (queue(jnp.tile(x, (size, 1)), ones, ones) for size in (streams, capacity))

    def begin(x: Array) -> Descent:
        return minimax.begin(x, m) if task.is_plain else constrained.begin(x, task)

    descent = jax.vmap(lambda x: descents.halt(begin(x), zero == 0))(held.x)
    blanks = (jnp.zeros((slots, *shape), x.dtype) for shape in (x.shape, (m,), (m,), ()))
    none = jnp.zeros(slots, x.dtype)
    outcomes = Outcomes(*blanks, ended=jnp.zeros(slots, bool), move=none, evals=none)
    if task.kinds.total:
        multipliers = jnp.zeros((slots, *task.values), x.dtype)
        outcomes = outcomes._replace(limits=Limits(multipliers[:, 0], multipliers))
    return Work(Stream(descent, held, descent.age), waiting, outcomes, zero, zero, zero, zero)


def assign(work: Work, purpose: int, jobs: Job, progress: Progress, budget: Array) -> Work:
    """Replace the queue. Busy streams go on with their jobs, unless the new ones are final."""
    streams, outcomes = work.streams, work.outcomes
    descent = descents.halt(streams.descent, jnp.asarray(purpose != FILL))
    return Work(
        Stream(descent, streams.job, jnp.arange(len(streams.slot), dtype=jnp.int32)),
        jax.tree.map(lambda old, new: old.at[: len(new)].set(new), work.queue, jobs),
        outcomes._replace(
            fun=jnp.full_like(outcomes.fun, jnp.nan),
            ended=jnp.zeros_like(outcomes.ended),
            evals=jnp.zeros_like(outcomes.evals),
        ),
        *map(jnp.int32, (purpose, len(jobs.x), 0, progress.spent + budget)),
    )


def going(work: Work, progress: Progress) -> Array:
    left = jnp.any(~work.streams.descent.settled) | (work.begun < work.length)
    return left & (work.purpose != OVER) & (progress.spent + len(work.streams.slot) <= work.end)


def ask(work: Work, progress: Progress) -> tuple[Work, Batch]:
    """Give each free stream the next job, and return the trials, unless the work must stop."""
    streams, free, goes_on = work.streams, work.streams.descent.settled, going(work, progress)
    index = work.begun + jnp.cumsum(free, dtype=jnp.int32) - 1
    takes, job = goes_on & free & (index < work.length), rows(work.queue, index)
    left, spare = jnp.maximum(work.length - work.begun, len(free)), work.end - progress.spent
    fair = jnp.clip(2 * spare // left, 1, (spare - left) // len(free) + 1)
    job = job._replace(ticks=jnp.where(work.purpose == FILL, job.ticks, fair.astype(job.x.dtype)))

    descent = descents.begin_again(streams.descent, takes, job.x, radius=job.radius)
    streams = Stream(descent, *choose(takes, (job, len(free) + index), streams[1:]))
    wanted = goes_on & ~descent.settled
    batch = Batch(choose(wanted, descent.trial, descent.x), wanted)
    return work._replace(streams=streams, begun=work.begun + count(takes)), batch


def window(box: Box, progress: Progress) -> Box:
    """Return the part of a very wide box that holds the front."""
    return box.around(jnp.abs(progress.best.x).max(axis=0))


def tell(work: Work, points: Point, task: Task, progress: Progress, survey: Survey | None) -> Work:
    """Advance each stream by its trial. Their points are the first of these."""
    task, points = (
        task.within(window(task.box, progress)),
        rows(points, slice(len(work.streams.slot))),
    )

    def advance(stream: Stream, point: Point) -> tuple[Stream, Outcomes]:
        evals = work.outcomes.evals[stream.slot] + 1
        stream = _without_stale_curvature(stream, point, task.box, work.purpose != FILL)
        return _advance(stream, point, evals, task, progress.tolerances, survey)

    streams, news = jax.vmap(advance)(work.streams, points)
    slots = jnp.where(work.streams.descent.settled, len(work.outcomes.x), streams.slot)
    outcomes = jax.tree.map(lambda a, b: a.at[slots].set(b, mode="drop"), work.outcomes, news)
    return work._replace(streams=streams, outcomes=outcomes)


def _without_stale_curvature(stream: Stream, point: Point, box: Box, is_final: Array) -> Stream:
    """Drop the curvature that a final job inherits, if its first step would be negligible.

    The last job may have learned it from rounding errors, and this one would then end at once.
    """
    descent, slopes = stream.descent, stream.job.weights[:, None] * box.slope(point.grad)
    first_step = descent.curvature.axes.scale * peak(slopes.ravel())
    is_stale = is_final & (descent.age == 0) & (first_step > 0) & (first_step < descents.STIFF)
    return stream._replace(descent=descent._replace(curvature=descent.curvature.void(is_stale)))


def _advance(
    stream: Stream, point: Point, evals: Array, task: Task, tolerances: Any, survey: Survey | None
) -> tuple[Stream, Outcomes]:
    """Take one step of a job, which has now had so many evaluations."""
    old, m = stream.descent, task.num_objectives
    point = point._replace(grad=jnp.where(old.settled, 0, point.grad))
    job, near = _aimed(stream.job, point, old.age == 0, task.box, survey)
    frozen, pinned = job.fixed, old.age < job.pinned
    if survey is not None:
        # Far from the front those variables would slide back to the points that were blended.
        pinned &= ~near & survey.placing.any()
        frozen |= pinned & survey.placing
    goal = Minimax(job.weights, job.reference, frozen, job.summed)

    def within(descent: Descent, box: Box) -> Descent:
        if task.is_plain:
            return descents.advance(descent, point, box, task.eps, goal)
        own = Constrained(task.within(box), goal, tolerances, descent.notes)
        return constrained.advance(descent, point, own)

    descent = descents.across_seams(within, old, point.x, task.box)
    task = task.within(task.box.centred(descent.x))
    if task.is_plain:
        stationarity, limits = goal.stationarity(descent, task.box), None
    else:
        judged = Constrained(task, goal, tolerances, old.notes)
        stationarity, limits = judged.stationarity(descent), judged.limits(descent)
    # With no gradient a descent ends where it begins, and that point need not be stationary.
    blind = ~jnp.isfinite(point.grad).any(axis=1) & (job.weights > 0)
    stationarity = jnp.where((old.age == 0) & blind.any(), jnp.nan, stationarity)

    enough = job.tolerance + goal.noise(descent.fun, task.eps)
    if survey is not None:
        enough += job.haste * survey.depth(descent.fun)
    # A starting point that is as expected needs no second opinion.
    calm = descents.count_calm(descent._replace(calm=descent.calm + near), enough).calm
    job = job._replace(pinned=jnp.where(pinned & (calm == 0), job.pinned, 0))
    descent, fun = descent._replace(calm=jnp.where(pinned, 0, calm)), descent.fun
    if limits is not None:
        outside = task.kinds.exceed(descent.notes.values[m:], tolerances)
        descent, fun = constrained.persist(descent, outside), jnp.where(outside, jnp.nan, fun)
    descent, job = _off_a_saddle(descent, job, descent.settled & ~old.settled, task)
    descent = descents.halt(descent, old.settled | (descent.age >= job.ticks))
    return Stream(descent, job, stream.slot), Outcomes(
        x=descent.x,
        fun=fun,
        slopes=peak(descent.slope[:m]),
        stationarity=stationarity,
        ended=descent.settled,
        move=job.move,
        evals=evals,
        limits=limits,
    )


def _aimed(
    job: Job, point: Point, at_start: Array, box: Box, survey: Survey | None
) -> tuple[Job, Array]:
    """Return the job after a look at its starting point, and whether that is where it should be."""
    near = at_start & (jnp.max(job.weights * jnp.abs(point.fun - job.reference)) < job.near)
    job = job._replace(reference=choose(near, point.fun, job.reference))
    if survey is not None:
        near &= jnp.isfinite(job.near) | (survey.depth(point.fun) == 0)
    # Each objective is then lowered on its own scale, which the front's extent may dwarf.
    own_scale = pareto.sensitivity(point.fun, peak(box.slope(point.grad)))
    finer = near & (job.weights > 0) & (job.weights * own_scale < 1) & (own_scale > 0)
    return job._replace(weights=jnp.where(finer, divide(1, own_scale), job.weights)), near


def _off_a_saddle(descent: Descent, job: Job, ended: Array, task: Task) -> tuple[Descent, Job]:
    """Begin once more a little inside, if it has `ended` on a bound that no slope presses it to."""
    box, terms = task.box, job.weights * (descent.fun - job.reference)
    slopes = jnp.where((terms >= terms.max() / 2)[:, None], descent.slope[: len(terms)], 0)
    loose = box.blocks(descent.x, 0 * descent.x) & (box.width > 0)
    loose &= peak(slopes.T) <= task.eps**0.5 * peak(slopes.ravel())
    again = ended & (job.inset > 0) & loose.any()
    inside = jnp.where(loose, box.inset(job.inset).clip(descent.x), descent.x)
    job = job._replace(inset=jnp.where(again, 0, job.inset))
    return descents.begin_again(descent, again, inside), job
