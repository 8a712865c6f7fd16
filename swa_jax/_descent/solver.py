"""The descent that suits a task. A search needs to know no more of constraints or residuals."""

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box, Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import Task
from swa_jax._descent import constrained, least_squares, merit
from swa_jax._descent import descent as descents
from swa_jax._descent.descent import Descent, Goal

FIRST_RADIUS = 0.05  # Of the box. With no curvature to go by, a longer step leaves the basin.


def begin(x: Array, task: Task, forgetful: bool = False) -> Descent:
    """Return a descent that is about to begin at x.

    One that is `forgetful` goes on by `restart`.
    """
    if not task.is_plain:
        return constrained.begin(x, task)
    descent = least_squares.begin(x) if task.linear else descents.begin(x)
    if not forgetful:
        return descent
    curvature = descent.curvature and descent.curvature.without_axes()
    return restart(descent._replace(curvature=curvature), jnp.ones((), bool), x)


def restart(descent: Descent, now: Array, x: Array) -> Descent:
    """If `now`, begin again at x with no curvature.

    What was learned at the bottom of one basin gives far too short steps on the way to the next.
    """
    descent = descents.begin_again(descent, now, x, radius=FIRST_RADIUS)
    return descent._replace(curvature=descent.curvature and descent.curvature.void(now))


def pin(descent: Descent, now: Array, pinned: Array | bool, task: Task) -> Descent:
    """If `now`, let the descent keep the integer variables that are `pinned` as they begin."""
    if task.integers is None:
        return descent
    return constrained.pin(descent, now, task.integers & pinned)


def advance(
    descent: Descent,
    point: Point,
    progress: Progress,
    task: Task,
    goal: Goal = descents.SMOOTH,
    quick: bool = False,
) -> Descent:
    """Judge the evaluated trial and propose the next. Only a quasi-Newton descent has a `goal`.

    A `quick` step takes less work, for a few more evaluations.
    """

    def within(descent: Descent, box: Box) -> Descent:
        if not task.is_plain:
            return merit.advance(descent, point, progress, task.within(box))
        if task.linear:
            passes = least_squares.QUICK if quick else least_squares.THOROUGH
            return least_squares.advance(descent, point, box, task.eps, passes)
        return descents.advance(descent, point, box, task.eps, goal)

    return descents.across_seams(within, descent, point.x, task.box)


def settle(
    descent: Descent, progress: Progress, task: Task, enough: Array, hasty: Array | bool = False
) -> Descent:
    """Let a descent end once its steps predict no more than `enough`, unless it is infeasible.

    That takes two such steps in a row, since a learned curvature may predict too little. One that
    is `hasty` needs only one at its starting point, or if it has a Jacobian to go by.

    Once the search may stop, so may a descent that predicts no more than to round x would change.
    Near a value of 0, its steps would otherwise go on after the noise of the residuals.
    """
    exact = task.linear and task.is_plain
    if task.is_plain:
        enough += jnp.where(progress.reached, descents.resolution(descent, task.box, task.eps), 0)
    descent = descents.count_calm(descent, enough)
    hasty = (hasty | progress.reached) & ((descent.age == 1) | exact)
    descent = descents.halt(descent, hasty & (descent.calm > 0))
    return merit.settle(descent, progress, task) if task.kinds.total else descent
