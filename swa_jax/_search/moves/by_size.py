"""A descent from a point whose sizes are drawn by their logarithms, for a very wide box.

There the scale of a variable is unknown in both directions. A uniform point of a window is hardly
ever far below 1 or outside that window, nor are its variables decades apart.
"""

import math

import jax.numpy as jnp
from jax import Array

from swa_jax._descent import windows
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import along
from swa_jax._search.moves.move import Memoryless, Proposal, Situation


class StartBySize(Memoryless):
    def propose(self, situation: Situation) -> Proposal | None:
        """Draw the starts by their sizes.

        A size beyond a range gives way to a uniform value, so no part of the box is left out.
        """
        task, box = situation.task, situation.task.box
        if not task.wide:
            return None
        least, step = along(box.least, situation.origin), _steps(situation)
        x = least + jnp.where(box.blocks(least, step), -step, step)
        is_wide = jnp.isfinite(box.reach(least))  # Traced bounds may turn out not to be.
        uniform = box.from_unit(random_bits.uniform(situation.words, x.dtype))
        x = jnp.where(is_wide & (x == box.clip(x)), x, uniform)
        weight = situation.tuning.sizes_in_fits if task.linear else 1
        weight *= is_wide.any().astype(x.dtype)
        return Proposal(x, weight, independent=True, reach=windows.reach_at(box, x))


def _steps(situation: Situation) -> Array:
    """Return each row's step from the point of the box that is nearest to 0.

    In some rows all variables share one size. In the others a random share of them keep about the
    size that they have at the best point, which may be right in part, and the rest may have any.
    """
    tuning, origin = situation.tuning, situation.origin
    lot, u, sign = random_bits.dice(
        random_bits.fold(situation.seed, 7), (3, *origin.shape), origin.dtype
    )
    kind, share, angle = situation.dice(3)

    # Cauchy's distribution favours the usual sizes, and still reaches 1e50 now and then.
    decades = tuning.common_size * jnp.tan(math.pi * (angle - 0.5))
    common = _power_of_ten(jnp.where(decades < -tuning.any_size, -decades, decades)) * (2 * u - 1)

    best = origin - along(situation.task.box.least, origin)
    keeps = (lot < share) & (best != 0)
    decades = jnp.where(keeps, tuning.like_size, tuning.any_size).astype(u.dtype) * (2 * u - 1)
    own = jnp.where(keeps, best, 1) * _power_of_ten(decades)
    return jnp.where(kind < tuning.alike, common, jnp.where(sign < tuning.turned, -own, own))


def _power_of_ten(decades: Array) -> Array:
    return jnp.exp(math.log(10) * decades)
