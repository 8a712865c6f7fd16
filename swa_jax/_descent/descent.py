"""Downstream to the bottom: a projected quasi-Newton descent that takes one evaluation a tick.

The functions handle one stream. There is no inner line search, so under `vmap` no stream waits
for another. Steps and gradients are measured in units of the box's width.

The streams, the jobs on a front and every polish are this descent. They
differ in their `Goal`, and in what they deem `enough` to go on for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box, Point
from swa_jax._descent import curvature as curvatures
from swa_jax._descent.curvature import Stride
from swa_jax._descent.stiffness import Stiffness
from swa_jax._linalg.arrays import choose, comparable, divide, finite_or_zero, peak, rounding

SUFFICIENT_DECREASE = 1e-4  # Armijo's constant, at its textbook value.
FIRST_RADIUS = 0.1  # Of the box. A longer first step would forget where the stream began.
RADIUS_GROWTH = 4.0  # Faster growth is mostly undone by failed trials.
# A failed trial still teaches curvature, which is what gets a stream along a kink, unless it
# rose by more than this many times the predicted decrease: then it hit a wall.
WALL = 30.0
# From a new start the inherited curvature is trusted for this many steps, or until one fails.
# The first steps cross hilltops, and what they would teach is wrong for the bottom.
TRUSTED_STEPS = 3
# It is dropped if its first step would be below this share of the box, since it was then learned on
# a cliff, as of an exponential. Far from the last minimum it may be that of a narrow well, and the
# limit is the second number over n^2: with few variables, it costs little to learn again.
STIFF, FAR_STIFF = 1e-6, 0.03
LOOSE = 300.0  # A first step of so many boxes begins on a wall, as of colliding atoms.
SETTLED = 2  # Calm ticks that end a descent. One alone may only show a poor estimate of H.
# No step is shorter than this share of the box, or than eps^1.5 if that is less. So a descent to 0
# ends, but a variable that is many decades smaller than its range still gets its digits.
SHORTEST = 1e-18


class Descent(NamedTuple):
    x: Array  # The lowest point so far.
    fun: Array  # Its value or values; infinite where they are not finite.
    slope: Array  # Their gradients, per width.
    trial: Array  # The point to evaluate next.
    radius: Array  # No variable moves further than this in one step.
    shortened: Array  # The trial is this share of the full step.
    gain: Array  # The decrease predicted for the trial. If negative, the curvature is to be reset.
    age: Array  # Ticks since it began; 0 while `trial` is its starting point.
    calm: Array  # Ticks in a row whose predicted decrease was too small.
    trusting: Array
    curvature: Any  # A `Curvature`, or None for a fit.
    notes: Any  # What its goal keeps from tick to tick. For a smooth one, that is a `Stiffness`.

    @property
    def settled(self) -> Array:
        return self.calm >= SETTLED


class Tried(NamedTuple):
    """The trial that has just been judged."""

    accepted: Array
    step: Array
    fun: Array
    radius: Array  # Within which it was made.
    stride: Stride


class Goal:
    """What a descent minimises. This one is a smooth function; see `Minimax` and `Constrained`."""

    frozen: Array | bool = False  # Variables that must stay where they are.

    def value(self, fun: Array) -> Array:
        return fun

    def rise(self, new: Array, old: Array) -> Array:
        return self.value(new) - self.value(old)

    def noise(self, fun: Array, eps: float) -> Array:
        """Return a difference in that value too small to mean anything."""
        return rounding(fun, eps)

    def holds(self, step: Array, x: Array, box: Box) -> Array:
        """Return the variables whose change of slope is to teach nothing."""
        return (step == 0) & (box.blocks(x, step) | self.frozen)

    def rests(self, descent: Descent) -> Array | bool:
        """Return the variables that the next step is to leave alone."""
        return False

    def lagrangian_slope(self, descent: Descent, slope: Array) -> Array:
        """Return the slope whose changes show the curvature."""
        return slope

    def predicted_decrease(self, descent: Descent, stride: Stride) -> Array:
        """Return the fall that a step should have brought, to first order."""
        return -stride.before

    def is_nearer(self, descent: Descent, fun: Array, stride: Stride) -> Array:
        """Return whether the slope is flatter, which shows progress where values cannot."""
        return jnp.abs(stride.after) < -stride.before / 2

    def trusts(self, descent: Descent) -> Array:
        """Return whether a new descent has curvature to trust."""
        return descent.curvature.axes.scale > 0

    def first_steps(self, descent: Descent) -> tuple[Array | float, float]:
        """Return the range in which a trusted first step must lie, or the curvature is dropped."""
        return jnp.where(descent.gain < 0, FAR_STIFF / len(descent.x) ** 2, STIFF), LOOSE

    def teaches(self, descent: Descent, stride: Stride) -> Array | bool:
        return True

    def damps(self) -> bool:
        """Return whether H needs Powell's damping, as a Lagrangian's does."""
        return False

    def is_sharp(self) -> bool:
        """Return whether H must be right in every direction, and not just along the way down."""
        return False

    def backtrack(self, rise: Array, stride: Stride) -> Array:
        """Return where the cubic through a failed step's values and slopes is least."""
        # In these units, the slope at the start is -1.
        rise, after = rise / jnp.abs(stride.before), stride.after / jnp.abs(stride.before)
        bend = after - 1 - 3 * rise
        root = jnp.sqrt(bend**2 + after)
        share = 1 - (after + root - bend) / (after + 1 + 2 * root)
        return jnp.where(share > 0.1, jnp.minimum(share, 0.5), 0.1)

    def aim(self, descent: Descent, tried: Tried, box: Box, eps: float) -> Descent:
        """Propose x - H g, within the radius."""
        blocked = box.blocks(descent.x, -descent.slope) | self.rests(descent)
        downhill, radius = jnp.where(blocked, 0, -descent.slope), descent.radius
        # Rounding can cost H its positive definiteness, which shows as a predicted rise.
        curvature = descent.curvature.reset(~(descent.gain >= 0), FIRST_RADIUS / peak(downhill))
        direction = finite_or_zero(jnp.where(blocked, 0, curvature.times(downhill)))
        # While H is diagonal, one soft variable need not hold back the others.
        diagonal = tried.accepted & (curvature.pairs == 0) & (not curvature.is_dense)
        direction = jnp.where(diagonal, jnp.clip(direction, -radius, radius), direction)
        descent = descent._replace(curvature=curvature)
        descent, direction = _with_neglected(descent, tried.stride, downhill, direction, box, eps)
        trial, shortened, moves = stride_out(descent, direction, box, eps)
        gain = jnp.where(moves, shortened * jnp.sum(downhill * direction), 0)
        return descent._replace(trial=trial, shortened=shortened, gain=gain)


