"""Starts for a very wide box, which lie outside the window round the best point."""

import math

import jax.numpy as jnp
from jax import Array

from swa_jax._methods import windows
from swa_jax._methods.points import Box
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import along
from swa_jax._search.moves.move import Memoryless, Proposal, Situation


class FarStart(Memoryless):
    """A uniform point of a window of random size. Half of the time that is the whole box."""

    def propose(self, situation: Situation) -> Proposal | None:
        if not situation.task.wide:
            return None
        box, dice = situation.task.box, situation.dice(1)[0]
        reach = jnp.where(dice < 0.5, windows.between(box, (2 * dice) ** 2), jnp.inf)
        x = box.within(reach).from_unit(noise.uniform(situation.words, dice.dtype))
        return Proposal(x, weight=_is_wide(box), independent=True, reach=reach)


class StartBySize(Memoryless):
    """A point that is uniform in the logarithm of each very wide range."""

    def propose(self, situation: Situation) -> Proposal | None:
        task = situation.task
        if not task.wide:
            return None
        x = points_by_size(noise.fold(situation.seed, 7), situation)
        weight = _is_wide(task.box) * (situation.tuning.sizes_in_fits if task.linear else 1)
        return Proposal(x, weight, independent=True, reach=task.box.reach(x))


def points_by_size(seed: Array, situation: Situation) -> Array:
    """Return a point for each row whose sizes are drawn by their logarithms.

    A uniform point of a window is hardly ever far below 1, nor are its variables decades apart.
    Here a random share of them may have any size, and are mostly positive. The others keep about
    the size and mostly the sign that they have at the best point, which may be right in part.
    """
    box, tuning, origin = situation.task.box, situation.tuning, situation.origin
    lot, size, sign = noise.dice(seed, (3, *origin.shape), origin.dtype)
    least, share = along(box.least, origin), situation.dice(1)[0]
    alike = (lot < share) & (origin != least)
    decades = jnp.where(alike, tuning.like_size, tuning.any_size).astype(origin.dtype)
    step = jnp.where(alike, origin - least, 1) * jnp.exp(math.log(10) * (2 * size - 1) * decades)
    step = jnp.where(sign < tuning.turned, -step, step)
    x = box.clip(least + jnp.where(box.blocks(least, step), -step, step))
    return jnp.where(jnp.isfinite(box.reach(least)), x, situation.uniform_points())


def _is_wide(box: Box) -> Array:
    """Return 1 or 0. A task whose bounds are traced only may be wide."""
    return jnp.where(windows.is_whole(box.reach(box.least)), 0, 1).astype(box.lower.dtype)
