"""A descent on the signs of the slopes alone, for a minimum at a cusp or a kink in each variable.

No quadratic model fits there. Each variable keeps its own step and halves it, so all are bisected
at once, down to the last digit. It is like Rprop (Riedmiller and Braun).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box, Point
from swa_jax._core.progress import Progress
from swa_jax._linalg.arrays import choose

FIRST_STEP = 1e-2  # Of the box.
RUN = 3  # After so many steps one way, the minimum has moved, and the step grows again.
PATIENCE = 90  # Evaluations without a new best point, which may have most of its digits already.
LONGEST = 200  # Ticks. By then every digit is bisected, so it must be crawling along a valley.


class Bisection(NamedTuple):
    x: Array  # The next point.
    step: Array  # Per width, with the sign of the last move.
    run: Array  # Moves in a row in that direction.
    idle: Array  # Evaluations since the last gain.
    age: Array
    fun: Array  # The best value at the last tick.

    @staticmethod
    def at(x: Array) -> "Bisection":
        """Return one that is about to evaluate x."""
        zero, never = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, x.dtype)
        return Bisection(x, jnp.full_like(x, FIRST_STEP), jnp.full_like(x, RUN), zero, zero, never)

    @property
    def has_ended(self) -> Array:
        return (self.idle >= PATIENCE) | (self.age > LONGEST)

    @property
    def has_converged(self) -> Array:
        """Whether it has ended because it has no more to gain, and not as a crawl."""
        return self.idle >= PATIENCE

    def advanced(self, point: Point, first: Array, progress: Progress, box: Box) -> "Bisection":
        """Take a point that has been entered in the run's progress. It may be a `first` one."""
        old = choose(first, Bisection.at(point.x), self)
        # An infinite slope is that of the cusp itself.
        way = jnp.where(box.blocks(point.x, -point.grad), 0, -jnp.sign(box.slope(point.grad)))
        run = jnp.where(way * old.step > 0, old.run + 1, 0)
        factor = jnp.where(run >= RUN, 2, jnp.where(run == RUN - 1, 1, jnp.full_like(way, 0.5)))
        size = jnp.minimum(jnp.abs(old.step) * factor, 2 * FIRST_STEP)
        x = box.clip(point.x + way * size * box.width)

        stuck = jnp.all(x == point.x) | ~jnp.isfinite(point.fun)
        idle = jnp.where(progress.best.fun < old.fun, 0, old.idle + progress.price)
        return Bisection(
            x=x,
            step=jnp.where(way == 0, old.step, way * size),
            run=run,
            idle=jnp.where(stuck, PATIENCE, idle),
            age=old.age + 1,
            fun=progress.best.fun,
        )