def _with_neglected(
    descent: Descent, stride: Stride, downhill: Array, direction: Array, box: Box, eps: float
) -> tuple[Descent, Array]:
    """Lengthen the direction in the variables that it neglects, and H and the radius to match.

    That is done again only once the value has fallen, so a wrong slope cannot keep a descent going.
    """
    at_start, noise = descent.age == 1, rounding(descent.fun, eps)
    stiffness = descent.notes.learn(stride, at_start)
    predicted = jnp.abs(jnp.sum(downhill * direction))
    spacing = eps * jnp.abs(descent.x) * box.per_width
    steps = stiffness.longer_steps(downhill, predicted, noise, spacing, FIRST_RADIUS)
    steps = jnp.where(~at_start & (descent.fun < stiffness.tested - noise), steps, 0)
    more, longest = finite_or_zero(steps / jnp.abs(downhill)), jnp.max(steps)
    descent = descent._replace(
        radius=jnp.maximum(descent.radius, longest),
        curvature=descent.curvature.softened(more),
        notes=stiffness._replace(tested=jnp.where(longest > 0, descent.fun, stiffness.tested)),
    )
    return descent, direction + more * downhill


SMOOTH = Goal()


def begin(x: Array, values: tuple[int, ...] = (), notes: Any = None) -> Descent:
    """Return a descent with values of this shape, about to begin at x with no curvature."""
    one, zero = jnp.ones((), x.dtype), jnp.zeros((), jnp.int32)
    fun, slope = jnp.full(values, jnp.inf, x.dtype), jnp.zeros((*values, len(x)), x.dtype)
    unknown = curvatures.unknown(len(x), x.dtype)
    notes = Stiffness.unknown(x) if notes is None else notes
    return Descent(
        x, fun, slope, x, FIRST_RADIUS * one, one, -one, zero, zero, zero > 0, unknown, notes
    )


