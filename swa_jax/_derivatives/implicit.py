"""Derivatives of a result, by the implicit function theorem. The search is never differentiated.

A change of the problem upsets the optimality conditions at the point found, and the derivative is
the step that restores them. The rule is `exact`, or `damped` if the user asks for that.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.lax import stop_gradient

from swa_jax._core.points import Box
from swa_jax._derivatives import damped, exact, linear
from swa_jax._derivatives.conditions import Face, Subproblem, linearise
from swa_jax._derivatives.damped import Damping
from swa_jax._problem.objective import Objective
from swa_jax._xla.control import keeping_rules
from swa_jax._xla.modes import own_modes


def minimum(
    objective: Objective, x: Array, fun: Array, damping: Damping | None = None
) -> tuple[Array, Array]:
    """Give derivatives to the answer for one objective. The values pass through unchanged."""
    one = jnp.ones(1, x.dtype)
    return _solution(True, Subproblem(objective, one, 0 * one), x, fun, damping)


def pareto_rows(
    objective: Objective,
    weights: Array,
    ends: Array,
    ideal: Array,
    x: Array,
    fun: Array,
    damping: Damping | None = None,
) -> tuple[Array, Array]:
    """Return the points of a front and their values, with implicit derivatives.

    The ideal point moves too: `ends[j]` is where objective j is least.
    """

    def lowest(weights: Array, end: Array, value: Array) -> Array:
        return _solution(True, Subproblem(objective, weights, 0 * weights), end, value, damping)[1]

    def row(weights: Array, x: Array, fun: Array) -> tuple[Array, Array]:
        return _solution(False, Subproblem(objective, weights, ideal), x, fun, damping)

    ideal = jax.vmap(lowest)(jnp.eye(len(ideal), dtype=x.dtype), ends, ideal)
    return jax.vmap(row)(weights, x, fun)


def undefined(objective: Objective, fields: Any) -> Any:
    """Pass on fields that have no derivative, so that asking for one gives NaN and not 0."""
    return keeping_rules(_undefined)(objective, fields)


@jax.custom_jvp
def _undefined(objective: Objective, fields: Any) -> Any:
    return fields


@_undefined.defjvp
@own_modes()
def _undefined_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    causes = [t for t in jax.tree.leaves(tangents[0]) if _moves(t)]

    def spoil(field: Array, tangent: Array) -> Array:
        if not jnp.issubdtype(field.dtype, jnp.floating):
            return tangent
        return linear.vouch(jnp.zeros((), bool), causes, jnp.zeros_like(field))

    return undefined(*primals), jax.tree.map(spoil, primals[1], tangents[1])


def _solution(
    one_term: bool, problem: Subproblem, x: Array, fun: Array, damping: Damping | None
) -> tuple[Array, Array]:
    """Return the solution as it is, but with its implicit derivative.

    With `one_term`, `fun` is that term's value. Otherwise it holds all the objectives.
    """
    return keeping_rules(functools.partial(_passed_on, one_term))(problem, x, fun, damping)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _passed_on(
    one_term: bool, problem: Subproblem, x: Array, fun: Array, damping: Damping | None
) -> tuple[Array, Array]:
    return x, fun


@functools.partial(_passed_on.defjvp, symbolic_zeros=True)
@own_modes()
def _solution_jvp(one_term: bool, primals: Any, tangents: Any) -> tuple[Any, Any]:
    problem, damping = primals[0], primals[3]
    change = jax.tree.map(lambda t: t if _moves(t) else None, tangents[0])
    # Through its own rule, so that this rule can be differentiated in turn.
    found, fun = _solution(one_term, *primals)
    fixed = *stop_gradient((problem, found)), one_term
    if damping is None:
        face, correction, sound = exact.examine(*fixed)
        x, checked = (
            found + correction,
            functools.partial(linear.vouch, sound, jax.tree.leaves(change)),
        )
    else:
        face, x = damped.face_of(*fixed, damping), found
        checked = functools.partial(linear.finite, jnp.isfinite(fun).all())
        change = checked(change)  # In reverse mode this comes last, before a batch is summed.

    model, moved = linearise(problem, x, face, one_term), _with_bounds(face, change.objective.box)
    slope, terms = _changes(
        lambda problem, x: problem.lagrangian_slope(x, model.shares), (problem, x), (change, moved)
    )
    if damping is None:
        step = exact.solve(problem, model, slope, terms)
    else:
        step = damped.solve(problem, x, model, damping, slope, terms)
    dx = face.widths * step if moved is None else moved + face.widths * step

    if one_term:  # The envelope theorem: the free variables do not matter to first order.
        dfun = jnp.sum(model.shares * jnp.where(model.shares != 0, terms, 0))
    else:
        dfun = _changes(lambda p, x: p.objective.value(x)[: len(fun)], (problem, x), (change, dx))
    return (found, fun), (checked(dx), checked(dfun))


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.inexact)


def _with_bounds(face: Face, change: Box) -> Array | None:
    """Return how the variables move that lie on bounds, or None if no bound moves."""
    if change.lower is None and change.upper is None:
        return None
    lower, upper = (0 if side is None else side for side in change)
    return jnp.where(face.on_lower, lower, jnp.where(face.on_upper, upper, 0))


def _changes(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """Return the tangents of `jax.jvp`. A leaf whose tangent is None is not differentiated.

    A tangent of 0 would cost time, and would give NaN where its leaf's derivative is infinite.
    """
    leaves, structure = jax.tree.flatten(primals)
    moving = {i: t for i, t in enumerate(structure.flatten_up_to(tangents)) if t is not None}

    def of_moving(values: dict[int, Array]) -> Any:
        return function(*structure.unflatten(values.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]
