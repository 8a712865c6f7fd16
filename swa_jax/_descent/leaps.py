"""How far a descent lets its integer variables move, by how their moves have fared."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._descent.descent import FIRST_RADIUS, RADIUS_GROWTH, Descent, Tried
from swa_jax._descent.lattice import Lattice
from swa_jax._linalg.arrays import count, divide, peak

FAILURES = 10  # In a row, before the integer variables rest. Each corrects H in one direction.
FORCED_STEPS = 2  # From one point. More evaluations are better spent on the search's own moves.


class Leaps(NamedTuple):
    reach: Array  # As a share of the box. One integer step is always allowed.
    failures: Array  # Since the last move that succeeded.
    untried: Array  # A mask of the variables that have not been forced since then,
    pinned: Array  # and of those that a jump has set, and that must not just fall back.
    forcing: Array  # The trial is a forced step, whose failure does not blame the model.

    @staticmethod
    def start(x: Array) -> "Leaps":
        no = jnp.zeros(len(x), bool)
        return Leaps(jnp.zeros((), x.dtype), jnp.int32(0), no, no, no[0])

    def after(self, descent: Descent, tried: Tried, integers: Array, again: Array) -> "Leaps":
        """Learn from a trial. One that is made `again`, corrected, has not failed yet."""
        at_start, leapt = descent.age == 1, jnp.any(integers & (tried.step != 0))
        fresh = at_start | (leapt & tried.accepted)
        failed = leapt & ~tried.accepted & ~self.forcing & ~again
        reach = jnp.maximum(descent.radius, jnp.where(at_start, 0, self.reach))
        leap = peak(jnp.where(integers, tried.step, 0))
        reach = jnp.where(fresh, reach, jnp.where(failed, leap / 2, self.reach))
        failures = jnp.where(fresh, 0, self.failures + failed)
        return self._replace(reach=reach, failures=failures, untried=self.untried | fresh)

    def limits(self, spacing: Array, slope: Array) -> tuple[Array, Lattice]:
        """Return how far each variable may move. Real ones get room to make up for the others."""
        steps = jnp.maximum(jnp.floor(divide(self.reach, spacing)), 1)
        # Of a variable with no slope, such as an index, the model knows nothing.
        steps = jnp.where((self.failures < FAILURES) & jnp.any(slope != 0, axis=0), steps, 0)
        room = jnp.maximum(RADIUS_GROWTH * self.reach, FIRST_RADIUS)
        lattice = Lattice(spacing, self.untried & (count(~self.untried) < FORCED_STEPS))
        return jnp.where(spacing > 0, steps * spacing, room), lattice

    def with_forced(self, mask: Array) -> "Leaps":
        return self._replace(untried=self.untried & ~mask, forcing=mask.any())
