"""The user's own `sample` and `hop`.

In the review they are moves like any other, which propose a built-in point. `replaced` then puts
the user's point in its place, unless that holds NaN. So the review's code does not depend on them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.task import Task
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import along, choose
from swa_jax._search.moves.hop import Hop
from swa_jax._search.moves.move import Memoryless, Proposal, Situation
from swa_jax._search.state import Offer


class OwnStart(Memoryless):
    def propose(self, situation: Situation) -> Proposal:
        return Proposal(situation.uniform_points(), independent=True)


class OwnHop(Hop):
    """It learns and proposes as a hop does, under a number of its own."""


def samples(sample: Callable[..., Any], seed: Array, count: int, task: Task) -> Array:
    """Return so many of the user's starting points. Any may hold NaN."""
    return jax.vmap(lambda key: task.units.inward("sample", sample(key)))(_keys(seed, count))


def hops(hop: Callable[..., Any], seed: Array, count: int, task: Task, best: Array) -> Array:
    """Return so many of the user's hops from the best point. Any may hold NaN."""
    x = task.units.outward(best)
    return jax.vmap(lambda key: task.units.inward("hop", hop(key, x)))(_keys(seed, count))


def replaced(offers: Offer, move: int, points: Array, task: Task, best: Array) -> Offer:
    """Return the offers of a round with these points for this move. They have a row for each."""
    x = task.rounded(points.reshape(offers.x.shape))
    job = offers.job._replace(reach=task.box.reach(x)) if task.wide else offers.job
    pinned = None if offers.pinned is None else x != along(best, x)
    own = Offer(job, x, jnp.zeros_like(offers.relative), pinned)
    return choose((job.move == move) & ~jnp.isnan(x).any(axis=-1), own, offers)


def _keys(seed: Array, count: int) -> Array:
    return jax.random.wrap_key_data(random_bits.bits(seed, (count, 2)), impl="threefry2x32")
