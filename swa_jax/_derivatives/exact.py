"""The exact rule: find the true solution next to the point, or find that there is none.

The point has only some digits, so a constraint that is near it may be slack at the solution, and
the other way round. A primal-dual active-set method settles that with the true Hessian: it takes a
Newton step on a face, releases what then pulls the wrong way, and adds what the step has crossed.

A descent goes by values, which cannot place a shallow minimum. So where the value does not fall,
Newton's method is repeated until its step is short.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core import constraints
from swa_jax._derivatives import faces, linear
from swa_jax._derivatives.conditions import Face, Model, Subproblem, linearise
from swa_jax._derivatives.faces import Survey
from swa_jax._descent.linearised import nearness
from swa_jax._linalg.arrays import contract, divide, finite_or_zero, peak

# The share of the box within which the solution must lie, if the point's value is as good as its
# own. With noise that is all that is asked, since a mean over other keys has another minimum.
FARTHEST = 0.05
# One pass is the rule, and more than five are rare. After the first half nothing is released, so
# that the guesses cannot cycle.
PASSES, RELEASING_PASSES = 16, 8


class Attempt(NamedTuple):
    """The solution on one face."""

    face: Face
    x: Array
    sound: Array  # It is near the point that was found, and is a minimum.
    shares: Array
    idle: Array  # The free variables that have no slope and no curvature.
    following: Face  # The same again, if this is the right one.
    onward: Array  # The step was long, so the next begins at its end,
    start: Array  # which is here.
    first_terms: Array  # Those of the first attempt.


def examine(problem: Subproblem, x: Array, one_term: bool) -> tuple[Face, Array, Array]:
    """Return the solution's face, the step from x to it, and whether there is one close by."""
    seen, face = faces.survey(problem, x, one_term, jnp.inf)

    def again(loop: tuple[Array, Attempt]) -> tuple[Array, Attempt]:
        passes, last = loop
        return passes + 1, _attempt(problem, x, seen, last, one_term, passes)

    def changed(loop: tuple[Array, Attempt]) -> Array:
        passes, last = loop
        differs = jax.tree.map(lambda a, b: jnp.any((a > 0) != (b > 0)), last.face, last.following)
        return (passes == 0) | ((passes < PASSES) & (jnp.stack(differs).any() | last.onward))

    zeros, no = jnp.zeros(len(face.active) + len(face.binding), x.dtype), jnp.zeros((), bool)
    blank = Attempt(face, x, no, zeros, jnp.zeros_like(x, bool), face, no, x, zeros)
    last = jax.lax.while_loop(changed, again, (jnp.int32(0), blank))[1]

    # An idle variable is ignored, unless it has a slope close by: then the minimum is too flat to
    # have a derivative.
    nudge = jnp.where(last.idle, nearness(problem.objective.eps) * seen.box.width, 0)
    slope, _ = problem.lagrangian_slope(seen.box.clip(x + nudge), last.shares)
    sound = last.sound & seen.feasible & ~jnp.any(last.idle & (slope != 0))
    face = last.face._replace(widths=jnp.where(last.idle, 0, last.face.widths))
    return face, jnp.where(sound, seen.box.clip(last.x) - x, 0), sound


def solve(problem: Subproblem, model: Model, slope: Array, terms: Array) -> Array:
    """Return the step that answers these changes of the conditions, or NaN if none does."""
    return model.newton_step(
        slope, terms, lambda operator, b: linear.solve(operator, b, problem.objective.eps)
    )


def _attempt(
    problem: Subproblem, found: Array, seen: Survey, last: Attempt, one_term: bool, passes: Array
) -> Attempt:
    box, eps, face = seen.box, problem.objective.eps, last.following
    near, m = nearness(eps), len(face.active)
    x = jnp.where(face.on_lower, box.lower, jnp.where(face.on_upper, box.upper, last.start))
    model = linearise(problem, x, face, one_term)
    step = model.newton_step(
        model.slope, model.terms, lambda operator, b: linear.conjugate_gradients(operator, b)[0]
    )
    moved = x + face.widths * step

    # The multipliers and the Lagrangian's slope at the end of that step.
    turn = model.curvature(face.widths * step)
    reaction = model.reaction(face.scaled(turn))
    shares, slope = model.shares + reaction, model.slope + finite_or_zero(turn)
    slope += contract("j,jn->n", reaction, seen.slopes) * box.per_width

    probe, reach = model.probe(), FARTHEST if problem.objective.signature.noisy else near
    bend = model.hessian(probe)
    idle = (face.widths > 0) & (model.slope == 0) & (bend == 0)
    idle &= jnp.abs(model.project(probe) - probe) <= near**2
    pulls = jnp.where((face.widths > 0) | box.blocks(x, -slope) | (box.width == 0), 0, slope)
    left = jnp.maximum(
        peak(model.project(face.scaled(model.slope + turn))), peak(pulls * box.width)
    )
    first_terms = jnp.where(passes == 0, model.terms, last.first_terms)
    nearby = (box.separation(moved, found) <= FARTHEST) & ~_has_fallen(model, first_terms, eps)
    short = box.separation(moved, last.start) <= reach
    sound = short & (nearby | (box.separation(moved, found) <= reach))
    # Forces that cancel leave their rounding.
    sound &= left <= near**2 * (peak(bend) + seen.force)
    sound &= model.ranks()[:m].sum() > face.active.sum() - 1.5  # The terms can be kept equal.
    sound &= (model.shares[:m].min() >= -near) & jnp.isfinite(model.terms[:m]).all()

    releasing = passes < RELEASING_PASSES
    on_lower, on_upper = seen.released(face, jnp.where(releasing | (box.width == 0), slope, 0), eps)
    on_lower |= (moved < box.lower) & (last.start - box.lower <= reach * box.width)
    on_upper |= (moved > box.upper) & (box.upper - last.start <= reach * box.width)
    binds = _binding(problem, seen, model, x, step, jnp.where(releasing, shares[m:], 0))
    following = seen.face(face.active, binds, on_lower, on_upper)
    onward = nearby & ~short
    start = jnp.where(onward, box.clip(moved), last.start)
    return Attempt(face, moved, sound, model.shares, idle, following, onward, start, first_terms)


def _has_fallen(model: Model, first_terms: Array, eps: float) -> Array:
    """Return whether the Lagrangian is lower than at first, by more than a descent may overlook."""
    first, now = (jnp.where(model.shares != 0, each, 0) for each in (first_terms, model.terms))
    size = jnp.sum(jnp.abs(model.shares * first))
    return jnp.sum(model.shares * (first - now)) > eps ** (2 / 3) * size


def _binding(
    problem: Subproblem, seen: Survey, model: Model, x: Array, step: Array, multipliers: Array
) -> Array:
    """Return the constraints of the next face: none that pulls, and the one most violated."""
    face, eps, kinds = model.face, problem.objective.eps, problem.objective.signature.kinds
    binds, m, index = face.binding > 0, len(face.active), jnp.arange(kinds.total)
    if not kinds.ineq:
        return binds
    rows, values = seen.slopes[m:], model.terms[m:]
    sizes = peak(rows)
    pulls = (index < kinds.ineq) & (multipliers * sizes < -seen.noise(eps))
    blur = constraints.blur(x, rows * seen.box.per_width[None], seen.box, eps)
    beyond = divide(values + contract("kn,n->k", rows, step) - blur, sizes)
    beyond = jnp.where(~binds & (beyond > 0), beyond, 0)
    return (binds & ~pulls) | ((index == jnp.argmax(beyond)) & (beyond > 0))
