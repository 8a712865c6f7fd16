"""A crew of minimax descents that works through a queue of jobs. No lane waits for another."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._operators import minimax
from swa_jax._operators.descent import SETTLED, count_calm
from swa_jax._operators.ledger import Ledger
from swa_jax._operators.minimax import Minimax
from swa_jax._operators.point import Landscape, Point, choose, rows
from swa_jax._operators.tchebycheff import Subproblems


class Job(NamedTuple):
    """Land at x, and minimise max_j weights_j (f_j - reference_j)."""

    x: Array
    weights: Array
    reference: Array
    # A landing this near the reference, in weighted terms, becomes the reference itself. The
    # descent then lowers all objectives alike, and does not move along the front.
    near: Array
    radius: Array  # Of the first step.
    tolerance: Array  # The job ends when a step promises less than this,
    haste: Array  # plus this share of the depth by which the point is dominated.
    pinned: Array  # For up to so many ticks, the variables that place it on the front stay put.
    ticks: Array  # It ends after so many evaluations in any case.


class Crew(NamedTuple):
    descent: Minimax
    job: Job
    slot: Array  # Where in the outcomes each lane writes.
    calm: Array  # Ticks in a row that promised too little.

    @property
    def busy(self) -> Array:
        return self.calm < SETTLED


class Survey(NamedTuple):
    """What is known about a front that is still being filled."""

    depth: Callable[[Array], Array]  # By how much a value is dominated.
    placing: Array  # A mask of the variables that only move a point along the front.


class Outcomes(NamedTuple):
    """One slot for each job of the queue, then one for each lane that was busy already."""

    x: Array
    fun: Array  # NaN if the job was not begun.
    stationarity: Array
    ended: Array


Loop = tuple[Crew, Outcomes, Array, Ledger]  # The third is the number of jobs begun.


def jobs(x: Array, weights: Array, reference: Array, **settings: Array | float) -> Job:
    """A queue with one job for each row of x. By default they run to full precision."""
    settings = {
        "near": 0,
        "radius": 0.05,
        "tolerance": 0,
        "haste": 0,
        "pinned": 0,
        "ticks": jnp.inf,
    } | settings
    shape = len(x), weights.shape[-1]
    each = {name: jnp.broadcast_to(jnp.asarray(s, x.dtype), len(x)) for name, s in settings.items()}
    return Job(x, jnp.broadcast_to(weights, shape), jnp.broadcast_to(reference, shape), **each)


def hire(x: Array, m: int, lanes: int) -> Crew:
    """Idle lanes that know no curvature. x is any point of the box."""
    places, ones = jnp.tile(x, (lanes, 1)), jnp.ones(m, x.dtype)
    descent = jax.vmap(lambda x: minimax.begin(x, m))(places)
    return Crew(descent, jobs(places, ones, ones), descent.age, descent.age + SETTLED)


def work(
    crew: Crew,
    queue: Job,
    length: Array | int,
    land: Landscape,
    ledger: Ledger,
    budget: Array,
    survey: Survey | None = None,
) -> Loop:
    """Work on the first `length` jobs for at most `budget` evaluations.

    Without a `survey` the jobs are final: all are meant to be reached, and they share the
    budget. Also returns the number of jobs begun.
    """
    lanes, size, end = len(crew.slot), len(queue.x), ledger.num_evals + budget

    def tick(loop: Loop) -> Loop:
        crew, outcomes, begun, ledger = loop
        slot = begun + jnp.cumsum(~crew.busy, dtype=jnp.int32) - 1
        takes, job = ~crew.busy & (slot < length), rows(queue, slot)
        if survey is None:
            left, spare = jnp.maximum(length - begun, lanes), end - ledger.num_evals
            fair = jnp.clip(2 * spare // left, 1, (spare - left) // lanes + 1)
            job = job._replace(ticks=jnp.full_like(job.ticks, fair))
        descent = minimax.land(crew.descent, takes, job.x, job.radius)
        crew = Crew(descent, *choose(takes, (job, slot, 0 * slot), crew[1:]))

        busy = crew.busy
        points = jax.vmap(land.point)(choose(busy, crew.descent.trial, crew.descent.at.x))
        ledger = ledger.enter(points, lanes)
        crew, stationarity = jax.vmap(lambda c, p: _advance(c, p, land, survey))(crew, points)

        at, written = crew.descent.at, jnp.where(busy, crew.slot, size + lanes)
        news = Outcomes(at.x, at.fun, stationarity, ~crew.busy)
        outcomes = jax.tree.map(lambda a, b: a.at[written].set(b, mode="drop"), outcomes, news)
        return crew, outcomes, begun + takes.sum(dtype=jnp.int32), ledger

    def going(loop: Loop) -> Array:
        crew, _, begun, ledger = loop
        return (crew.busy.any() | (begun < length)) & (ledger.num_evals + lanes <= end)

    def blank(*shape: int) -> Array:
        return jnp.full((size + lanes, *shape), jnp.nan, queue.x.dtype)

    nothing = Outcomes(
        blank(queue.x.shape[1]),
        blank(queue.weights.shape[1]),
        blank(),
        jnp.zeros(size + lanes, bool),
    )
    crew = crew._replace(slot=size + jnp.arange(lanes, dtype=jnp.int32))
    return jax.lax.while_loop(going, tick, (crew, nothing, jnp.int32(0), ledger))


def _advance(
    lane: Crew, point: Point, land: Landscape, survey: Survey | None
) -> tuple[Crew, Array]:
    job, landing = lane.job, lane.descent.age == 0
    near = landing & (jnp.max(job.weights * jnp.abs(point.fun - job.reference)) < job.near)
    job = job._replace(reference=choose(near, point.fun, job.reference))
    goal = Subproblems(job.weights, job.reference)
    frozen, pinned = jnp.zeros(len(point.x), bool), lane.descent.age < job.pinned
    if survey is not None:
        near &= jnp.isfinite(job.near) | (survey.depth(point.fun) == 0)
        # Far from the front those variables would slide back to the points that were blended.
        pinned &= ~near & survey.placing.any()
        frozen = pinned & survey.placing
    descent = minimax.advance(lane.descent, point, goal, land.box, frozen, land.eps)

    enough = job.tolerance + minimax.noise_level(descent, goal, land.eps)
    if survey is not None:
        enough += job.haste * survey.depth(descent.at.fun)
    # A landing where it was expected needs no second opinion.
    calm = count_calm(lane.calm + near, descent.gain, enough)
    job = job._replace(pinned=jnp.where(pinned & (calm == 0), job.pinned, 0))
    calm = jnp.where(pinned, 0, calm)
    over = (descent.age >= job.ticks) | ~lane.busy
    lane = Crew(descent, job, lane.slot, jnp.where(over, SETTLED, calm))
    return lane, minimax.stationarity(descent, goal, land.box)
