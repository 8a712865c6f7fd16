"""Lanes of minimax descents that work through a queue of jobs. No lane waits for another."""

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
    """Land at x, and minimise max_j weights_j (f_j - reference_j)."""

    x: Array
    weights: Array
    reference: Array
    summed: (
        Array  # It minimises the sum of those terms instead, which leads to a knee of the front.
    )
    fixed: Array  # A mask of the variables that it leaves as they land.
    # A landing this near the reference, in weighted terms, becomes the reference itself. The
    # descent then lowers all objectives alike, and does not move along the front.
    near: Array
    radius: Array  # Of the first step.
    tolerance: Array  # The job ends when a step promises less than this,
    haste: Array  # plus this share of the depth by which the point is dominated.
    pinned: Array  # For up to so many ticks, the variables that place it on the front stay put.
    ticks: Array  # It ends after so many evaluations in any case.
    move: Array  # The number of the move that has proposed it.
    inset: Array  # If it ends on a bound that does not hold it, it lands again so far inside.


class Lane(NamedTuple):
    descent: Descent
    job: Job
    slot: Array  # Where in the outcomes it writes.


class Outcomes(NamedTuple):
    """One slot for each lane that was busy already, then one for each job of the queue."""

    x: Array
    fun: Array  # Not finite if the job was not begun, or if its point is not feasible.
    slopes: Array  # The steepest of each objective, per width.
    stationarity: Array
    ended: Array
    move: Array
    evals: Array  # Since the queue was assigned.
    limits: Limits | None = None  # Its multipliers begin with those of the objectives.


class Work(NamedTuple):
    lanes: Lane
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


def idle(x: Array, m: int, lanes: int, capacity: int, task: Task) -> Work:
    """Return lanes with no curvature, and room for so many jobs. x is any evaluated point."""
    ones, zero, slots = jnp.ones(m, x.dtype), jnp.zeros((), jnp.int32), lanes + capacity
    held, waiting = (queue(jnp.tile(x, (size, 1)), ones, ones) for size in (lanes, capacity))

    def begin(x: Array) -> Descent:
        return minimax.begin(x, m) if task.is_plain else constrained.begin(x, task)

    descent = jax.vmap(lambda x: descents.halt(begin(x), zero == 0))(held.x)
    blanks = (jnp.zeros((slots, *shape), x.dtype) for shape in (x.shape, (m,), (m,), ()))
    none = jnp.zeros(slots, x.dtype)
    outcomes = Outcomes(*blanks, ended=jnp.zeros(slots, bool), move=none, evals=none)
    if task.kinds.total:
        multipliers = jnp.zeros((slots, *task.values), x.dtype)
        outcomes = outcomes._replace(limits=Limits(multipliers[:, 0], multipliers))
    return Work(Lane(descent, held, descent.age), waiting, outcomes, zero, zero, zero, zero)


def assign(work: Work, purpose: int, jobs: Job, progress: Progress, budget: Array) -> Work:
    """Replace the queue. Busy lanes go on with their jobs, unless the new ones are final."""
    lanes, outcomes = work.lanes, work.outcomes
    descent = descents.halt(lanes.descent, jnp.asarray(purpose != FILL))
    return Work(
        Lane(descent, lanes.job, jnp.arange(len(lanes.slot), dtype=jnp.int32)),
        jax.tree.map(lambda old, new: old.at[: len(new)].set(new), work.queue, jobs),
        outcomes._replace(
            fun=jnp.full_like(outcomes.fun, jnp.nan),
            ended=jnp.zeros_like(outcomes.ended),
            evals=jnp.zeros_like(outcomes.evals),
        ),
        *map(jnp.int32, (purpose, len(jobs.x), 0, progress.spent + budget)),
    )


def going(work: Work, progress: Progress) -> Array:
    left = jnp.any(~work.lanes.descent.settled) | (work.begun < work.length)
    return left & (work.purpose != OVER) & (progress.spent + len(work.lanes.slot) <= work.end)


