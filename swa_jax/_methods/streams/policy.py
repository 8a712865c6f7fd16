"""How a stream begins a descent, and how far it follows it."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.local import solver
from swa_jax._methods.local.descent import Descent
from swa_jax._methods.moves.move import POLISH, Basin, Situation
from swa_jax._methods.moves.portfolio import FOR_STREAMS, Portfolio
from swa_jax._methods.points import Point
from swa_jax._methods.progress import Progress
from swa_jax._methods.protocol import Task
from swa_jax._methods.streams.state import Job, Search
from swa_jax._numerics.arrays import comparable, finite_or_zero, rounding

HOPELESS = 5e-3  # A descent ends once a step promises less than this share of its gap to the best.
LONGEST = 1_000, 20  # Steps, and more for each variable. A crawl along a kink must end.


class Policy:
    """That of `Streams`, which compiles quickly. A descent inherits nothing from the last.

    `Adaptive` has its own, which does more work to save evaluations.
    """

    def weights(self, progress: Progress) -> Mapping[Any, Any]:
        """Return the weight of each kind of move."""
        return FOR_STREAMS

    def one_at_a_time(self, search: Search) -> Array:
        """Return whether a descent may begin only if no other is under way."""
        return search.alone

    def prepared(
        self, moves: Portfolio, situation: Situation, progress: Progress
    ) -> tuple[Portfolio, Situation]:
        """Return the moves and their situation as they are to be for the next proposal."""
        return moves, situation

    def landings(self, move: Array, situation: Situation, task: Task) -> Array | None:
        """Return any points that replace the proposals of these moves. A row with NaN does not."""
        return None

    def restart(self, descent: Descent, now: Array, x: Array, job: Job, task: Task) -> Descent:
        """If `now`, begin a descent at x, for this job."""
        return solver.restart(descent, now, x)

    def step(
        self,
        descent: Descent,
        job: Job,
        point: Point,
        progress: Progress,
        task: Task,
        lowest_end: Array,
        margin: Array,
    ) -> tuple[Descent, Array]:
        """Advance one descent, and say whether it was stopped on its way to a known minimum.

        One that leads goes on to full precision. Any other ends as soon as it cannot take the lead.
        """
        descent = solver.advance(descent, point, progress, task, quick=True)
        crawls = descent.age > LONGEST[0] + LONGEST[1] * task.size
        follows = (descent.fun >= lowest_end) & (job.move != POLISH)
        gap = descent.fun - comparable(progress.best.merit)
        enough = finite_or_zero(jnp.where(follows, HOPELESS * gap + margin / 4, 0))
        enough = jnp.where(crawls, jnp.inf, enough + rounding(descent.fun, task.eps))
        return solver.settle(descent, progress, task, enough, follows), jnp.zeros((), bool)

    def examined(
        self, old: Descent, new: Descent, job: Job, point: Point, converged: Array, task: Task
    ) -> tuple[Descent, Job, Basin | None]:
        """Return the descent and its job after any test of the basin in which it has ended."""
        return new, job, None
