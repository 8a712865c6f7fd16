"""The search along one side of one variable, for where its profile meets the threshold.

A distance is measured from the minimum. A height is the root of the profile's rise, as a share of
that at the threshold. So for a linear fit the height is proportional to the distance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._linalg.arrays import choose

RISE = 0.3  # In height, from one point of a curve to the next.
CLOSE = 1e-3  # A height this near to 1 is the end. So is a bracket this narrow for its distance.
# The most by which the distance grows in a step. Where the curve is flat, it may double each time.
GROWTH = 4.0
STEEP = 2.0  # A point outside that is higher by more says little of where the curve crosses.
RECHECK = 3  # After so many points inside in a row, the one outside is solved again from nearer.


class Mark(NamedTuple):
    distance: Array
    height: Array


class Side(NamedTuple):
    inner: Mark  # The farthest point that is known to be inside the interval,
    x: Array  # and its solution, from which the next point begins.
    outer: Mark  # The nearest that is outside, or at an infinite distance if none is.
    trial: Array  # The next distance.
    growth: Array
    streak: Array  # The points in a row that were inside, or if negative, outside.
    end: Array  # The distance of the interval's end, as far as it is known.
    done: Array

    @staticmethod
    def begin(x: Array, first: Array, limit: Array, integers: Array) -> "Side":
        """Return it ready to try the `first` distance. None beyond the `limit` is tried."""
        zero = jnp.zeros((), x.dtype)
        never, trial = (
            zero + jnp.inf,
            jnp.minimum(jnp.where(integers, jnp.ceil(first), first), limit),
        )
        marks = Mark(zero, zero), x, Mark(never, never)
        return Side(*marks, trial, zero + GROWTH, jnp.int32(0), never, ~(limit > 0))

    def after(self, height: Array, x: Array, size: Array, limit: Array, integers: Array) -> "Side":
        """Return it with the height and the solution at its trial.

        `size` is that of the variable there. A side is done at a point on the threshold, or once
        the outer end of a narrow bracket has been solved from the inner one.
        """
        new, inside = Mark(self.trial, height), height <= 1
        inner, x = choose(inside, (new, x), (self.inner, self.x))
        # The first solve there may have begun too far away to find the least value.
        refuted = inside & (new.distance >= self.outer.distance)
        outer = choose(inside, choose(refuted, Mark(jnp.inf, jnp.inf), self.outer), new)  # pyright: ignore[reportArgumentType]
        streak = jnp.where(inside, jnp.maximum(self.streak, 0) + 1, jnp.minimum(self.streak, 0) - 1)

        slope = (inner.height - self.inner.height) / (inner.distance - self.inner.distance)
        onward = inner.distance + jnp.where(slope > 0, RISE / slope, jnp.inf)
        growth = jnp.where(slope * inner.distance < RISE / 30, 2 * self.growth, GROWTH)
        onward = jnp.minimum(onward, jnp.minimum(growth * inner.distance, limit))

        gap, span = outer.distance - inner.distance, outer.height - inner.height
        # At the far side of a plateau, an end is much smaller than its distance.
        scale = jnp.clip(size, CLOSE * outer.distance, outer.distance)
        bracketed = jnp.isfinite(gap)
        narrow = bracketed & (gap <= jnp.where(integers, 1, CLOSE * scale))
        rechecks = inside & (narrow | (streak % RECHECK == 0)) & (outer.height > 1 + RISE)
        between = jnp.where(rechecks, outer.distance, _between(inner, outer, onward, streak))
        trial = jnp.where(bracketed, between, onward)
        trial = jnp.where(integers, jnp.maximum(jnp.floor(trial), inner.distance + 1), trial)

        hit = ~integers & (jnp.abs(height - 1) <= CLOSE)
        crossing = inner.distance + jnp.where(integers, 0, gap * (1 - inner.height) / span)
        end = jnp.where(bracketed, crossing, jnp.where(hit, new.distance, jnp.inf))
        done = hit | (narrow & ~rechecks) | (inner.distance >= limit)
        return Side(inner, x, outer, trial, growth, streak, end, done)


def _between(inner: Mark, outer: Mark, onward: Array, streak: Array) -> Array:
    """Return the next distance in a bracket. `onward` is what the points inside would suggest.

    Interpolation creeps where the curve bends or jumps, and bisection does not.
    """
    gap, span = outer.distance - inner.distance, outer.height - inner.height
    share = (jnp.minimum(inner.height + RISE, 1) - inner.height) / span
    bisection = inner.distance + jnp.where(inner.distance > 0, 0.5, 0.1) * gap
    creeps = ~jnp.isfinite(span) | (streak >= RECHECK)
    creeps |= (jnp.abs(streak) > 1) & (inner.height + RISE > 1)
    steep = (span > STEEP) & (inner.distance > 0)
    usual = jnp.where(creeps, bisection, inner.distance + share * gap)
    return jnp.where(steep, jnp.minimum(onward, bisection), usual)
