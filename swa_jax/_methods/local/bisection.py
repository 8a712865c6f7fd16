"""A descent on the signs of the slopes alone, for a minimum at a cusp or a kink in each variable.

No quadratic model fits there. Each variable keeps its own step and halves it, so all are bisected
at once, down to the last digit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.points import Box, Point
from swa_jax._methods.progress import Progress
from swa_jax._numerics.arrays import choose, comparable, rounding

FIRST_STEP = 1e-2  # Of the box.
RUN = 3  # After so many steps one way, the minimum has moved, and the step grows again.
PATIENCE = 90  # Evaluations without a new best point, which may have most of its digits already.
LONGEST = 200  # Ticks. By then every digit is bisected, so it must be crawling along a valley.
STEEP = 1e-4  # At a smooth minimum, slopes are far below this share of the usual ones.
SHARE = 8  # It waits until the run has spent this many times as much as it has wasted.


class Bisection(NamedTuple):
    x: Array
    step: Array  # Per width, with the sign of the last move.
    run: Array  # Moves in a row in that direction.
    idle: Array  # Evaluations since the last gain.
    age: Array
    wasted: Array  # All the ticks that gained nothing, or that crawled.
    fun: Array  # The best value at the last tick.


def start(x: Array) -> Bisection:
    zero, run = jnp.zeros((), jnp.int32), jnp.zeros(len(x), jnp.int32)
    return Bisection(x, 0 * x, run, zero + PATIENCE, zero, zero, jnp.full_like(x[0], jnp.inf))


def is_due(old: Bisection, progress: Progress, usual: Array, box: Box, eps: float) -> Array:
    """Return whether there is a new best point that the other descents have left steep."""
    best = progress.best
    steep = box.steepness(best.x, box.slope(best.grad)) > max(STEEP, 10 * eps**0.5) * usual
    new = best.fun < old.fun - 100 * rounding(old.fun, eps)
    affordable = (
        (progress.spent > SHARE * old.wasted) & (progress.remaining > 0) & ~progress.reached
    )
    return steep & new & (usual > 0) & affordable


def going(bisection: Bisection, progress: Progress) -> Array:
    return (bisection.idle < PATIENCE) & (progress.remaining > 0) & progress.may_polish


def has_converged(bisection: Bisection) -> Array:
    """Return whether it has ended because it has no more to gain, and not as a crawl."""
    return (bisection.idle >= PATIENCE) & (bisection.age <= LONGEST)


def resumed(old: Bisection, best: Point, box: Box) -> Bisection:
    """Return the same one if it is under way, and else a new one from the best point."""
    step, zero = jnp.full_like(best.x, FIRST_STEP), 0 * old.idle
    new = Bisection(best.x, step, 0 * old.run + RUN, zero, zero, old.wasted, best.fun)
    return choose(old.idle < PATIENCE, old, _moved(new, best.grad, box))


def tell(old: Bisection, point: Point, progress: Progress, box: Box) -> Bisection:
    """Take a point that has been entered in the run's progress."""
    best = progress.best
    gained = comparable(best.fun) < old.fun
    new = _moved(old, point.grad, box)
    crawls = old.age >= LONGEST
    stuck = jnp.all(new.x == old.x) | ~jnp.isfinite(point.fun) | crawls
    idle = jnp.where(stuck, PATIENCE, jnp.where(gained, 0, old.idle + progress.price))
    wasted = old.wasted + ~gained + crawls * old.age
    return new._replace(idle=idle, age=old.age + 1, wasted=wasted, fun=comparable(best.fun))


def _moved(old: Bisection, grad: Array, box: Box) -> Bisection:
    # An infinite slope is that of the cusp itself.
    way = jnp.where(box.blocks(old.x, -grad), 0, -jnp.sign(box.slope(grad)))
    run = jnp.where(way * old.step > 0, old.run + 1, 0)
    factor = jnp.where(run >= RUN, 2, jnp.where(run == RUN - 1, 1, jnp.full_like(way, 0.5)))
    size = jnp.minimum(jnp.abs(old.step) * factor, 2 * FIRST_STEP)
    x = box.clip(old.x + way * size * box.width)
    return old._replace(x=x, step=jnp.where(way == 0, old.step, way * size), run=run)
