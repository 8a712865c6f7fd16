"""Infinite bounds. A method sees a very wide box, and works in windows of it."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from swa_jax._checks import is_traced
from swa_jax._core.points import Box
from swa_jax._problem.bounds import exact_below
from swa_jax._problem.layout import Layout

# What stands for infinity in float64, and in a narrower dtype. Its square does not overflow.
FAR, FAR_IN_SINGLE = 1e50, 1e18


def open_sides(bounds: Box) -> Box | None:
    """Return masks of the bounds that are infinite, or None if they are known to be empty."""
    sides = Box(bounds.lower == -np.inf, bounds.upper == np.inf)
    return sides if is_traced(sides) or sides.lower.any() or sides.upper.any() else None


def with_stand_ins(bounds: Box, sides: Box, layout: Layout, integers: bytes | None) -> Box:
    """Return flat bounds whose open sides are finite, and far beyond the opposite bound."""
    xp: Any = jnp if is_traced(bounds) else np
    dtype = bounds.lower.dtype

    most = layout.each_variable(float(jnp.finfo(each).max) / 4 for each in layout.dtypes)
    if integers:
        exact = layout.each_variable(exact_below(each) / 2 for each in layout.dtypes)
        most = np.where(np.frombuffer(integers, bool), exact, most)
    usual = layout.each_variable(
        FAR if each.itemsize > 4 else FAR_IN_SINGLE for each in layout.dtypes
    )
    most, usual = (np.broadcast_to(a.astype(dtype), bounds.lower.shape) for a in (most, usual))

    def beyond(opposite: Any) -> Any:
        far = xp.minimum(xp.maximum(usual, 256 * xp.minimum(opposite, most / 256)), most)
        return far.astype(dtype)

    lower = xp.where(sides.lower, -beyond(-bounds.upper), bounds.lower)
    return Box(lower, xp.where(sides.upper, beyond(bounds.lower), bounds.upper))
