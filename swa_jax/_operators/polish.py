"""The last evaluations of a run, which bring its answer to a stationary point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._operators import crew as crews
from swa_jax._operators.crew import Crew
from swa_jax._operators.ledger import Ledger
from swa_jax._operators.point import Landscape, choose, comparable, divide


class Rows(NamedTuple):
    """The answer for several objectives: one point for each weight vector."""

    x: Array
    fun: Array
    weights: Array
    stationarity: Array


def weights_through(fun: Array, ideal: Array, scale: Array) -> Array:
    """The weights whose subproblem a point of the front solves: w_j ~ 1 / (f_j - z_j).

    A point that attains the ideal in some objectives is given to those alone.
    """
    gaps = fun - ideal[None]
    ends = gaps <= jnp.finfo(fun.dtype).eps ** 0.6 * scale[None]
    weights = choose(ends.any(axis=1), ends.astype(fun.dtype), divide(gaps.min(axis=1, keepdims=True), gaps))
    return weights / weights.sum(axis=1, keepdims=True)


def polish_rows(
    rows: Rows, movable: bool, scale: Array, crew: Crew, land: Landscape, ledger: Ledger
) -> tuple[Rows, Ledger]:
    """Settle the ideal point, and then each row, with what is left of the budget.

    If the weights are `movable`, a row only drops onto the front, and its weights follow it.
    """
    (count, m), idle = rows.fun.shape, crew._replace(calm=jnp.full_like(crew.calm, 2))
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
            queue = crews.jobs(rows.x[row], (rows.weights / gauge[:, None])[row], ledger.best.fun)
        length, budget = jnp.where(first, m, count), ledger.remaining // jnp.where(first, 5, 1)
        _, out, _, ledger = crews.work(idle, choose(first, ends, queue), length, land, ledger, budget)

        x, fun, residual = (field[:count] for field in out[:3])
        done = ~first & jnp.isfinite(fun).all(axis=1)
        return (choose(done, Rows(x, fun, rows.weights, residual), rows), ledger), None

    (rows, ledger), _ = jax.lax.scan(stage, (rows, ledger), jnp.array([True, False]))
    if movable:
        weights = weights_through(rows.fun, ledger.best.fun, scale)
        rows = rows._replace(weights=choose(jnp.isfinite(weights).all(axis=1), weights, rows.weights))
        gauge = jnp.max(rows.weights * scale[None], axis=1)
    return rows._replace(stationarity=rows.stationarity * gauge), ledger