def begin_again(
    descent: Descent, now: Array, x: Array, nearby: Any = False, radius: Any = FIRST_RADIUS
) -> Descent:
    """Begin again at x, if `now`. The axes carry over, and to a place `nearby` all curvature."""
    trial, radius, gain, age, calm = choose(
        now,
        (x, radius, jnp.where(nearby, 1, -1), 0, 0),
        (descent.trial, descent.radius, descent.gain, descent.age, descent.calm),
    )
    return descent._replace(trial=trial, radius=radius, gain=gain, age=age, calm=calm)


def advance(descent: Descent, point: Point, box: Box, eps: float, goal: Goal = SMOOTH) -> Descent:
    """Judge the evaluated trial, learn from it, and propose the next."""
    at_start, fun, slope = descent.age == 0, comparable(point.fun), box.slope(point.grad)
    step = (point.x - descent.x) * box.per_width
    old, new = (goal.lagrangian_slope(descent, each) for each in (descent.slope, slope))
    stride = curvatures.measure(step, old, new, goal.holds(step, point.x, box))
    rise, predicted = goal.rise(fun, descent.fun), goal.predicted_decrease(descent, stride)

    level = (rise <= goal.noise(descent.fun, eps)) & goal.is_nearer(descent, fun, stride)
    accepted = at_start | level | ((rise < 0) & (rise <= -SUFFICIENT_DECREASE * predicted))
    trusting = accepted & descent.trusting & (descent.age <= TRUSTED_STEPS)
    trusting = jnp.where(at_start, goal.trusts(descent), trusting)
    learn = ~at_start & ~trusting & goal.teaches(descent, stride)
    learn &= accepted | ((rise < WALL * predicted) & ((stride.after > 0) | goal.is_sharp()))
    grown = jnp.maximum(RADIUS_GROWTH * stride.length, descent.radius / 2)
    radius = jnp.where(accepted, grown, stride.length * goal.backtrack(rise, stride))

    tried = Tried(accepted, step, fun, descent.radius, stride)
    steepest = peak(slope.ravel())
    first_step = descent.curvature.axes.scale * steepest
    shortest, longest = goal.first_steps(descent)
    misleads = (
        at_start & trusting & (steepest > 0) & ((first_step < shortest) | (first_step > longest))
    )
    rule = goal.damps(), goal.is_sharp()
    curvature = descent.curvature.learn(learn, stride, descent.shortened, *rule)
    x, fun, slope = choose(accepted, (point.x, fun, slope), descent[:3])
    descent = descent._replace(
        x=x,
        fun=fun,
        slope=slope,
        radius=jnp.where(at_start, descent.radius, radius),
        age=descent.age + 1,
        trusting=trusting & ~misleads,
        curvature=curvature.void(misleads),
    )
    return goal.aim(descent, tried, box, eps)


def across_seams(
    advance: Callable[[Descent, Box], Descent], descent: Descent, x: Array, box: Box
) -> Descent:
    """Let a descent that has tried x `advance` in an ordinary box, which has no seam near x."""
    if not box.periodic:
        return advance(descent, box)
    descent = advance(descent._replace(x=box.nearest(descent.x, x)), box.centred(x))
    return descent._replace(x=box.wrapped(descent.x), trial=box.wrapped(descent.trial))


def stride_out(
    descent: Descent, direction: Array, box: Box, eps: float
) -> tuple[Array, Array, Array]:
    """Return the trial within the radius, its share of the step, and whether to take it."""
    reach = peak(direction)
    shortened = jnp.minimum(1, divide(descent.radius, reach))
    moves = (shortened * reach > min(eps**1.5, SHORTEST)) & jnp.isfinite(descent.fun).all()
    return box.clip(descent.x + shortened * direction * box.width), shortened, moves


def resolution(descent: Descent, box: Box, eps: float) -> Array:
    """Return about how much the value would change if x were rounded."""
    return rounding(jnp.sum(jnp.abs(descent.slope * descent.x * box.per_width)), eps)


def count_calm(descent: Descent, enough: Array) -> Descent:
    """Count the ticks in a row that predict a decrease of at most `enough`.

    No move at all settles it.
    """
    calm = jnp.where(jnp.abs(descent.gain) <= enough, descent.calm + 1, 0)
    return descent._replace(calm=jnp.where(descent.gain == 0, SETTLED, calm))


def halt(descent: Descent, now: Array) -> Descent:
    return descent._replace(calm=jnp.where(now, SETTLED, descent.calm))
