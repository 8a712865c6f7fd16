"""Windows: the parts of a very wide box in which a search can see anything.

Steps are measured in widths, so in a range like 1e50 they would overlook all that is near 1. A
window is given by its reach: the largest size of each variable, or infinity for its whole range.
"""

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import WIDE, Box
from swa_jax._descent.descent import Descent

ALIKE = 16  # Coordinates of one point often differ by this factor without any difference of scale.


def reach_at(box: Box, x: Array) -> Array:
    """Return the window of a search at x. Variables of about the largest size share one reach.

    Otherwise the chance of one point would stretch the window, and a round bowl with it.
    """
    reach = box.reach(x)
    largest = jnp.max(jnp.where(jnp.isfinite(reach), reach, 0), axis=-1, keepdims=True)
    return jnp.where(ALIKE * reach >= largest, jnp.maximum(reach, largest), reach)


def following(box: Box, descent: Descent) -> Array:
    """Return the window round the point and the trial of each descent."""
    held = jnp.where(descent.age[:, None] > 0, jnp.abs(descent.x), 0)
    return box.reach(jnp.maximum(held, jnp.abs(descent.trial)))


def is_whole(reach: Array) -> Array:
    """Return whether this window is the whole box."""
    return ~jnp.any(jnp.isfinite(reach), axis=-1)


def misfits(reach: Array, x: Array, box: Box) -> Array:
    """Return whether x is near the edge of this window, or far too small for it.

    Too small is where `Box.reach` gives a narrower window however it rounds, so that a point near
    that line does not move the window to and fro.
    """
    small = box.within(reach).width / (256 * WIDE) > jnp.maximum(jnp.abs(x), 1)
    return jnp.any((jnp.abs(x) > reach / 2) | small)
