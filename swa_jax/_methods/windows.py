"""Windows: the parts of a very wide box in which a search can see anything.

Steps are measured in widths, so in a range like 1e50 they would overlook all that is near 1. A
window is given by its reach: the largest size of each variable, or infinity for its whole range.
"""

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.points import WIDE, Box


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


def between(box: Box, share: Array) -> Array:
    """Return the window this far from the narrowest to the whole box, on a logarithmic scale."""
    return box.reach(jnp.maximum(jnp.abs(box.least), 1) ** (1 - share) * box.width**share)
