"""The goal of a descent with constraints or integer variables: sequential quadratic programming.

A step solves `subproblem`, with the curvature of the Lagrangian, and is judged by `penalty`. Each
constraint is divided by the size of its own slope, so its units do not matter.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core import constraints
from swa_jax._core.constraints import Limits
from swa_jax._core.points import Box, Point
from swa_jax._core.task import Task
from swa_jax._descent import curvature as curvatures
from swa_jax._descent import descent as descents
from swa_jax._descent import linearised, subproblem
from swa_jax._descent.curvature import Curvature, Stride
from swa_jax._descent.descent import FIRST_RADIUS, Descent, Goal, Tried
from swa_jax._descent.leaps import Leaps
from swa_jax._descent.minimax import Minimax, is_instructive
from swa_jax._descent.penalty import Penalty
from swa_jax._descent.subproblem import Active, Model, Step
from swa_jax._linalg.arrays import choose, contract, divide, finite_or_zero, length, peak
from swa_jax._linalg.factors import one_at_a_time

# The step that an H which knows nothing would take, in widths. Where H is too small, a whole
# variable never moves, and so never shows it. Where it is too large, one trial corrects it.
FIRST_STEP, FIRST_INTEGER_STEP = 3 * FIRST_RADIUS, 1e3
# The least price of the largest violation, over the objective's slope. It is higher with whole
# variables, since a rounding may break a constraint that has no multiplier.
PEAK_PRICE, INTEGER_PEAK_PRICE = 1e-2, 10.0
INTEGER_LEEWAY = 1e-2  # About the violation that a rounding makes.
# As in an inexact Newton method, a step may miss an equality by this share of the worst violation.
# Curved equalities that depend on each other have linearisations that no step meets exactly.
FORCING = 0.1


class Notes(NamedTuple):
    values: Array  # The objectives and then the constraints, at the descent's point.
    violation: Array
    charge: Array  # What the merit adds for it.
    gain: Array  # In the merit.
    shares: Array  # The last step's multipliers of the terms,
    multipliers: Array  # of the one-sided constraints,
    holding: Array  # and of the bounds.
    penalty: Penalty
    elastic: Array  # The last step could not meet the linearised constraints.
    corrected: Array  # The trial already allows for their curvature.
    leaps: Leaps | None


def begin(x: Array, task: Task) -> Descent:
    """Return a descent that is about to begin at x."""
    m, kinds, zero = task.num_objectives, task.kinds, jnp.zeros((), x.dtype)
    shares, sides = jnp.zeros(m, x.dtype), jnp.zeros(kinds.total + kinds.eq, x.dtype)
    values, no = jnp.full(m + kinds.total, jnp.inf, x.dtype), zero > 0
    leaps, penalty = None if task.integers is None else Leaps.start(x), Penalty(sides, zero, sides)
    notes = Notes(values, zero, zero, zero, shares, sides, 0 * x, penalty, no, no, leaps)
    dense = subproblem.is_dense(len(x), kinds.total)
    curvature = curvatures.unknown(len(x), x.dtype, dense)
    descent = descents.begin(x, values.shape, notes)
    return descent._replace(fun=values[0] if m == 1 else values[:m], curvature=curvature)


def advance(descent: Descent, point: Point, goal: "Constrained") -> Descent:
    """Do as `descent.advance` does. The descent's values are those of the objectives alone."""
    task, notes, at_start = goal.task, descent.notes, descent.age == 0
    fun, grad = point.fun.reshape(goal.m), point.grad.reshape(goal.m, -1)
    if (limits := point.constraints) is not None:
        fun, grad = jnp.append(fun, limits.values), jnp.vstack([grad, limits.grad])
    # Where a slope is infinite, as a root's is at 0, the last finite one at least has its sign.
    last = jnp.where(at_start, 0, descent.slope * task.box.per_width[None])
    point = Point(point.x, fun, jnp.where(jnp.isfinite(grad), grad, last))

    # The curvature of an elastic step is the penalty's, which must not outlive the descent.
    gain = jnp.where(at_start, jnp.where(notes.elastic, -1, descent.gain), notes.gain)
    new = descent._replace(fun=notes.values, gain=gain)
    new = descents.advance(new, point, task.box, task.eps, goal)
    axes = choose(notes.elastic & ~at_start, descent.curvature.axes, new.curvature.axes)
    return new._replace(
        fun=new.fun[: goal.m].reshape(descent.fun.shape),
        curvature=new.curvature._replace(axes=axes),
        notes=new.notes._replace(values=new.fun, violation=goal.violation(new.fun)),
    )


