"""The goal max_j w_j (f_j - r_j), for a descent on several objectives.

A subgradient step stalls at the kink where two terms meet, which is just where the answer lies.
This step minimises the largest of all the linearised terms plus one shared quadratic, so it
follows the kink and converges as fast as a quasi-Newton method does on a smooth function.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box
from swa_jax._descent import descent as descents
from swa_jax._descent.curvature import Curvature, Stride
from swa_jax._descent.descent import Descent, Goal, Tried
from swa_jax._descent.simplex import best_mixture
from swa_jax._linalg.arrays import contract, finite_or_zero, peak, rounding

BOUND_PASSES = 3  # Guesses at which variables a bound holds. Each starts from the one before.
BACKTRACK = 0.3  # The maximum has kinks, so interpolating along a failed step would mislead.


class Kink(NamedTuple):
    shares: Array  # The multipliers of the terms, (m,).
    corrected: Array  # The trial already allows for the curvature of the kink.


def begin(x: Array, m: int) -> Descent:
    return descents.begin(x, (m,), Kink(jnp.zeros(m, x.dtype), jnp.zeros((), bool)))


def is_instructive(descent: Descent, stride: Stride) -> Array:
    """Return whether a step may teach H. A flat one that terms or constraints set may not."""
    return (stride.after > stride.before / 2) | (-stride.before > 1e-2 * descent.gain)


@dataclasses.dataclass(frozen=True)
class Minimax(Goal):
    weights: Array  # A zero drops its term, which would otherwise be a floor.
    reference: Array
    frozen: Array | bool = False
    summed: Array | None = None  # If it holds, the sum of the terms is the first and only one.

    def weighed(self, each: Array) -> Array:
        """Return for each term what is given for each objective, along the first axis."""
        terms = jnp.expand_dims(self.weights, range(1, each.ndim)) * each
        if self.summed is None:
            return terms
        return jnp.where(self.summed, jnp.zeros_like(terms).at[0].set(terms.sum(axis=0)), terms)

    def multipliers(self, shares: Array) -> Array:
        """Return those of the objectives, given those of the terms."""
        shares = shares if self.summed is None else jnp.where(self.summed, shares[0], shares)
        return shares * self.weights

    def terms(self, fun: Array) -> Array:
        counts = self.weights > 0
        if self.summed is not None:
            counts = jnp.where(self.summed, jnp.arange(len(counts)) == 0, counts)
        gaps = finite_or_zero(fun - finite_or_zero(self.reference))
        return jnp.where(counts, self.weighed(gaps), -jnp.inf)

    def value(self, fun: Array) -> Array:
        return jnp.where(jnp.isfinite(fun).all(), self.terms(fun).max(), jnp.inf)

    def noise(self, fun: Array, eps: float) -> Array:
        return jnp.max(self.weights * (rounding(fun, eps) + rounding(self.reference, eps)))

    def lagrangian_slope(self, descent: Descent, slope: Array) -> Array:
        return contract("j,jn->n", self.multipliers(descent.notes.shares), slope)

    def predicted_decrease(self, descent: Descent, stride: Stride) -> Array:
        return jnp.abs(descent.gain)

    def trusts(self, descent: Descent) -> Array:
        return jnp.zeros((), bool)

    def damps(self) -> bool:
        return True

    def teaches(self, descent: Descent, stride: Stride) -> Array:
        return is_instructive(descent, stride)

    def backtrack(self, rise: Array, stride: Stride) -> Array:
        return jnp.full_like(rise, BACKTRACK)

    def aim(self, descent: Descent, tried: Tried, box: Box, eps: float) -> Descent:
        slopes, rises = self.weighed(descent.slope), self.weighed(tried.fun - descent.fun)
        # A step that fails only because the kink curves is tried again with the terms' real rise.
        surprise = rises - contract("jn,n->j", slopes, tried.step)
        correct = ~tried.accepted & ~descent.notes.corrected & jnp.isfinite(surprise).all()
        correct &= jnp.sum(descent.notes.shares * rises) < 0
        terms = self.terms(descent.fun) + jnp.where(correct, surprise, 0)
        radius = jnp.where(correct, tried.radius, descent.radius)
        curvature = descent.curvature.reset(~(descent.gain >= 0), radius / peak(slopes.ravel()))
        descent = descent._replace(radius=radius, curvature=curvature)

        shares, direction = self._direction(descent.x, terms, slopes, curvature, box)
        trial, shortened, moves = descents.stride_out(descent, direction, box, eps)
        fall = terms.max() - jnp.max(terms + shortened * contract("jn,n->j", slopes, direction))
        moves &= jnp.any(trial != descent.x)
        gain = jnp.where(moves, jnp.where(correct, descent.gain, fall), 0)
        kink = Kink(shares, correct)
        return descent._replace(trial=trial, shortened=shortened, gain=gain, notes=kink)

    def _direction(
        self, x: Array, terms: Array, slopes: Array, curvature: Curvature, box: Box
    ) -> tuple[Array, Array]:
        """Return the multipliers and the d of min max_j (term_j + slope_j . d) + d . H^-1 d / 2."""

        def solve(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            held = (last[2] | self.frozen)[None]
            free = jnp.where(held, 0, slopes)
            turned = jnp.where(held, 0, finite_or_zero(jax.vmap(curvature.times)(free)))
            shares = best_mixture(contract("in,jn->ij", free, turned), terms)
            direction = -contract("j,jn->n", shares, turned)
            downhill = -contract("j,jn->n", shares, slopes)
            return shares, direction, box.blocks(x, direction) | (last[2] & box.blocks(x, downhill))

        surely_held = box.blocks(x, -slopes.min(axis=0)) & box.blocks(x, -slopes.max(axis=0))
        first = jnp.zeros_like(terms), jnp.zeros_like(x), surely_held
        shares, direction, _ = jax.lax.fori_loop(0, BOUND_PASSES, solve, first)
        return shares, direction

    def stationarity(self, descent: Descent, box: Box) -> Array:
        return self.residual(descent, self.lagrangian_slope(descent, descent.slope), box)

    def residual(self, descent: Descent, slope: Array, box: Box) -> Array:
        """Return the largest violation of the optimality conditions, in the terms' units."""
        shares, terms, grad = descent.notes.shares, self.terms(descent.fun), slope * box.per_width
        slack = jnp.where(shares * self.weights > 0, terms.max() - terms, 0)
        return jnp.maximum(box.steepness(descent.x, grad), jnp.sum(shares * slack))
