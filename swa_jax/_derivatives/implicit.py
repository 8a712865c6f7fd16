"""Derivatives of a result, from the optimality conditions at the point found.

Everything is one kind of problem: minimise max_j w_j (f_j - z_j) within the box and the
constraints. One objective is the case of one term. Near the solution the same terms stay equal,
the same constraints bind and the same variables stay on their bounds, so the others follow from a
linear solve. The search is never differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from swa_jax._derivatives import linear
from swa_jax._methods.local import linearised
from swa_jax._methods.points import Box
from swa_jax._numerics import factors, noise
from swa_jax._numerics.arrays import choose, contract, divide, length, peak
from swa_jax._numerics.modes import own_modes
from swa_jax._problem.objective import Objective

NOISY_REACH = 0.05  # Of the box. The minimum of a mean over other keys lies a little way off.


class Subproblem(NamedTuple):
    objective: Objective
    weights: Array  # (m,)
    ideal: Array  # (m,)

    def terms(self, x: Array) -> Array:
        """Followed by the constraints."""
        return self._weighted(self.objective.value(x).reshape(-1), self.ideal)

    def slopes(self, x: Array) -> Array:
        """Of the same."""
        slopes = self.objective.slopes(x).reshape(-1, len(x))
        return jax.vmap(self._weighted, (1, None), 1)(slopes, 0 * self.ideal)

    def _weighted(self, values: Array, ideal: Array) -> Array:
        fun, limits = jnp.split(values, [len(self.weights)])
        return jnp.append(self.weights * (fun - ideal), limits)


class Face(NamedTuple):
    """What stays the same under a small change of the problem."""

    active: Array  # The terms that are equal and largest, (m,).
    binding: Array  # What brings each binding constraint to the terms' scale, and 0 for the others.
    widths: Array  # Of the free variables, and 0 for the others. It makes steps free of units.
    on_lower: Array
    on_upper: Array


class Model(NamedTuple):
    """The optimality conditions, linearised in the free variables."""

    shares: Array  # The multipliers of the terms and of the constraints.
    residuals: Callable[[Subproblem, Array], tuple[Array, Array]]  # Both are 0 at a solution.
    hessian: linear.Operator  # Of the Lagrangian.
    project: (
        linear.Operator
    )  # Onto the steps that keep the active terms equal and the constraints binding.
    rebalance: linear.Operator  # The shortest step that changes those as given.
    regular: Array  # Whether such a step always exists.


def minimum(objective: Objective, x: Array, fun: Array) -> tuple[Array, Array]:
    """Give derivatives to the answer for one objective. The values pass through unchanged."""
    one = jnp.ones(1, x.dtype)
    return _solution(True, Subproblem(objective, one, 0 * one), x, fun)


def pareto_rows(
    objective: Objective, weights: Array, ends: Array, ideal: Array, x: Array, fun: Array
) -> tuple[Array, Array]:
    """The same for rows. The ideal point moves too: `ends[j]` is where objective j is least."""

    def lowest(weights: Array, end: Array, value: Array) -> Array:
        return _solution(True, Subproblem(objective, weights, 0 * weights), end, value)[1]

    ideal = jax.vmap(lowest)(jnp.eye(len(ideal), dtype=x.dtype), ends, ideal)
    return jax.vmap(lambda w, *row: _solution(False, Subproblem(objective, w, ideal), *row))(
        weights, x, fun
    )


@jax.custom_jvp
def undefined(objective: Objective, fields: Any) -> Any:
    """Pass on fields that have no derivative, so that asking for one gives NaN and not 0."""
    return fields


@undefined.defjvp
@own_modes()
def _undefined_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    inexact = [t for t in jax.tree.leaves(tangents[0]) if jnp.issubdtype(t.dtype, jnp.inexact)]

    def spoil(field: Array, tangent: Array) -> Array:
        if not jnp.issubdtype(field.dtype, jnp.floating):
            return tangent
        cause = sum(jnp.sum(t.real).astype(field.dtype) for t in inexact)
        return linear.vouch(jnp.zeros((), bool), jnp.broadcast_to(cause, field.shape))

    return undefined(*primals), jax.tree.map(spoil, primals[1], tangents[1])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(one_term: bool, problem: Subproblem, x: Array, fun: Array) -> tuple[Array, Array]:
    """With `one_term`, `fun` is that term's value. Otherwise it holds all the objectives."""
    return x, fun