def pin(descent: Descent, now: Array, pinned: Any) -> Descent:
    """If `now`, and if there are integer variables, let it keep these as they begin."""
    if (leaps := getattr(descent.notes, "leaps", None)) is None:
        return descent
    leaps = leaps._replace(pinned=choose(now, pinned, leaps.pinned))
    return descent._replace(notes=descent.notes._replace(leaps=leaps))


def persist(descent: Descent, now: Array) -> Descent:
    """If `now`, do not let it settle while it can move and its constraints can be met."""
    now &= ~descent.notes.elastic & (descent.gain != 0)
    descent = descent._replace(calm=jnp.where(now, 0, descent.calm))
    # The merit changes from step to step, so a descent could go round in a circle for ever.
    return descents.halt(descent, descent.age > 200 + 20 * len(descent.x))


@dataclasses.dataclass(frozen=True)
class Constrained(Goal):
    """It works on a descent whose values are the objectives followed by the constraints."""

    task: Task
    objective: Minimax
    tolerances: Any
    notes: Notes  # Of the step that is to be judged.
    # No feasible point is known, so violations are compared in the user's units.
    seeking: Any = False

    @property
    def m(self) -> int:
        return len(self.objective.weights)

    def sides(self, fun: Array) -> Array:
        """Return the one-sided constraints among these values."""
        return self.task.kinds.one_sided(fun[self.m :])

    def violation(self, fun: Array) -> Array:
        return self.sides(fun).max(initial=0)

    def rise(self, new: Array, old: Array) -> Array:
        """Return the merit's rise. Where the objective is undefined, the constraints lead."""
        after, before = (self.objective.value(each[: self.m]) for each in (new, old))
        rise = jnp.where(jnp.isinf(after) & jnp.isinf(before), 0, after - before)
        rise += self.notes.penalty.of(self.sides(new)) - self.notes.penalty.of(self.sides(old))
        return jnp.where(jnp.isfinite(new[self.m :]).all(), rise, jnp.inf)

    def noise(self, fun: Array, eps: float) -> Array:
        return self.objective.noise(fun[: self.m], eps)

    def holds(self, step: Array, x: Array, box: Box) -> Array:
        """Return the held variables. A move of integer ones rests on all of H, so it has none."""
        return self.objective.holds(step, x, box) if self.task.integers is None else box.width == 0

    def lagrangian_slope(self, descent: Descent, slope: Array) -> Array:
        return contract("j,jn->n", self._multipliers(descent.notes), slope) + descent.notes.holding

    def predicted_decrease(self, descent: Descent, stride: Stride) -> Array:
        return jnp.abs(descent.gain)

    def is_nearer(self, descent: Descent, fun: Array, stride: Stride) -> Array:
        nearer = self.violation(fun) < self.violation(descent.fun) / 2
        return nearer | super().is_nearer(descent, fun, stride)

    def trusts(self, descent: Descent) -> Array:
        return super().trusts(descent) & (self.m == 1 and self.task.integers is None)

    def first_steps(self, descent: Descent) -> tuple[Array | float, float]:
        """Return the range in which a trusted first step must lie.

        The constraints bend and cut a step, so the slopes say little of its length.
        """
        return descents.STIFF, jnp.inf

    def teaches(self, descent: Descent, stride: Stride) -> Array:
        return is_instructive(descent, stride)

    def damps(self) -> bool:
        return True

    def is_sharp(self) -> bool:
        return self.task.integers is not None

    def backtrack(self, rise: Array, stride: Stride) -> Array:
        """Return the share of a failed step that leads to the bottom of a parabola."""
        predicted = jnp.abs(self.notes.gain)
        share = predicted / (2 * (predicted + rise))
        return jnp.where(share > 0.1, jnp.minimum(share, 0.5), 0.1)

    def aim(self, descent: Descent, tried: Tried, box: Box, eps: float) -> Descent:
        notes, integers, at_start = descent.notes, self.task.integers, descent.age == 1
        correct, fun = self._corrected(descent, tried)
        radius = jnp.where(correct, tried.radius, descent.radius)
        blur = constraints.blur(descent.x, descent.slope[self.m :] * box.per_width[None], box, eps)
        blur, now = self.task.kinds.one_sided(blur, 1), self.sides(descent.fun)
        model, weights = self._model(descent, fun, blur, box, eps)
        curvature, worst = self._curvature(descent, model), jnp.max(weights * now, initial=0)

        # A step that is cut short afterwards does not get all the way back to the constraints.
        reach = jnp.where((10 * worst < radius) & curvature.is_dense, radius, 1)
        leaps, lattice = notes.leaps, None
        if integers is not None:
            leaps = leaps.after(descent, tried, integers, correct)
            reach, lattice = leaps.limits(jnp.where(integers, box.per_width, 0), descent.slope)
        reach = jnp.where(self.objective.frozen, 0, reach)
        near = model._replace(
            lower=jnp.maximum(model.lower, -reach), upper=jnp.minimum(model.upper, reach)
        )
        pull = choose(at_start, model.slopes.sum(0), self.lagrangian_slope(descent, descent.slope))
        last = (
            jnp.where(at_start, 0, each)
            for each in (notes.shares, notes.multipliers, notes.holding)
        )
        step: Step = one_at_a_time(subproblem.solve, near, curvature, pull, lattice, Active(*last))
        broken, d = ~jnp.isfinite(step.d).all(), finite_or_zero(step.d)
        trial, shortened = self._trial(descent.x, d, radius, model, box)

        elastic = model.excess(d).max(initial=0) > eps**0.75 + 1e-3 * worst
        multipliers, anew = finite_or_zero(step.multipliers), at_start | notes.elastic | elastic
        least = (PEAK_PRICE if integers is None else INTEGER_PEAK_PRICE) * _steepest(model.slopes)
        penalty = notes.penalty.following(multipliers, weights, least, anew)
        taken = (trial - descent.x) * box.per_width
        after = now + self.sides(contract("in,n->i", descent.slope, taken))
        fall = penalty.of(now) - penalty.of(after) - model.rise(taken)
        fall = jnp.where(step.forced.any(), step.hope, jnp.where(correct, descent.gain, fall))
        # A predicted rise that is more than rounding shows that H is at fault.
        broken |= fall < -self.noise(descent.fun, eps) - penalty.of(blur)
        moves = (peak(taken) > eps**1.5) & jnp.isfinite(now).all()
        gain = moves * jnp.maximum(jnp.abs(finite_or_zero(fall)), jnp.finfo(fall.dtype).tiny)
        gain = jnp.where(broken, -_steepest(model.slopes) * (curvature.pairs > 0), gain)

        notes = notes._replace(
            charge=penalty.of(now - blur),
            gain=gain,
            shares=finite_or_zero(step.shares),
            multipliers=multipliers * weights,
            holding=finite_or_zero(step.holding),
            penalty=penalty,
            elastic=elastic,
            corrected=correct,
            leaps=leaps and leaps.with_forced(step.forced),
        )
        descent = descent._replace(trial=trial, radius=radius, shortened=shortened, gain=gain)
        return descent._replace(curvature=curvature, notes=notes)

    def limits(self, descent: Descent) -> Limits | None:
        """Return the violation and the multipliers, which begin with those of the objectives."""
        if not self.task.kinds.total:
            return None
        return Limits(descent.notes.violation, self._complementary(descent))

    def stationarity(self, descent: Descent) -> Array:
        slope = contract("j,jn->n", self._complementary(descent), descent.slope)
        box = self.task.reals(descent.x)
        x = linearised.onto_bounds(descent.x, box, self.task.eps)
        return self.objective.residual(descent._replace(x=x), slope, box)

    def _complementary(self, descent: Descent) -> Array:
        """Return the last step's multipliers, less those of constraints it has yet to reach."""
        task, notes, m = self.task, descent.notes, self.m
        if not task.kinds.ineq:
            return self._multipliers(notes)
        given = notes.values[m:], descent.slope[m:] * task.box.per_width[None], task.kinds, task.box
        reached = linearised.may_bind(descent.x, *given, self.tolerances, task.eps)
        return jnp.where(
            jnp.pad(reached, (m, 0), constant_values=True), self._multipliers(notes), 0
        )

    def _multipliers(self, notes: Notes) -> Array:
        folded = self.task.kinds.folded(notes.multipliers)
        return jnp.append(self.objective.multipliers(notes.shares), folded)

    def _corrected(self, descent: Descent, tried: Tried) -> tuple[Array, Array]:
        """Try a step again with the constraints' real rise, if it failed because they curve.

        Returns whether it is, and the values from which to make the next step.
        """
        notes, m, change = descent.notes, self.m, tried.fun - descent.fun
        surprise = change - contract("jn,n->j", descent.slope, tried.step)
        reached = jnp.append(finite_or_zero(change[:m]), tried.fun[m:])
        pays = jnp.sum(self._multipliers(notes) * reached) < notes.penalty.of(
            self.sides(descent.fun)
        )
        correct = ~tried.accepted & ~notes.corrected & pays & (len(change) > 1)
        correct &= jnp.isfinite(surprise[m:]).all()
        correct &= jnp.isfinite(surprise[:m]).all() | (self.violation(tried.fun) > 0)
        shift = jnp.where(correct, finite_or_zero(surprise) / descent.shortened, 0)
        return correct, descent.fun + shift

    def _model(
        self, descent: Descent, fun: Array, blur: Array, box: Box, eps: float
    ) -> tuple[Model, Array]:
        """Return the model for these values, and the weight of each one-sided constraint in it."""
        notes, m, kinds, at_start = descent.notes, self.m, self.task.kinds, descent.age == 1
        slopes = self.objective.weighed(descent.slope[:m])
        slopes = jnp.where(jnp.isfinite(descent.fun[:m]).all(), slopes, 0)
        rows, now, terms = self.sides(descent.slope), self.sides(descent.fun), fun[:m]
        sizes, tolerance = length(rows) + jnp.maximum(now, 0), 0
        if kinds.total:
            alike = self.seeking & notes.elastic & ~at_start
            tolerance = kinds.one_sided(self.tolerances, 1)
            sizes = jnp.where(alike, sizes[jnp.argmax(now)], sizes)
        weights, terms = divide(1, sizes), self.objective.terms(terms)
        # Where rounding could exceed the tolerance, aim inside an inequality.
        equality = jnp.arange(len(blur)) >= kinds.ineq
        inset = jnp.where(~equality & (2 * blur > tolerance), blur, 0)
        values = finite_or_zero(weights * (self.sides(fun) + inset))
        # An elastic step seeks the least violation, so it may overlook none.
        inexact = equality & (at_start | ~notes.elastic)
        overlooked = jnp.where(inexact, FORCING * values.max(initial=0), 0)
        # The penalty stays above the multipliers, within what the dtype can tell from the slopes.
        wanted, least = jnp.where(at_start, 0, 10 * jnp.sum(notes.multipliers * sizes)), eps**-0.25
        model = Model(
            terms - terms.max(),
            slopes,
            values,
            weights[:, None] * rows,
            weights * jnp.minimum(blur - inset, tolerance / 2) + overlooked,
            (box.lower - descent.x) * box.per_width,
            (box.upper - descent.x) * box.per_width,
            jnp.clip(wanted, least * _steepest(slopes), least**2 * _steepest(slopes)),
            jnp.max(weights * now, initial=eps if self.task.integers is None else INTEGER_LEEWAY),
        )
        return model, weights

    def _curvature(self, descent: Descent, model: Model) -> Curvature:
        """Return the curvature, which is reset after a fault or a far jump."""
        curvature, steepest, now = descent.curvature, _steepest(model.slopes), ~(descent.gain >= 0)
        if not curvature.is_dense:
            return curvature.reset(now, FIRST_RADIUS / steepest)
        if self.task.integers is None:
            return curvature.reset(now, FIRST_STEP / steepest)
        scale, axes = FIRST_INTEGER_STEP / steepest, curvature.axes
        axes = axes._replace(scale=scale, moves=0 * axes.moves)
        return curvature._replace(axes=axes).reset(now, scale)

    def _trial(
        self, x: Array, d: Array, radius: Array, model: Model, box: Box
    ) -> tuple[Array, Array]:
        """Return the trial and its share of d. Only an integer step may exceed the radius."""
        shortened = jnp.minimum(1, divide(radius, peak(d)))
        if self.task.integers is not None:
            leaping = jnp.any(self.task.integers & (jnp.abs(d) > box.per_width / 2))
            shortened = jnp.where(leaping, 1, shortened)
        d = shortened * d
        trial = self.task.rounded(box.clip(x + d * box.width))
        trial = jnp.where(d == model.upper, box.upper, trial)
        return jnp.where(d == model.lower, box.lower, trial), shortened


def _steepest(slopes: Array) -> Array:
    """Return the objective's steepest slope. Any size will do if it has none."""
    steepest = peak(slopes.ravel())
    return jnp.where(steepest > 0, steepest, 1)
