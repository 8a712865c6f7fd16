"""The paper's downstream operator: one step of steepest descent, found by backtracking."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._operators.point import Box, Point, along, choose
from swa_jax._operators.tchebycheff import Subproblems

SUFFICIENT_DECREASE = 1e-4  # Armijo's constant, at its textbook value.
MAX_TRIALS = 30  # Halving this often shortens the step by 1e9.


class Flow(NamedTuple):
    """Where the downstream operator led, and what each member paid for it."""

    point: Point
    evals: Array


class _Trials(NamedTuple):
    length: Array  # Of the latest trial.
    fun: Array
    accepted: Array
    searching: Array
    evals: Array


def steepest_descent(
    values: Callable[[Array], Array],
    goals: Subproblems,
    members: Point,
    box: Box,
    eps: float,
    allowance: Array,
) -> Flow:
    """Eq. 2 and 3 for a batch: x^D = clip(x - alpha g), with alpha halved until f falls enough.

    alpha starts at 1, or lower if that step would be longer than the box. A member for which
    no trial succeeds stays where it is. At most `allowance` trials are made in all.
    """
    x, value, gradient = members.x, goals.value(members.fun), goals.subgradient(members)
    first = 1 / jnp.maximum(jnp.max(jnp.abs(gradient) * along(box.per_width, x), axis=1), 1)

    def trial(length: Array) -> Array:
        return box.clip(x - length[:, None] * gradient)

    def affordable(wanted: Array, evals: Array) -> Array:
        return wanted & (jnp.cumsum(wanted) <= allowance - evals.sum())

    def attempt(last: _Trials) -> _Trials:
        # An idle lane repeats its last point, so that nothing is computed and not counted.
        length = jnp.where(last.searching, last.length / 2, last.length)
        point = trial(length)
        fun = values(point)
        slope = jnp.sum(gradient * (point - x), axis=1)
        reached = goals.value(fun)
        accepted = jnp.isfinite(reached) & (reached <= value + SUFFICIENT_DECREASE * slope)
        evals = last.evals + last.searching.astype(jnp.int32)
        # Once the promised decrease is below rounding, a shorter step cannot show one.
        hopeful = (-slope > 2 * eps * jnp.abs(value)) & (evals < MAX_TRIALS)
        searching = affordable(last.searching & ~accepted & hopeful, evals)
        accepted = jnp.where(last.searching, accepted, last.accepted)
        return _Trials(length, fun, accepted, searching, evals)

    none = jnp.zeros(len(x), jnp.int32)
    searching = affordable(none == 0, none)
    start = _Trials(jnp.where(searching, 2 * first, 0), members.fun, none > 0, searching, none)
    end = jax.lax.while_loop(lambda trials: trials.searching.any(), attempt, start)
    reached = Point(trial(end.length), end.fun, jnp.full_like(members.grad, jnp.nan))
    return Flow(choose(end.accepted, reached, members), end.evals)