@_solution.defjvp
@own_modes()
def _solution_jvp(one_term: bool, primals: Any, tangents: Any) -> tuple[Any, Any]:
    problem, change = primals[0], tangents[0]
    # Through its own rule, so that this rule can be differentiated in turn.
    found, fun = _solution(one_term, *primals)
    face, correction, sound = _examine(*stop_gradient((problem, found)), one_term)
    x = found + correction

    box = change.objective.box
    moved = jnp.where(face.on_lower, box.lower, jnp.where(face.on_upper, box.upper, 0))
    model = _linearise(problem, x, face, one_term)
    _, (slope, imbalance) = jax.jvp(model.residuals, (problem, x), (change, moved))
    step = -model.rebalance(imbalance)
    size = _size(model, x)
    slope = (slope + model.hessian(step)) / size
    step -= linear.solve(
        lambda v: model.hessian(v) / size, model.project, slope, problem.objective.eps
    )
    dx = moved + face.widths * step

    if one_term:  # The envelope theorem: the free variables do not matter to first order.
        _, changes = jax.jvp(lambda p, x: p.terms(x), (problem, x), (change, moved))
        dfun = jnp.sum(model.shares * jnp.where(model.shares != 0, changes, 0))
    else:
        _, dfun = jax.jvp(lambda p, x: p.objective.value(x)[: len(fun)], (problem, x), (change, dx))
    return (found, fun), (linear.vouch(sound, dx), linear.vouch(sound, dfun))


def _linearise(problem: Subproblem, x: Array, face: Face, one_term: bool) -> Model:
    free, active = face.widths > 0, face.active.astype(x.dtype)
    m, shares = len(active), jnp.append(active / active.sum(), 0 * face.binding)

    def centred(values: Array) -> Array:
        """The active terms' differences from their mean, and the binding constraints."""
        terms = jnp.where(face.active & (active.sum() > 1), values[:m], 0)
        limits = face.binding * jnp.where(face.binding > 0, values[m:], 0)
        return jnp.append(active * (terms - terms.sum() / active.sum()), limits)

    def scaled(slope: Array) -> Array:
        return jnp.where(free, slope * face.widths, 0)

    rows, inverse = jnp.zeros((0, len(x)), x.dtype), jnp.zeros((len(x), 0), x.dtype)
    regular, vertex = jnp.ones((), bool), jnp.zeros((), bool)
    if not one_term or len(face.binding):
        slopes = jax.vmap(scaled)(problem.slopes(x))
        rows = jax.vmap(centred, in_axes=1, out_axes=1)(slopes)
        inverse = factors.pseudo_inverse(rows, problem.objective.eps**0.5)
        mean = contract("j,jn->n", shares, choose(shares > 0, slopes, 0))
        shares -= centred(contract("nj,n->j", inverse, mean))
        ranks = contract("jn,nj->j", rows, inverse)
        regular, vertex = ranks[:m].sum() > active.sum() - 1.5, ranks.sum() > free.sum() - 0.5

    def residuals(problem: Subproblem, x: Array) -> tuple[Array, Array]:
        terms, pull_back = jax.vjp(problem.terms, x)
        return scaled(pull_back(shares)[0]), centred(terms)[: len(rows)]

    def rebalance(differences: Array) -> Array:
        return contract("nj,j->n", inverse, differences)

    def project(v: Array) -> Array:
        return jnp.where(free & ~vertex, v - rebalance(contract("jn,n->j", rows, v)), 0)

    def hessian(v: Array) -> Array:
        return jax.jvp(lambda x: residuals(problem, x)[0], (x,), (face.widths * v,))[1]

    return Model(shares, residuals, hessian, project, rebalance, regular)


def _probe(x: Array) -> Array:
    return noise.bell(noise.bits(jnp.arange(2, dtype=jnp.uint32), x.shape), x.dtype) + 4


def _size(model: Model, x: Array) -> Array:
    """A typical size of the Hessian, by which it is divided to stay in the range of its dtype."""
    size = stop_gradient(jnp.max(jnp.abs(model.hessian(_probe(x))))) / 4
    return jnp.where(size > 0, size, 1)


