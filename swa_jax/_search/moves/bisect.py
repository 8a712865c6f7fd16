"""A bisection from the best point, if the other descents have left that steep, as at a cusp."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._descent import windows
from swa_jax._linalg.arrays import count, rounding
from swa_jax._search.moves.move import Proposal, Situation, Urgent
from swa_jax._search.state import Entry, window
from swa_jax._search.tuning import Tuning

STEEP = 1e-3  # At a smooth minimum, slopes per width are far below this share of the usual heights.
SHARE = 5  # It waits until the run has spent this many times as much as it has.


class Bisect(NamedTuple):
    spent: Array  # Points.
    fun: Array  # The best value when the last one began or ended.
    first: Array  # The first finite value of the run, which shows the landscape's height.
    ready: Array

    queues = bisects = True

    @classmethod
    def init(cls, x: Array, tuning: Tuning) -> "Bisect":
        never = jnp.full((), jnp.inf, x.dtype)
        return cls(jnp.zeros((), jnp.int32), never, never, jnp.zeros((), bool))

    def learn(self, log: Entry, situation: Situation) -> "Bisect":
        progress, task, eps = situation.progress, situation.task, situation.task.eps
        assert progress.confirmations is not None
        best, spent = progress.best, self.spent + count(log.evaluated)
        fun = jnp.where(log.evaluated.any(), best.fun, self.fun)
        first = jnp.where(jnp.isfinite(self.first), self.first, log.fun[0])
        box = window(task, windows.reach_at(task.box, best.x))
        height = jnp.fmax(progress.confirmations.height(best.fun), first - best.fun)
        steep = box.steepness(best.x, box.slope(best.grad)) > max(STEEP, 100 * eps**0.5) * height
        ready = steep & (height > 0) & (best.fun < fun - 100 * rounding(fun, eps))
        ready &= ~situation.awaits & ~situation.unpolished & (progress.spent > SHARE * spent)
        return Bisect(spent, jnp.where(ready, best.fun, fun), first, ready)

    def propose(self, situation: Situation) -> Proposal | None:
        if not situation.task.is_plain:
            return None
        return Proposal(None, urgent=Urgent(situation.progress.best.x, self.ready))
