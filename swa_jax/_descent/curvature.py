"""An estimate H of the inverse Hessian, for one stream.

Every product is arranged to have the units of f or of 1 / f, never their squares, so that an
objective of any scale stays inside the range of its dtype.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._linalg.arrays import (
    choose,
    combination,
    divide,
    finite_or_zero,
    peak,
    projections,
    small_product,
)

MAX_DENSE = 48  # Above this, n^2 work per tick outweighs the evaluations that it saves.
# Powell's damping: a pair may cut the curvature along its step to this share, and no further.
DAMPING = 0.1
MAX_GROWTH = 2.0  # BFGS is slow to enlarge an H that is too small, so each pair may scale it up.
# An axis counts as soft once it is this many times softer than the stiff ones. Less is noise.
SOFT = 6.0
# The limit, for an axis whose slope never changes. A dense H can learn the rest, but a ring has
# only the axes for variables whose sizes are many decades apart.
SOFTEST, SOFTEST_IN_RING = 1e5, 1e14
AXES_MEMORY = 0.95  # Per pair: about one descent.
# The factors by which an update of rank one may change H. Beyond them it rests on rounding.
SHARPEST = 1e-6, 1e3
# Without damping, a pair that shows less than this share of the expected curvature teaches nothing,
# and the next step is longer by this factor.
CONVEX, WIDENING = 0.3, 1.5


class Stride(NamedTuple):
    """What a step has shown."""

    step: Array
    old: Array  # The slope where it began.
    change: Array  # In the slope, and 0 for a variable that was held.
    before: Array  # The slope along the step where it began,
    after: Array  # and where it ended.
    length: Array  # The largest component of the step,
    turn: Array  # and of the change.


def measure(step: Array, old: Array, new: Array, held: Array) -> Stride:
    """Return what a step from the slope `old` to the slope `new` has shown."""
    change = jnp.where(held, 0, new - old)
    before, after = jnp.sum(old * step), jnp.sum(new * step)
    return Stride(step, old, change, before, after, peak(step), peak(change))


class Secant(NamedTuple):
    """A step s, and the change y that it made in the slope."""

    s: Array
    y: Array
    sy: Array


class Dense(NamedTuple):
    """BFGS with the whole matrix."""

    matrix: Array  # (n, n)

    def times(self, g: Array, diagonal: Array) -> Array:
        return small_product(self.matrix, g)

    def reset(self, now: Array, diagonal: Array) -> "Dense":
        diagonal = jnp.broadcast_to(diagonal, self.matrix.shape[:1])
        return Dense(jnp.where(now, jnp.diag(diagonal), self.matrix))

    def softened(self, more: Array) -> "Dense":
        return Dense(self.matrix + jnp.diag(more))

    def learn(self, now: Array, secant: Secant, pairs: Array, rescale: Array) -> "Dense":
        (s, y, sy), hy = secant, small_product(self.matrix, secant.y)
        yhy = jnp.sum(y * hy)
        factor = jnp.clip(
            divide(sy, yhy),
            *(jnp.where(pairs == 0, a, b) for a, b in ((0, 1), (1 / DAMPING, MAX_GROWTH))),
        )
        factor = jnp.where(rescale & (yhy > 0), factor, 1)
        v = jnp.where(now, divide((1 + divide(factor * yhy, sy)) / 2 * s - factor * hy, sy), 0)
        return Dense(factor * self.matrix + (s[:, None] * v[None] + v[:, None] * s[None]))

    def sharpened(self, secant: Secant, before: Array) -> tuple["Dense", Array]:
        """Return the symmetric rank-one update, and whether it is safe. `before` is H^-1 s.

        It forgets no earlier pair, so it learns a quadratic in n steps, whatever they are.
        """
        v = secant.s - small_product(self.matrix, secant.y)
        vy = jnp.sum(v * secant.y)
        factor = 1 + divide(jnp.sum(v * (before - secant.y)), vy)  # By which H changes along v.
        safe = (vy != 0) & (factor > SHARPEST[0]) & (factor < SHARPEST[1])
        return Dense(self.matrix + v[:, None] * divide(v, vy)[None]), safe


class Ring(NamedTuple):
    """L-BFGS in compact form, with its pairs in a ring.

    R holds s_i . y_j wherever pair i is no newer than pair j. It is triangular in the order of
    age, so the inverse for the newest pairs is a part of the whole inverse.
    """

    steps: Array  # (memory, n)
    changes: Array  # (memory, n)
    inverse: Array  # Of R, (memory, memory).
    products: Array  # s_i . y_i, (memory,); 0 for an empty slot.

    def times(self, g: Array, diagonal: Array) -> Array:
        filled = self.products != 0
        u = _among(filled, self.inverse, projections(self.steps, g))
        r = diagonal * (g - combination(u, self.changes))
        p = self.products * u - projections(self.changes, r)
        return r + combination(_among(filled, self.inverse.T, p), self.steps)

    def reset(self, now: Array, diagonal: Array) -> "Ring":
        return self._replace(products=jnp.where(now, 0, self.products))

    def softened(self, more: Array) -> "Ring":
        return self  # Its diagonal is that of the axes, which learn from the longer step.

    def learn(self, now: Array, secant: Secant, pairs: Array, rescale: Array) -> "Ring":
        (s, y, sy), memory = secant, len(self.products)
        slot = jnp.where(now, jax.lax.rem(pairs, jnp.int32(memory)), memory)
        here = jnp.arange(memory, dtype=jnp.int32) == slot
        steps = self.steps.at[slot].set(s, mode="drop")  # Out of range writes nothing.
        older = _among((self.products != 0) & ~here, self.inverse, projections(steps, y))
        column = finite_or_zero(jnp.where(here, 1, -older) / sy)
        return Ring(
            steps,
            self.changes.at[slot].set(y, mode="drop"),
            jnp.where(here[None], column[:, None], jnp.where(here[:, None], 0, self.inverse)),
            jnp.where(here, sy, self.products),
        )


def _among(slots: Array, matrix: Array, vector: Array) -> Array:
    """Return the product within these slots, and 0 in the others."""
    return jnp.where(slots, small_product(matrix, jnp.where(slots, vector, 0)), 0)


class Axes(NamedTuple):
    """The diagonal from which H starts. It outlives a descent, so the next begins well scaled."""

    scale: Array  # The inverse curvature of the stiff axes; 0 while it is unknown.
    moves: Any  # How far each variable has moved lately,
    turns: Any  # and how much its slope has changed for that. Both are None if all count as stiff.

    @property
    def softness(self) -> Array | int:
        """1 for each stiff axis, and more for a soft one."""
        if self.moves is None:
            return 1
        stiff = SOFT * divide(jnp.sum(self.moves * self.turns), jnp.sum(self.turns**2))
        softest = SOFTEST if len(self.moves) <= MAX_DENSE else SOFTEST_IN_RING
        ratio = divide(self.moves, jnp.maximum(stiff * self.turns, self.moves / softest))
        return jnp.where((stiff > 0) & (ratio > 1), ratio, 1)

    def learn(self, now: Array, secant: Secant, turn: Array) -> "Axes":
        """If `now`, take note of a pair whose largest change of slope is `turn`."""
        if self.moves is None:
            return self
        (s, y, sy), weight = secant, jnp.where(now, divide(1, turn), 0)
        fade = jnp.where(now, AXES_MEMORY, 1)
        moves, turns = (
            fade * self.moves + weight * jnp.abs(s),
            fade * self.turns + weight * jnp.abs(y),
        )
        softness = Axes(self.scale, moves, turns).softness
        scale = finite_or_zero(weight * sy / jnp.sum(y * (weight * y) * softness))
        return Axes(jnp.where(scale > 0, scale, self.scale), moves, turns)


class Curvature(NamedTuple):
    memory: Dense | Ring
    axes: Axes
    pairs: Array  # How many it has learned since it was reset.

    @property
    def is_dense(self) -> bool:
        return isinstance(self.memory, Dense)

    def times(self, g: Array) -> Array:
        return self.memory.times(g, self.axes.scale * self.axes.softness)

    def reset(self, now: Array, guess: Array) -> "Curvature":
        """If `now`, keep the axes alone. While their scale is unknown, use `guess` for it."""
        known = self.axes.scale > 0
        scale, now = jnp.where(known, self.axes.scale, finite_or_zero(guess)), now | ~known
        axes, pairs = self.axes._replace(scale=scale), jnp.where(now, 0, self.pairs)
        return Curvature(self.memory.reset(now, scale * axes.softness), axes, pairs)

    def softened(self, more: Array) -> "Curvature":
        """Return H with these numbers added to its diagonal."""
        return self._replace(memory=self.memory.softened(more))

    def without_axes(self) -> "Curvature":
        """Return the curvature for descents that inherit nothing.

        A dense H then has no use for the axes.
        """
        return self._replace(axes=Axes(self.axes.scale, None, None)) if self.is_dense else self

    def void(self, now: Array) -> "Curvature":
        """If `now`, the scale is unknown again, and so the next `reset` takes its guess."""
        return self._replace(axes=self.axes._replace(scale=jnp.where(now, 0, self.axes.scale)))

    def learn(
        self, now: Array, stride: Stride, shortened: Array, damps: bool, sharp: bool = False
    ) -> "Curvature":
        """If `now`, make H y = s, for a step that was `shortened` to this share of -H g.

        Where the function is flat or concave along s, H grows: along s alone if it `damps` or is a
        ring, and else in all directions. A `sharp` update is of rank one where that is safe, and
        never rescales H.
        """
        secant = Secant(stride.step, stride.change, stride.after - stride.before)
        bend = -shortened * stride.before  # What H has expected for s . y.
        now &= bend > 0
        axes = self.axes.learn(now & (secant.sy >= DAMPING * bend), secant, stride.turn)
        if isinstance(self.memory, Dense) and not damps:
            # A descent from a random point is mostly on such ground at first. Damped pairs would
            # stretch H along its first steps, and it would overshoot the bottom again and again.
            convex = now & (secant.sy > CONVEX * bend)
            matrix = self.memory.learn(convex, secant, self.pairs, convex).matrix
            factor = jnp.where(now & ~convex, WIDENING * shortened, 1)
            return Curvature(Dense(factor * matrix), axes, self.pairs + convex)

        (s, y, sy), expected = secant, -shortened * stride.old
        convex = now & (sy >= DAMPING * bend)
        mix = jnp.where(convex, 1, divide((1 - DAMPING) * bend, bend - sy))
        y = jnp.where((s == 0) & (y == 0), 0, mix * y + (1 - mix) * expected)
        damped = Secant(s, y, jnp.where(convex, sy, DAMPING * bend))
        memory = self.memory.learn(now, damped, self.pairs, convex & (not sharp))
        if sharp and isinstance(self.memory, Dense):
            other, safe = self.memory.sharpened(secant, expected)
            memory = choose(now & safe, other, memory)
        return Curvature(memory, axes, self.pairs + now)


def unknown(n: int, dtype: Any, dense: bool = False) -> Curvature:
    """Return the estimate that suits n variables, or a `dense` one, before anything is learned."""
    axes = Axes(jnp.zeros((), dtype), jnp.zeros(n, dtype), jnp.zeros(n, dtype))
    size = 6 if n <= 2_000 else 5  # Larger rings fall out of the cache.
    ring, square = jnp.zeros((size, n), dtype), jnp.zeros((size, size), dtype)
    dense = dense or n <= MAX_DENSE
    memory = Dense(jnp.zeros((n, n), dtype)) if dense else Ring(ring, ring, square, square[0])
    return Curvature(memory, axes, jnp.zeros((), jnp.int32))
