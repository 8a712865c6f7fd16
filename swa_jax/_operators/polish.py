"""The last evaluations of a run, which bring its answer to a stationary point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._operators import crew as crews
from swa_jax._operators import descent as descents
from swa_jax._operators.crew import Crew
from swa_jax._operators.descent import Descent
from swa_jax._operators.ledger import Ledger
from swa_jax._operators.point import Box, Landscape, choose, divide
from swa_jax._operators.tchebycheff import Subproblems

# A row begins this share of the range away from any bound. On the edge of a front it could sit
# on a saddle, where no slope leads inward.
INSET = 1e-2


class Rows(NamedTuple):
    """The answer for several objectives: one point for each weight vector."""

    x: Array
    fun: Array
    weights: Array
    stationarity: Array


def unpolished(x: Array, fun: Array, weights: Array) -> Rows:
    return Rows(x, fun, weights, jnp.full_like(fun[:, 0], jnp.nan))


def reserve(ledger: Ledger, n: int) -> Array:
    """Evaluations held back from the search to polish one point of n variables."""
    return jnp.minimum(ledger.max_evals // 10, 60 + 2 * min(n, 100))


def reserve_for_rows(ledger: Ledger, count: int, movable: bool) -> Array:
    """The same for `count` rows. Rows at fixed weights have further to go."""
    return jnp.minimum(ledger.max_evals // (10 if movable else 3), 200 + 30 * count)


def polish_best(land: Landscape, ledger: Ledger) -> Ledger:
    """Descend from the best point to full precision, as far as the budget allows."""

    def tick(loop: tuple[Descent, Array, Ledger]) -> tuple[Descent, Array, Ledger]:
        descent, calm, ledger = loop
        point = land.point(descent.trial)
        descent = descents.advance(descent, point, land.box, land.eps)
        calm = descents.count_calm(calm, descent.gain, descents.rounding(descent.fun, land.eps))
        return descent, calm, ledger.enter(jax.tree.map(lambda a: a[None], point), 1)

    def going(loop: tuple[Descent, Array, Ledger]) -> Array:
        return (loop[1] < descents.SETTLED) & (loop[2].remaining > 0) & loop[2].may_polish

    return jax.lax.while_loop(going, tick, (descents.begin(ledger.best.x), jnp.int32(0), ledger))[2]


def weights_through(fun: Array, ideal: Array, scale: Array) -> Array:
    """The weights whose subproblem a point of the front solves: w_j ~ 1 / (f_j - z_j).

    A point that attains the ideal in some objectives is given to those alone.
    """
    gaps = fun - ideal[None]
    ends = gaps <= jnp.finfo(fun.dtype).eps ** 0.6 * scale[None]
    weights = choose(
        ends.any(axis=1), ends.astype(fun.dtype), divide(gaps.min(axis=1, keepdims=True), gaps)
    )
    return weights / weights.sum(axis=1, keepdims=True)


def polish_rows(
    rows: Rows, movable: bool, scale: Array, crew: Crew, land: Landscape, ledger: Ledger
) -> tuple[Rows, Ledger]:
    """Settle the ideal point, and then each row, with what is left of the budget.

    If the weights are `movable`, a row only drops onto the front, and its weights follow it.
    """
    (count, m), idle = (
        rows.fun.shape,
        crew._replace(calm=jnp.full_like(crew.calm, descents.SETTLED)),
    )
    index = jnp.arange(max(count, m))
    end, row = index % m, index % count
    # Terms of about 1 across the front keep the curvature that the crew has learned useful.
    gauge = jnp.max(rows.weights * scale[None], axis=1)

    def stage(state: tuple[Rows, Ledger], first: Array) -> tuple[tuple[Rows, Ledger], None]:
        rows, ledger = state
        ends = crews.jobs(ledger.best.x[end], jnp.diag(1 / scale)[end], ledger.best.fun)
        if movable:
            queue = crews.jobs(rows.x[row], 1 / scale, rows.fun[row], near=jnp.inf)
        else:
            inset = INSET * land.box.width
            inner = Box(land.box.lower + inset, land.box.upper - inset)
            x = choose(land.box.blocks(rows.x, 0 * rows.x), inner.clip(rows.x), rows.x)
            queue = crews.jobs(x[row], (rows.weights / gauge[:, None])[row], ledger.best.fun)
        length, budget = jnp.where(first, m, count), ledger.remaining // jnp.where(first, 5, 1)
        _, out, _, ledger = crews.work(
            idle, choose(first, ends, queue), length, land, ledger, budget
        )

        x, fun, residual = (field[:count] for field in out[:3])
        done = ~first & jnp.isfinite(fun).all(axis=1)
        if not movable:
            goals = Subproblems(rows.weights, ledger.best.fun)
            slack = jnp.max(rows.weights * descents.rounding(rows.fun, land.eps), axis=1)
            done &= goals.value(fun) <= goals.value(rows.fun) + slack
        return (choose(done, Rows(x, fun, rows.weights, residual), rows), ledger), None

    (rows, ledger), _ = jax.lax.scan(stage, (rows, ledger), jnp.array([True, False]))
    if movable:
        weights = weights_through(rows.fun, ledger.best.fun, scale)
        rows = rows._replace(
            weights=choose(jnp.isfinite(weights).all(axis=1), weights, rows.weights)
        )
        gauge = jnp.max(rows.weights * scale[None], axis=1)
    return rows._replace(stationarity=rows.stationarity * gauge), ledger
