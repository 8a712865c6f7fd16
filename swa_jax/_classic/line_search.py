"""The paper's downstream operator: one step of steepest descent, found by backtracking.

Eq. 2 and 3 for a batch: x^D = clip(x - alpha g), with alpha halved until f falls enough. alpha
starts at 1, or lower if that step would be longer than the box. A member for which no trial
succeeds stays where it is. `allowance` is always the number of trials that may still be made.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box, Point
from swa_jax._core.task import Batch
from swa_jax._descent.descent import SUFFICIENT_DECREASE
from swa_jax._fronts.tchebycheff import Subproblems
from swa_jax._linalg.arrays import along, choose, peak

MAX_TRIALS = 30  # Halving this often shortens the step by 1e9.


class LineSearch(NamedTuple):
    gradient: Array
    length: Array  # alpha: of the next trial while searching, and of the last one afterwards.
    fun: Array  # Of the last trial.
    accepted: Array
    searching: Array
    trials: Array


def begin(goals: Subproblems, members: Point, box: Box, allowance: Array | int) -> LineSearch:
    gradient, no = goals.subgradient(members), jnp.zeros(len(members.x), bool)
    first = 1 / jnp.maximum(peak(gradient * along(box.per_width, gradient)), 1)
    searching = _affordable(~no, allowance)
    return LineSearch(
        gradient, jnp.where(searching, first, 0), members.fun, no, searching, jnp.int32(0)
    )


def ask(search: LineSearch, members: Point, box: Box) -> Batch:
    return Batch(box.clip(members.x - search.length[:, None] * search.gradient), search.searching)


def tell(
    search: LineSearch,
    goals: Subproblems,
    members: Point,
    points: Point,
    eps: float,
    allowance: Array | int,
) -> LineSearch:
    value, reached = goals.value(members.fun), goals.value(points.fun)
    slope = jnp.sum(search.gradient * (points.x - members.x), axis=1)
    accepted = jnp.isfinite(reached) & (reached <= value + SUFFICIENT_DECREASE * slope)
    # Once the predicted decrease is below rounding, a shorter step cannot show one.
    hopeful = (-slope > 2 * eps * jnp.abs(value)) & (search.trials + 1 < MAX_TRIALS)
    searching = _affordable(search.searching & ~accepted & hopeful, allowance)
    length = jnp.where(searching, search.length / 2, search.length)
    fun, accepted = choose(search.searching, (points.fun, accepted), (search.fun, search.accepted))
    return LineSearch(search.gradient, length, fun, accepted, searching, search.trials + 1)


def reached(search: LineSearch, members: Point, box: Box) -> Point:
    """Return x^D and its value."""
    moved = Point(ask(search, members, box).x, search.fun, jnp.full_like(members.grad, jnp.nan))
    return choose(search.accepted, moved, members)


def _affordable(wanted: Array, allowance: Array | int) -> Array:
    return wanted & (jnp.cumsum(wanted, dtype=jnp.int32) <= allowance)
