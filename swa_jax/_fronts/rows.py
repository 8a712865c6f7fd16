"""The last evaluations of a run on several objectives: settle the ideal point, then each row."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.archive import Kept
from swa_jax._core.constraints import Limits
from swa_jax._core.progress import Progress
from swa_jax._core.task import Task
from swa_jax._fronts import jobs, pareto
from swa_jax._fronts.jobs import ENDS, OVER, ROWS, Work
from swa_jax._fronts.tchebycheff import Subproblems
from swa_jax._linalg.arrays import choose, divide, rounding
from swa_jax._search.findings import Findings, Found
from swa_jax._xla.control import when

# A row begins this share of the range away from any bound. On the edge of a front it could sit
# on a saddle, where no slope leads inward.
INSET = 1e-2


class Rows(NamedTuple):
    """The answer for several objectives: one point for each weight vector."""

    x: Array
    fun: Array
    weights: Array
    stationarity: Array
    limits: Limits | None = None

    def found(self, kept: Kept) -> Found:
        """Return them as a method's answer, with this archive."""
        return Found(self.x, self.fun, self.weights, self.stationarity, kept, self.limits)


class Front(NamedTuple):
    """What every method keeps for several objectives."""

    kept: Kept
    scale: Array  # The extent of the front in each objective.
    rows: Rows
    work: Work

    @staticmethod
    def empty(task: Task, x: Array, streams: int, capacity: int = 0) -> "Front":
        """Return one with streams at the start x, and room for a queue of at least so many jobs."""
        assert task.weights is not None
        (count, m), constraints = task.weights.shape, task.kinds.total
        rows = unpolished(
            jnp.tile(x, (count, 1)), jnp.full((count, m), jnp.nan, x.dtype), task.weights
        )
        if constraints:
            unknown = jnp.full((count, constraints), jnp.nan, x.dtype)
            rows = rows._replace(limits=Limits(unknown[:, 0], unknown))
        kept = pareto.empty(x, m, count, constrained=constraints > 0)
        work = jobs.idle(x, m, streams, max(capacity, count, m), task)
        return Front(kept, jnp.ones(m, x.dtype), rows, work)

    @property
    def level(self) -> Array:
        """A mask of the objectives that do not vary along it."""
        return pareto.level(self.kept, self.scale)

    @property
    def is_polished(self) -> Array:
        return self.work.purpose == OVER

    def findings(self) -> Findings:
        return Findings(archive=self.kept, rows=self.rows, scale=self.scale)

    def with_findings(self, found: Findings, done: Array) -> "Front":
        """Return it with those of an earlier run, which has polished its rows if it is `done`."""
        assert found.archive is not None and found.scale is not None
        work = self.work._replace(purpose=jnp.where(done, OVER, self.work.purpose))
        return Front(found.archive, found.scale, found.rows, work)


def unpolished(x: Array, fun: Array, weights: Array) -> Rows:
    return Rows(x, fun, weights, jnp.full_like(fun[:, 0], jnp.nan))


