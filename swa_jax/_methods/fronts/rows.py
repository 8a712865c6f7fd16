"""The last evaluations of a run on several objectives: settle the ideal point, then each row."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods.constraints import Limits
from swa_jax._methods.fronts import front, jobs
from swa_jax._methods.fronts.jobs import ENDS, FILL, ROWS, Survey
from swa_jax._methods.fronts.tchebycheff import Subproblems
from swa_jax._methods.ledger import Ledger
from swa_jax._methods.points import Box, Point
from swa_jax._methods.protocol import DONE, Batch, Loop, Phase, Task, Then
from swa_jax._numerics.arrays import choose, divide, rounding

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


def reserve(ledger: Ledger, count: int, movable: bool) -> Array:
    """Points held back to polish `count` rows. Rows at fixed weights have further to go."""
    return jnp.minimum(ledger.budget // (10 if movable else 3), 200 + 30 * count)


def window(box: Box, ledger: Ledger) -> Box:
    """The part of a very wide box that holds the front."""
    return box.around(jnp.abs(ledger.best.x).max(axis=0))


def weights_through(fun: Array, ideal: Array, scale: Array, level: Array) -> Array:
    """The weights whose subproblem a point of the front solves: w_j ~ 1 / (f_j - z_j).

    A point that attains the ideal in some objectives is given to those alone. One that is
    `level` gets no weight.
    """
    gaps = jnp.where(level[None], jnp.inf, fun - ideal[None])
    ends = gaps <= jnp.finfo(fun.dtype).eps ** 0.6 * scale[None]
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
    choose_rows: Callable[[Any, Ledger], Rows]
    movable: bool = False  # If so, a row only drops onto the front, and its weights follow it.
    survey: Callable[[Any], Survey | None] = lambda search: None
    filled: str | None = None

    def phases(self, stage: int) -> dict[str, Phase]:
        def purpose(kind: int) -> Callable[[Any, Ledger], Array]:
            return lambda search, _: search.work.purpose == kind

        going: Then = {"work": lambda search, ledger: jobs.going(search.work, ledger)}
        filling: Then = {self.filled: purpose(FILL)} if self.filled else {}
        onward = {**going, **filling, "queue rows": purpose(ENDS), "accept rows": None}
        return {
            "queue ends": Phase(self.queue_ends, {**going, "queue rows": None}, stage=stage),
            "work": Phase(self.tell, onward, self.ask, self.lanes, stage=stage),
            "queue rows": Phase(self.queue_rows, {**going, "accept rows": None}, stage=stage),
            "accept rows": Phase(self.accept_rows, {DONE: None}, stage=stage),
        }

    def ask(self, search: Any, ledger: Ledger) -> tuple[Any, Batch]:
        work, batch = jobs.ask(search.work, ledger)
        return search._replace(work=work), batch

    def tell(self, search: Any, ledger: Ledger, points: Point) -> tuple[Any, Ledger]:
        task = dataclasses.replace(self.task, box=window(self.task.box, ledger))
        work = jobs.tell(search.work, points, task, ledger.tolerances, self.survey(search))
        return search._replace(work=work), ledger.enter(points)

    def queue_ends(self, search: Any, ledger: Ledger) -> tuple[Any, Ledger]:
        ends = jobs.queue(ledger.best.x, jnp.diag(1 / search.scale), ledger.best.fun)
        work = jobs.assign(search.work, ENDS, ends, ledger, ledger.remaining // 5)
        return search._replace(work=work, rows=self.choose_rows(search, ledger)), ledger

    def queue_rows(self, search: Any, ledger: Ledger) -> tuple[Any, Ledger]:
        rows, box = search.rows, window(self.task.box, ledger)
        if self.movable:
            queue = jobs.queue(rows.x, 1 / search.scale, rows.fun, near=jnp.inf)
            queue = queue._replace(weights=front.without(_level(search), queue.weights))
        else:
            inner = Box(box.lower + INSET * box.width, box.upper - INSET * box.width)
            x = choose(box.blocks(rows.x, 0 * rows.x), inner.clip(rows.x), rows.x)
            queue = jobs.queue(
                x, rows.weights / _gauge(rows, search.scale)[:, None], ledger.best.fun
            )
        work = jobs.assign(search.work, ROWS, queue, ledger, ledger.remaining)
        return search._replace(work=work), ledger

    def accept_rows(self, search: Any, ledger: Ledger) -> tuple[Any, Ledger]:
        rows, ideal = search.rows, ledger.best.fun
        found = jax.tree.map(lambda each: each[self.lanes :][: len(rows.x)], search.work.outcomes)
        x, fun, residual, _, limits = found
        better, weights = jnp.isfinite(fun).all(axis=1), rows.weights
        if self.movable:
            places = choose(better, fun, rows.fun)
            weights = weights_through(places, ideal, search.scale, _level(search))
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
            fun = choose(ledger.best.feasible.all() & ledger.tolerates(violation), fun, jnp.nan)
        kept = front.offer(search.kept, rows.x, fun, violation=violation)
        return search._replace(rows=rows, kept=kept), ledger


ORDER = "queue ends", Loop(("work", "queue rows")), "accept rows"


def _for_weights(limits: Limits, weights: Array) -> Limits:
    """From a job's multipliers of objectives and constraints, those of each row's subproblem."""
    objectives, constraints = jnp.split(limits.multipliers, [weights.shape[1]], axis=1)
    shares = divide(objectives, weights).sum(axis=1, keepdims=True)
    return limits._replace(multipliers=jnp.where(shares > 0, constraints / shares, jnp.nan))


def _level(search: Any) -> Array:
    return front.level(search.kept, search.scale)


def _gauge(rows: Rows, scale: Array) -> Array:
    """Terms of about 1 across the front keep the curvature that the lanes have learned useful."""
    return jnp.max(rows.weights * scale[None], axis=1)
