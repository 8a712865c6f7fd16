"""Kinds of noise under which ranks, and means of a few samples, favour the wrong point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Point
from swa_jax._linalg.arrays import count, finite_or_zero, peak, ranks, rounding, take_row
from swa_jax._noisy.blocks import Blocks
from swa_jax._noisy.refinement import DOUBT

# A block holds a rare event if it deviates this many times further than three blocks in four do.
# Normal noise all but never does so, if there are at least so many blocks.
OUTLYING, FEWEST = 10, 16
TILTING = 3  # The same for that block's slope, which needs less proof since the block is given.
UNEVEN = 4  # The standard errors of that many blocks do not differ in this ratio by chance.
UNSEEN = 2  # Rare events that a mean may lack, as in Agresti and Coull's interval.


class Hazards(NamedTuple):
    jump: Array  # What a rare event adds to a sample at the incumbent; 0 while none has been seen.
    tilts: Array  # The event changes the slope too.
    hidden: Array  # The values have a trend that the slopes lack, as when x changes the odds.
    uneven: Array  # Some point was far noisier than its rival, and too noisy to be judged.

    @staticmethod
    def none(zero: Array) -> "Hazards":
        no = jnp.zeros((), bool)
        return Hazards(jump=zero, tilts=no, hidden=no, uneven=no)

    @property
    def suspected(self) -> Array:
        return self.uneven | (self.jump > 0)

    @property
    def misleading(self) -> Array:
        """Whether the noise has been seen to depend on x. Otherwise common keys cancel it."""
        return jnp.where(self.jump > 0, self.tilts, self.uneven) | self.hidden

    def after(self, blocks: Blocks, points: Point, eps: float) -> "Hazards":
        """Return what is known after these blocks at the incumbent."""
        deviation, usual = _deviations(blocks.used, points.fun[:, None])
        slope_deviation, usual_slope = _deviations(blocks.used, points.grad)
        worst, enough = jnp.argmax(deviation), count(blocks.used) >= FEWEST
        enough &= jnp.isfinite(blocks.mean(points.fun))
        rare = enough & (deviation[worst] > OUTLYING * (usual + rounding(points.fun[0], eps)))
        tilts = rare & (slope_deviation[worst] > TILTING * usual_slope)
        samples = blocks.samples.astype(usual.dtype)
        return self._replace(
            jump=jnp.where(rare, deviation[worst] * samples, self.jump),
            tilts=self.tilts | tilts,
        )

    def widened(self, error: Array, blocks: Blocks) -> Array:
        """Return a standard error that allows for rare events which these blocks lack."""
        samples = jnp.maximum(count(blocks.used) * blocks.samples, 1).astype(error.dtype)
        return jnp.hypot(error, UNSEEN**0.5 * self.jump / samples)


def is_uneven(blocks: Blocks, a: Array, b: Array) -> Array:
    """Return whether one of two points is far noisier, so much so that either may be the lower."""
    # Few blocks give only a rough standard error, so more proof is asked of them.
    caution = (FEWEST / (count(blocks.used).astype(a.dtype) - 1)) ** 0.75
    errors = jnp.stack([blocks.error(a), blocks.error(b)])
    hidden = jnp.abs(blocks.mean(a - b)) < DOUBT * caution * blocks.error(a - b)
    return hidden & (errors.max() > UNEVEN**caution * errors.min())


def _deviations(used: Array, values: Array) -> tuple[Array, Array]:
    """Return each row's distance from a central row, and the upper quartile of those."""

    def at_quantile(keys: Array, quarters: int) -> Array:
        places = ranks(jnp.where(used, keys, jnp.inf))
        return jnp.argmax(places == (count(used) - 1) * quarters // 4)

    values = finite_or_zero(values)
    central = take_row(values, at_quantile(values.sum(axis=1), 2))
    deviation = jnp.where(used, peak(values - central[None]), 0)
    return deviation, deviation[at_quantile(deviation, 3)]