def _active(problem: Subproblem, x: Array, box: Box, one_term: bool) -> tuple[Array, ...]:
    """A face's terms and constraints, the size of the slopes that cancel, and if x is on it."""
    objective, active, m = problem.objective, problem.weights > 0, len(problem.weights)
    kinds, near = objective.signature.kinds, linearised.nearness(objective.eps)
    unconstrained = jnp.zeros(0, x.dtype), jnp.zeros((), x.dtype), jnp.ones((), bool)
    if one_term and not kinds.total:
        return active, *unconstrained
    (terms, limits), grad = jnp.split(problem.terms(x), [m]), problem.slopes(x)
    terms, steepest = jnp.where(active, terms, -jnp.inf), peak(box.slope(grad[:m]).ravel())
    active &= terms >= terms.max() - near * steepest
    if not kinds.total:
        return active, *unconstrained
    level, sizes = jnp.where(active, 0 * steepest, -jnp.inf), length(box.slope(grad[m:]))
    multipliers = linearised.multipliers(x, level, limits, grad, kinds, box, objective.eps)
    binds = (multipliers > 0) | (jnp.arange(kinds.total) >= kinds.ineq)
    binding = jnp.where(binds, divide(jnp.where(steepest > 0, steepest, 1), sizes), 0)
    feasible = jnp.all((kinds.violations(limits) <= near * sizes) | (sizes == 0))
    return active, binding, steepest + jnp.sum(jnp.abs(multipliers) * sizes), feasible


def _examine(problem: Subproblem, x: Array, one_term: bool) -> tuple[Face, Array, Array]:
    """The face that x lies on, a Newton step to the exact solution, and whether x is near one."""
    objective, m = problem.objective, len(problem.weights)
    real = jnp.ones(len(x), bool) if objective.whole is None else jnp.asarray(~objective.whole)
    box = Box(*choose(real, objective.box.around(x), Box(x, x)))
    active, binding, force, feasible = _active(problem, x, box, one_term)
    near = linearised.nearness(objective.eps)
    on_lower, on_upper = (x <= box.lower) & real, (x >= box.upper) & real
    face = Face(active, binding, jnp.where(on_lower | on_upper, 0, box.width), on_lower, on_upper)
    model = _linearise(problem, x, face, one_term)

    def gradient(x: Array) -> Array:
        return jax.vjp(problem.terms, x)[1](model.shares)[0]

    # A variable with no slope and no curvature is ignored, unless it has a slope close by:
    # then the minimum is too flat to have a derivative.
    slope, size = gradient(x), _size(model, x)
    idle = (face.widths > 0) & (slope == 0) & (model.hessian(_probe(x)) == 0)
    idle &= jnp.abs(model.project(_probe(x)) - _probe(x)) <= near**2
    nudged = box.clip(x + jnp.where(idle, near * box.width, 0))
    flat = jnp.any(idle & (gradient(nudged) != 0))
    # A fixed variable follows the bound that it presses against.
    on_lower &= ~(on_upper & (slope < 0))
    face = face._replace(widths=jnp.where(idle, 0, face.widths), on_lower=on_lower)
    model = _linearise(problem, x, face, one_term)

    free_slope, imbalance = model.residuals(problem, x)
    step = -model.rebalance(imbalance)
    newton, left = linear.conjugate_gradients(
        lambda v: model.project(model.hessian(model.project(v))) / size,
        model.project(free_slope + model.hessian(step)) / size,
    )
    step -= model.project(newton)
    inward = jnp.where(
        (on_lower | on_upper) & ~box.blocks(x, -slope), jnp.abs(slope) * box.width, 0
    )
    curved = jnp.any(model.hessian(_probe(x)) != 0)
    slack = near**2 * (curved + force / size)  # Forces that cancel leave their rounding.
    reach = NOISY_REACH if objective.signature.noisy else near
    sound = (jnp.max(jnp.abs(step)) <= reach) & (left <= slack) & (jnp.max(inward) <= slack * size)
    sound &= model.regular & ~flat & feasible & (model.shares[:m].min() >= -near)
    sound &= jnp.isfinite(problem.terms(x)[:m]).all()
    return face, jnp.where(sound, box.clip(x + face.widths * step) - x, 0), sound
