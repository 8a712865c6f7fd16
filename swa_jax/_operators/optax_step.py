"""The downstream operator as one update of an optax transformation, for one member."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import optax
from jax import Array

from swa_jax._operators.line_search import Flow
from swa_jax._operators.point import Landscape, Point, choose
from swa_jax._operators.tchebycheff import Subproblems


class Structured(Landscape, Protocol):
    """optax sees the user's pytree, not the flat vector, so that masks and labels work."""

    def ravel(self, tree: Any) -> Array: ...
    def unravel(self, x: Array) -> Any: ...


def init(transformation: optax.GradientTransformation, landscape: Structured, x: Array) -> Any:
    state = transformation.init(landscape.unravel(x))
    # Weak types would change at the first update, and a state must keep its types.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)


def flow(
    transformation: optax.GradientTransformation,
    landscape: Structured,
    goal: Subproblems,
    member: Point,
    state: Any,
) -> tuple[Flow, Any]:
    """x^D = clip(x + update), and the transformation's next state."""
    params = landscape.unravel(member.x)
    dtype = jax.tree.leaves(params)[0].dtype
    calls = []

    def value_fn(params: Any) -> Array:
        calls.append(None)
        x = landscape.box.clip(landscape.ravel(params))
        return goal.value(landscape.value(x)).astype(dtype)

    slope = goal.subgradient(member)
    # Adam and its kin take a root of the squared slope, whose derivative at 0 is not finite.
    grad = landscape.unravel(jnp.where(slope == 0, 0, slope))
    value = goal.value(member.fun).astype(dtype)
    updates, new_state = optax.with_extra_args_support(transformation).update(
        grad, state, params, value=value, grad=grad, value_fn=value_fn
    )
    # optax's line searches report their trials. Any other use of value_fn is one evaluation.
    reports = optax.tree_utils.tree_get_all_with_path(new_state, "num_linesearch_steps")
    trials = sum(count for _, count in reports) if reports else len(calls)

    update = landscape.ravel(updates)
    sound = jnp.isfinite(update).all()
    x = landscape.box.clip(member.x + jnp.where(sound, update, 0))
    # One NaN would stay in the state for good, so the transformation starts afresh.
    new_state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new_state, state)
    new_state = choose(sound, new_state, init(transformation, landscape, member.x))
    point = Point(x, landscape.value(x), jnp.full_like(member.grad, jnp.nan))
    return Flow(point, jnp.asarray(trials + 1, jnp.int32)), new_state
