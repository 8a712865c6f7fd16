"""Finds the variables that a quasi-Newton descent neglects, whatever their units.

H starts from the curvature of the stiffest variables. One that is softer by many decades then
hardly moves, so H never learns better, and predicts no gain far from the minimum. But a step s that
changes the slope by y shows that the curvature along variable j is at least y_j^2 / (s . y), by the
inequality of Cauchy and Schwarz. A variable is neglected if, as far as this bound shows, it could
gain far more by itself than H predicts for all. It then gets a longer step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._descent.curvature import Stride
from swa_jax._linalg.arrays import divide, finite_or_zero

MEMORY = 0.25  # Per step. The curvature of a cliff must soon be forgotten.
# The longer step predicts so many times more than H does. The bound is often loose by less.
FAR_MORE = 1e3
ROUNDINGS = 30.0  # It is at least so many roundings of the value and of x, so that it shows.


class Stiffness(NamedTuple):
    least: Array  # (n,): the bound on each variable's curvature, per width squared.
    tested: Array  # The value at which a variable last got a longer step.

    @staticmethod
    def unknown(x: Array) -> "Stiffness":
        return Stiffness(jnp.zeros_like(x), jnp.full((), jnp.inf, x.dtype))

    def learn(self, stride: Stride, at_start: Array) -> "Stiffness":
        """Take note of a step. At a new start, nothing is known."""
        shown = stride.change * divide(stride.change, jnp.abs(stride.after - stride.before))
        least = jnp.maximum(MEMORY * self.least, finite_or_zero(shown))
        return Stiffness(jnp.where(at_start, 0, least), jnp.where(at_start, jnp.inf, self.tested))

    def longer_steps(
        self, slope: Array, predicted: Array, noise: Array, spacing: Array, most: float
    ) -> Array:
        """Return the length of the step for each neglected variable, and 0 for the others.

        `noise` and `spacing` are the roundings of the value and of the variables.
        """
        slope, wanted = jnp.abs(slope), FAR_MORE * predicted
        step = divide(jnp.maximum(wanted, ROUNDINGS * noise), slope)
        step = jnp.minimum(jnp.maximum(step, ROUNDINGS * spacing), most)
        neglected = (self.least * step < slope) & (most * slope > wanted + noise)
        return jnp.where(neglected, step, 0)
