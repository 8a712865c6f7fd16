"""An estimate H of the inverse Hessian, for one stream.

Every product is arranged to have the units of f or of 1 / f, never their squares, so that an
objective of any scale stays inside the range of its dtype.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._operators.point import contract, divide, dot, finite_or_zero

MAX_DENSE = 48  # Above this, n^2 work per tick outweighs the evaluations that it saves.
# Powell's damping: a pair may cut the curvature along its step to this share, and no further.
DAMPING = 0.1
MAX_GROWTH = 2.0  # BFGS is slow to enlarge an H that is too small, so each pair may scale it up.
# An axis counts as soft once it is this many times softer than the stiff ones. Less is noise.
SOFT = 6.0
SOFTEST = 1e5  # For an axis whose slope never changes.
AXES_MEMORY = 0.95  # Per pair: about one descent.


class Dense(NamedTuple):
    """BFGS with the whole matrix."""

    matrix: Array  # (n, n)

    def times(self, g: Array, diagonal: Array) -> Array:
        return contract("ij,j->i", self.matrix, g)

    def reset(self, now: Array, diagonal: Array) -> "Dense":
        return Dense(jnp.where(now, jnp.diag(diagonal), self.matrix))

    def learn(self, now: Array, s: Array, y: Array, pairs: Array, rescale: Array) -> "Dense":
        sy, hy = dot(s, y), contract("ij,j->i", self.matrix, y)
        yhy = dot(y, hy)
        factor = jnp.clip(
            divide(sy, yhy),
            *(jnp.where(pairs == 0, a, b) for a, b in ((0, 1), (1 / DAMPING, MAX_GROWTH))),
        )
        factor = jnp.where(rescale & (yhy > 0), factor, 1)
        v = jnp.where(now, divide((1 + divide(factor * yhy, sy)) / 2 * s - factor * hy, sy), 0)
        return Dense(factor * self.matrix + (s[:, None] * v[None] + v[:, None] * s[None]))


class Ring(NamedTuple):
    """L-BFGS in compact form, with its pairs in a ring.

    R holds s_i . y_j wherever pair i is no newer than pair j. It is triangular in the order of
    age, so dropping the oldest pair only clears a row and a column of its inverse.
    """

    steps: Array  # (memory, n)
    changes: Array  # (memory, n)
    inverse: Array  # Of R, (memory, memory); zero for empty slots.
    products: Array  # s_i . y_i, (memory,)

    def times(self, g: Array, diagonal: Array) -> Array:
        u = contract("ij,j->i", self.inverse, contract("in,n->i", self.steps, g))
        r = diagonal * (g - contract("in,i->n", self.changes, u))
        p = self.products * u - contract("in,n->i", self.changes, r)
        return r + contract("in,i->n", self.steps, contract("ji,j->i", self.inverse, p))

    def reset(self, now: Array, diagonal: Array) -> "Ring":
        return self._replace(inverse=jnp.where(now, 0, self.inverse))

    def learn(self, now: Array, s: Array, y: Array, pairs: Array, rescale: Array) -> "Ring":
        memory, sy = len(self.products), dot(s, y)
        slot = jnp.where(now, pairs % memory, memory)  # Out of range writes nothing.
        here = jnp.arange(memory) == slot
        steps = self.steps.at[slot].set(s, mode="drop")
        inverse = jnp.where(here[:, None] | here[None], 0, self.inverse)
        column = jnp.where(here, 1, -contract("ij,j->i", inverse, contract("in,n->i", steps, y)))
        return Ring(
            steps,
            self.changes.at[slot].set(y, mode="drop"),
            jnp.where(here[None], divide(column, sy)[:, None], inverse),
            jnp.where(here, sy, self.products),
        )


class Axes(NamedTuple):
    """The diagonal from which H starts. It outlives a descent, so the next begins well scaled."""

    scale: Array  # The inverse curvature of the stiff axes; 0 while it is unknown.
    moves: Array  # How far each variable has moved lately,
    turns: Array  # and how much its slope has changed for that.

    @property
    def softness(self) -> Array:
        """1 for each stiff axis, and more for a soft one."""
        stiff = SOFT * divide(dot(self.moves, self.turns), dot(self.turns, self.turns))
        ratio = divide(self.moves, jnp.maximum(stiff * self.turns, self.moves / SOFTEST))
        return jnp.where((stiff > 0) & (ratio > 1), ratio, 1)


class Curvature(NamedTuple):
    memory: Dense | Ring
    axes: Axes
    pairs: Array  # How many it has learned since it was reset.

    def times(self, g: Array) -> Array:
        return self.memory.times(g, self.axes.scale * self.axes.softness)

    def reset(self, now: Array, guess: Array) -> "Curvature":
        """If `now`, keep the axes alone. While their scale is unknown, use `guess` for it."""
        known = self.axes.scale > 0
        axes = self.axes._replace(scale=jnp.where(known, self.axes.scale, finite_or_zero(guess)))
        memory = self.memory.reset(now | ~known, axes.scale * axes.softness)
        return Curvature(memory, axes, jnp.where(now | ~known, 0, self.pairs))

    def learn(self, now: Array, s: Array, y: Array, expected: Array) -> "Curvature":
        """If `now`, make H y = s, for a step s that changed the slope by y and not by `expected`.

        Where the function is flat or concave along s, H grows along s alone, by a limited factor.
        """
        bend, sy = dot(s, expected), dot(s, y)
        now &= bend > 0
        convex = now & (sy >= DAMPING * bend)
        mix = jnp.where(convex, 1, divide((1 - DAMPING) * bend, bend - sy))
        memory = self.memory.learn(now, s, mix * y + (1 - mix) * expected, self.pairs, convex)

        scale, moves, turns = self.axes
        size = jnp.max(jnp.abs(y))
        weight, fade = (
            jnp.where(convex, a, b) for a, b in ((divide(1, size), 0), (AXES_MEMORY, 1))
        )
        axes = Axes(scale, fade * moves + weight * jnp.abs(s), fade * turns + weight * jnp.abs(y))
        learned = finite_or_zero(divide(weight * sy, dot(y, weight * y * axes.softness)))
        return Curvature(
            memory, axes._replace(scale=jnp.where(learned > 0, learned, scale)), self.pairs + now
        )


def unknown(n: int, dtype: Any) -> Curvature:
    """The estimate that suits n variables, before anything is learned."""
    axes = Axes(jnp.zeros((), dtype), jnp.zeros(n, dtype), jnp.zeros(n, dtype))
    size = 6 if n <= 2_000 else 5  # Larger rings fall out of the cache.
    ring, square = jnp.zeros((size, n), dtype), jnp.zeros((size, size), dtype)
    memory = (
        Dense(jnp.zeros((n, n), dtype)) if n <= MAX_DENSE else Ring(ring, ring, square, square[0])
    )
    return Curvature(memory, axes, jnp.zeros((), jnp.int32))