def ask(work: Work, progress: Progress) -> tuple[Work, Batch]:
    """Give each free lane the next job, and return the trials, unless the work must stop."""
    lanes, free, goes_on = work.lanes, work.lanes.descent.settled, going(work, progress)
    index = work.begun + jnp.cumsum(free, dtype=jnp.int32) - 1
    takes, job = goes_on & free & (index < work.length), rows(work.queue, index)
    left, spare = jnp.maximum(work.length - work.begun, len(free)), work.end - progress.spent
    fair = jnp.clip(2 * spare // left, 1, (spare - left) // len(free) + 1)
    job = job._replace(ticks=jnp.where(work.purpose == FILL, job.ticks, fair.astype(job.x.dtype)))

    descent = descents.land(lanes.descent, takes, job.x, radius=job.radius)
    lanes = Lane(descent, *choose(takes, (job, len(free) + index), lanes[1:]))
    wanted = goes_on & ~descent.settled
    batch = Batch(choose(wanted, descent.trial, descent.x), wanted)
    return work._replace(lanes=lanes, begun=work.begun + count(takes)), batch


def window(box: Box, progress: Progress) -> Box:
    """Return the part of a very wide box that holds the front."""
    return box.around(jnp.abs(progress.best.x).max(axis=0))


def tell(work: Work, points: Point, task: Task, progress: Progress, survey: Survey | None) -> Work:
    """Advance each lane by its trial. Their points are the first of these."""
    task, points = (
        task.within(window(task.box, progress)),
        rows(points, slice(len(work.lanes.slot))),
    )
    lanes, news = jax.vmap(lambda a, b: _advance(a, b, task, progress.tolerances, survey))(
        work.lanes, points
    )
    news = news._replace(evals=work.outcomes.evals[lanes.slot] + 1)
    slots = jnp.where(work.lanes.descent.settled, len(work.outcomes.x), lanes.slot)
    outcomes = jax.tree.map(lambda a, b: a.at[slots].set(b, mode="drop"), work.outcomes, news)
    return work._replace(lanes=lanes, outcomes=outcomes)


def _advance(
    lane: Lane, point: Point, task: Task, tolerances: Any, survey: Survey | None
) -> tuple[Lane, Outcomes]:
    job, landing, resting = lane.job, lane.descent.age == 0, lane.descent.settled
    point = point._replace(grad=jnp.where(resting, 0, point.grad))
    near = landing & (jnp.max(job.weights * jnp.abs(point.fun - job.reference)) < job.near)
    job = job._replace(reference=choose(near, point.fun, job.reference))
    frozen, pinned = job.fixed, lane.descent.age < job.pinned
    if survey is not None:
        near &= jnp.isfinite(job.near) | (survey.depth(point.fun) == 0)
        # Far from the front those variables would slide back to the points that were blended.
        pinned &= ~near & survey.placing.any()
        frozen |= pinned & survey.placing
    # Each objective is lowered on its own scale here, which the front's extent may dwarf.
    own_scale = pareto.sensitivity(point.fun, peak(task.box.slope(point.grad)))
    finer = near & (job.weights > 0) & (job.weights * own_scale < 1) & (own_scale > 0)
    job = job._replace(weights=jnp.where(finer, divide(1, own_scale), job.weights))
    goal = Minimax(job.weights, job.reference, frozen, job.summed)

    def within(descent: Descent, box: Box) -> Descent:
        if task.is_plain:
            return descents.advance(descent, point, box, task.eps, goal)
        own = Constrained(task.within(box), goal, tolerances, descent.notes)
        return constrained.advance(descent, point, own)

    descent = descents.across_seams(within, lane.descent, point.x, task.box)
    task = task.within(task.box.centred(descent.x))
    if task.is_plain:
        stationarity, limits = goal.stationarity(descent, task.box), None
    else:
        judged = Constrained(task, goal, tolerances, lane.descent.notes)
        stationarity, limits = judged.stationarity(descent), judged.limits(descent)
    # With no gradient a descent ends where it lands, and that point need not be stationary.
    blind = ~jnp.isfinite(point.grad).any(axis=1) & (job.weights > 0)
    stationarity = jnp.where(landing & blind.any(), jnp.nan, stationarity)

    enough = job.tolerance + goal.noise(descent.fun, task.eps)
    if survey is not None:
        enough += job.haste * survey.depth(descent.fun)
    # A landing where it was expected needs no second opinion.
    calm = descents.count_calm(descent._replace(calm=descent.calm + near), enough).calm
    job = job._replace(pinned=jnp.where(pinned & (calm == 0), job.pinned, 0))
    descent = descent._replace(calm=jnp.where(pinned, 0, calm))
    fun = descent.fun
    if limits is not None:
        outside = task.kinds.exceed(descent.notes.values[task.num_objectives :], tolerances)
        descent, fun = constrained.persist(descent, outside), jnp.where(outside, jnp.nan, fun)
    # On the edge of a front it may have come to a saddle, where no slope leads inward.
    box, active = task.box, job.weights * (descent.fun[: len(job.weights)] - job.reference)
    slopes = jnp.where((active >= active.max() / 2)[:, None], descent.slope[: len(active)], 0)
    loose = box.blocks(descent.x, 0 * descent.x) & (box.width > 0)
    loose &= peak(slopes.T) <= task.eps**0.5 * peak(slopes.ravel())
    again = descent.settled & ~resting & (job.inset > 0) & loose.any()
    inside = jnp.clip(
        descent.x, box.lower + job.inset * box.width, box.upper - job.inset * box.width
    )
    descent = descents.land(descent, again, jnp.where(loose, inside, descent.x))
    job = job._replace(inset=jnp.where(again, 0, job.inset))
    descent = descents.halt(descent, resting | (descent.age >= job.ticks))
    slopes = peak(descent.slope[: len(job.weights)])
    news = Outcomes(
        descent.x, fun, slopes, stationarity, descent.settled, job.move, job.move, limits
    )
    return Lane(descent, job, lane.slot), news