def reserve(progress: Progress, count: int, movable: bool) -> Array:
    """Return the points held back to polish `count` rows. Fixed weights need more."""
    return jnp.minimum(progress.budget // (10 if movable else 3), 200 + 30 * count)


def weights_through(fun: Array, ideal: Array, scales: Array, level: Array) -> Array:
    """Return the weights whose subproblem a point of the front solves: w_j ~ 1 / (f_j - z_j).

    A point that attains the ideal in some objectives, to judge by its row of `scales`, is given to
    those alone. One that is `level` gets no weight.
    """
    gaps = jnp.where(level[None], jnp.inf, fun - ideal[None])
    ends = gaps <= jnp.finfo(fun.dtype).eps ** 0.6 * scales
    weights = choose(
        ends.any(axis=1), ends.astype(fun.dtype), divide(gaps.min(axis=1, keepdims=True), gaps)
    )
    return weights / weights.sum(axis=1, keepdims=True)


def begin_polish(front: Front, rows: Rows, progress: Progress) -> Front:
    """Return the front with these rows, and with a job for each objective's own minimum."""
    ends = jobs.queue(progress.best.x, jnp.diag(1 / front.scale), progress.best.fun)
    work = jobs.assign(front.work, ENDS, ends, progress, progress.remaining // 5)
    return front._replace(work=work, rows=rows)


def reviewed(front: Front, task: Task, progress: Progress, movable: bool) -> Front:
    """Go on from the ends to the rows, and accept those, as each queue comes to its end.

    A `movable` row only drops onto the front, and its weights follow it.
    """
    for purpose, onward in ((ENDS, _with_jobs_for_rows), (ROWS, _with_polished_rows)):
        has_ended = (front.work.purpose == purpose) & ~jobs.going(front.work, progress)
        front = when(has_ended, functools.partial(onward, task, progress, movable), front)
    return front


def _with_jobs_for_rows(task: Task, progress: Progress, movable: bool, front: Front) -> Front:
    rows, box = front.rows, jobs.window(task.box, progress)
    if movable:
        queue = jobs.queue(rows.x, 1 / front.scale, rows.fun, near=jnp.inf)
        queue = queue._replace(weights=pareto.without(front.level, queue.weights))
    else:
        x = choose(box.blocks(rows.x, 0 * rows.x), box.inset(INSET).clip(rows.x), rows.x)
        weights = rows.weights / _gauge(rows, front.scale)[:, None]
        queue = jobs.queue(x, weights, progress.best.fun, inset=5 * INSET)
    return front._replace(work=jobs.assign(front.work, ROWS, queue, progress, progress.remaining))


def _with_polished_rows(task: Task, progress: Progress, movable: bool, front: Front) -> Front:
    rows, ideal, streams = front.rows, progress.best.fun, len(front.work.streams.slot)
    found = jax.tree.map(lambda each: each[streams:][: len(rows.x)], front.work.outcomes)
    better, weights = jnp.isfinite(found.fun).all(axis=1), rows.weights
    if movable:
        places = choose(better, found.fun, rows.fun)
        scales = jnp.minimum(front.scale[None], pareto.sensitivity(places, found.slopes))
        weights = weights_through(places, ideal, scales, front.level)
        weights = choose(jnp.isfinite(weights).all(axis=1), weights, rows.weights)
    limits = found.limits and _for_weights(found.limits, weights)
    if not movable:
        goals = Subproblems(rows.weights, ideal)
        slack = jnp.max(rows.weights * rounding(rows.fun, task.eps), axis=1)
        if limits is not None and rows.limits is not None:
            # The row may owe its value to the tolerance.
            slack += 2 * jnp.abs(limits.multipliers).sum(axis=1) * rows.limits.violation
        better &= goals.value(found.fun) <= goals.value(rows.fun) + slack
    polished = Rows(found.x, found.fun, weights, found.stationarity, limits)
    rows = choose(better, polished, rows._replace(weights=weights))
    rows = rows._replace(stationarity=rows.stationarity * _gauge(rows, front.scale))

    fun, violation = rows.fun, rows.limits and rows.limits.violation
    if violation is not None:
        fun = choose(progress.best.feasible.all() & progress.tolerates(violation), fun, jnp.nan)
    kept = pareto.offer(front.kept, rows.x, fun, violation=violation)
    return front._replace(kept=kept, rows=rows, work=front.work._replace(purpose=jnp.int32(OVER)))


def _for_weights(limits: Limits, weights: Array) -> Limits:
    """Turn a job's multipliers of objectives and constraints into those of each row."""
    objectives, constraints = jnp.split(limits.multipliers, [weights.shape[1]], axis=1)
    shares = divide(objectives, weights).sum(axis=1, keepdims=True)
    return limits._replace(multipliers=jnp.where(shares > 0, constraints / shares, jnp.nan))


def _gauge(rows: Rows, scale: Array) -> Array:
    """Return each row's unit. Terms of about 1 keep the streams' learned curvature useful."""
    return jnp.max(rows.weights * scale[None], axis=1)
