"""The last evaluations of a run on several objectives: settle the ideal point, then each row."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.constraints import Limits
from swa_jax._core.points import Box, Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import DONE, TICK, Batch, Phase, Task, Then
from swa_jax._fronts import jobs, pareto
from swa_jax._fronts.jobs import ENDS, FILL, ROWS, Survey
from swa_jax._fronts.tchebycheff import Subproblems
from swa_jax._linalg.arrays import choose, divide, rounding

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


def unpolished(x: Array, fun: Array, weights: Array) -> Rows:
    return Rows(x, fun, weights, jnp.full_like(fun[:, 0], jnp.nan))


def reserve(progress: Progress, count: int, movable: bool) -> Array:
    """Return the points held back to polish `count` rows. Fixed weights need more."""
    return jnp.minimum(progress.budget // (10 if movable else 3), 200 + 30 * count)


def window(box: Box, progress: Progress) -> Box:
    """Return the part of a very wide box that holds the front."""
    return box.around(jnp.abs(progress.best.x).max(axis=0))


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


class Polish(NamedTuple):
    """The phases of the polish, for a search with the fields `work`, `rows`, `kept` and `scale`.

    "work" also serves any queue that fills the front, and then leads to `filled`.
    """

    task: Task
    lanes: int
    choose_rows: Callable[[Any, Progress], Rows]
    movable: bool = False  # If so, a row only drops onto the front, and its weights follow it.
    survey: Callable[[Any], Survey | None] = lambda search: None
    filled: str | None = None

    def phases(self, stage: int) -> dict[str, Phase]:
        def purpose(kind: int) -> Callable[[Any, Progress], Array]:
            return lambda search, _: search.work.purpose == kind

        going: Then = {"work": lambda search, progress: jobs.going(search.work, progress)}
        filling: Then = {self.filled: purpose(FILL)} if self.filled else {}
        onward = {**going, **filling, "queue rows": purpose(ENDS), "accept rows": None}
        phases = {
            "queue ends": Phase(self.queue_ends, {**going, "queue rows": None}),
            "work": Phase(self.tell, onward, self.ask, self.lanes, shares=TICK, loop=TICK),
            "queue rows": Phase(self.queue_rows, {**going, "accept rows": None}, loop=TICK),
            "accept rows": Phase(self.accept_rows, {DONE: None}),
        }
        return {name: phase._replace(stage=stage) for name, phase in phases.items()}

    def ask(self, search: Any, progress: Progress) -> tuple[Any, Batch]:
        work, batch = jobs.ask(search.work, progress)
        return search._replace(work=work), batch

    def tell(self, search: Any, progress: Progress, points: Point) -> tuple[Any, Progress]:
        task = dataclasses.replace(self.task, box=window(self.task.box, progress))
        work = jobs.tell(search.work, points, task, progress.tolerances, self.survey(search))
        return search._replace(work=work), progress.enter(points)

    def queue_ends(self, search: Any, progress: Progress) -> tuple[Any, Progress]:
        ends = jobs.queue(progress.best.x, jnp.diag(1 / search.scale), progress.best.fun)
        work = jobs.assign(search.work, ENDS, ends, progress, progress.remaining // 5)
        return search._replace(work=work, rows=self.choose_rows(search, progress)), progress

    def queue_rows(self, search: Any, progress: Progress) -> tuple[Any, Progress]:
        rows, box = search.rows, window(self.task.box, progress)
        if self.movable:
            queue = jobs.queue(rows.x, 1 / search.scale, rows.fun, near=jnp.inf)
            queue = queue._replace(weights=pareto.without(_level(search), queue.weights))
        else:
            inner = Box(box.lower + INSET * box.width, box.upper - INSET * box.width)
            x = choose(box.blocks(rows.x, 0 * rows.x), inner.clip(rows.x), rows.x)
            weights = rows.weights / _gauge(rows, search.scale)[:, None]
            queue = jobs.queue(x, weights, progress.best.fun, inset=5 * INSET)
        work = jobs.assign(search.work, ROWS, queue, progress, progress.remaining)
        return search._replace(work=work), progress

    def accept_rows(self, search: Any, progress: Progress) -> tuple[Any, Progress]:
        rows, ideal = search.rows, progress.best.fun
        found = jax.tree.map(lambda each: each[self.lanes :][: len(rows.x)], search.work.outcomes)
        x, fun, slopes, residual, _, limits = found
        better, weights = jnp.isfinite(fun).all(axis=1), rows.weights
        if self.movable:
            places = choose(better, fun, rows.fun)
            scales = jnp.minimum(search.scale[None], pareto.sensitivity(places, slopes))
            weights = weights_through(places, ideal, scales, _level(search))
            weights = choose(jnp.isfinite(weights).all(axis=1), weights, rows.weights)
        limits = limits and _for_weights(limits, weights)
        if not self.movable:
            goals = Subproblems(rows.weights, ideal)
            slack = jnp.max(rows.weights * rounding(rows.fun, self.task.eps), axis=1)
            if limits is not None:  # The row may owe its value to the tolerance.
                slack += 2 * jnp.abs(limits.multipliers).sum(axis=1) * rows.limits.violation
            better &= goals.value(fun) <= goals.value(rows.fun) + slack
        rows = rows._replace(weights=weights)
        rows = choose(better, Rows(x, fun, weights, residual, limits), rows)
        rows = rows._replace(stationarity=rows.stationarity * _gauge(rows, search.scale))
        fun, violation = rows.fun, rows.limits and rows.limits.violation
        if violation is not None:
            fun = choose(progress.best.feasible.all() & progress.tolerates(violation), fun, jnp.nan)
        kept = pareto.offer(search.kept, rows.x, fun, violation=violation)
        return search._replace(rows=rows, kept=kept), progress


def _for_weights(limits: Limits, weights: Array) -> Limits:
    """Turn a job's multipliers of objectives and constraints into those of each row."""
    objectives, constraints = jnp.split(limits.multipliers, [weights.shape[1]], axis=1)
    shares = divide(objectives, weights).sum(axis=1, keepdims=True)
    return limits._replace(multipliers=jnp.where(shares > 0, constraints / shares, jnp.nan))


def _level(search: Any) -> Array:
    return pareto.level(search.kept, search.scale)


def _gauge(rows: Rows, scale: Array) -> Array:
    """Return each row's unit. Terms of about 1 keep the lanes' learned curvature useful."""
    return jnp.max(rows.weights * scale[None], axis=1)
