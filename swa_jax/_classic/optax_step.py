"""The downstream operator as one update of an optax transformation.

optax sees the user's pytree, not the flat vector, so that masks and labels work.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from swa_jax._core.points import Point
from swa_jax._core.task import Task
from swa_jax._fronts.tchebycheff import Subproblems
from swa_jax._linalg.arrays import choose, count


class Updates(NamedTuple):
    """The state of the downstream operator."""

    states: Any  # That of the transformation, for each member.
    paid: Array  # The members whose iteration the budget covers.


def init(transformation: optax.GradientTransformation, task: Task, x: Array) -> Any:
    state = transformation.init(task.layout.unravel(x))
    # Weak types would change at the first update, and a state must keep its types.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)


def state_size(transformation: optax.GradientTransformation, task: Task) -> int:
    state = jax.eval_shape(lambda x: init(transformation, task, x), task.box.lower)
    return sum(leaf.size for leaf in jax.tree.leaves(state))


def apply(
    transformation: optax.GradientTransformation, state: Any, params: Any, **extras: Any
) -> tuple[Any, Any]:
    """Return the updates and the next state, given `value`, `grad` and `value_fn`."""
    try:
        update = optax.with_extra_args_support(_plain(transformation)).update
        return update(extras["grad"], state, params, **extras)
    except (TypeError, ValueError) as error:
        if not (missing := re.search(r"obj_fn|missing .* argument.*", str(error))):
            raise
        raise TypeError(
            f"downstream needs an argument that Classic does not give ({missing[0]}), as "
            "optax.contrib.sophia does for its Hessian. Use a transformation that takes only "
            "params, value, grad and value_fn, such as optax.adam or optax.lbfgs."
        ) from error


def _plain(transformation: Any) -> optax.GradientTransformation:
    if isinstance(transformation, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(transformation.init, transformation.update)  # pyright: ignore[reportArgumentType]
    return transformation


def calls_objective(transformation: optax.GradientTransformation, task: Task) -> bool:
    calls = []

    def value(x: Array) -> Array:
        calls.append(None)
        return x.sum()

    def try_out(x: Array) -> Any:
        member, state = Point(x, x[0], x), init(transformation, task, x)
        return update(transformation, task, Subproblems(None, None), member, state, value)

    jax.eval_shape(try_out, task.box.lower)
    return bool(calls)


def update_all(
    transformation: optax.GradientTransformation,
    task: Task,
    goals: Subproblems,
    members: Point,
    states: Any,
    value: Callable[[Array], Array] | None,
    budget: Array,
) -> tuple[Array, Updates, Array]:
    """Return x^D for all members, the next state, and the evaluations of their line searches.

    Those cannot be cut short. A sequential program would run out of its `budget` at some member, so
    the work of that member and of the later ones is thrown away.
    """

    def one(goal: Subproblems, member: Point, state: Any) -> tuple[Array, Any, Array]:
        return update(transformation, task, goal, member, state, value)

    x, states, trials = jax.vmap(one, in_axes=(Subproblems(0, None), 0, 0))(goals, members, states)
    cost = jnp.cumsum(trials + 2)  # Each member also evaluates x^D and where it then lands.
    x = choose(cost <= budget, x, members.x)
    paid = (cost <= budget).at[0].set(True)  # An iteration without any point would end the run.
    return x, Updates(states, paid), jnp.minimum(cost[-1], budget) - 2 * count(paid)


def update(
    transformation: optax.GradientTransformation,
    task: Task,
    goal: Subproblems,
    member: Point,
    state: Any,
    value: Callable[[Array], Array] | None,
) -> tuple[Array, Any, Array]:
    """Return one x^D = clip(x + update), the next optax state, and its calls of `value`."""
    layout, calls = task.layout, []
    params = layout.unravel(member.x)
    dtype = jax.tree.leaves(params)[0].dtype

    def value_fn(params: Any) -> Array:
        assert value is not None
        calls.append(None)
        return goal.value(value(task.box.clip(layout.ravel(params, member.x.dtype)))).astype(dtype)

    slope = goal.subgradient(member)
    # Adam and its kin take a root of the squared slope, whose derivative at 0 is not finite.
    grad = layout.unravel(jnp.where(slope == 0, 0, slope))
    extras = {"value": goal.value(member.fun).astype(dtype), "grad": grad, "value_fn": value_fn}
    updates, new_state = apply(transformation, state, params, **extras)
    # optax's line searches report their trials. Any other use of value_fn is one evaluation.
    reports = optax.tree_utils.tree_get_all_with_path(new_state, "num_linesearch_steps")
    trials = sum(count for _, count in reports) if reports else len(calls)

    step = layout.ravel(updates, member.x.dtype)
    sound = jnp.isfinite(step).all()
    # One NaN would stay in the state for good, so the transformation starts afresh.
    new_state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new_state, state)
    new_state = choose(sound, new_state, init(transformation, task, member.x))
    x = task.box.clip(member.x + jnp.where(sound, step, 0))
    return x, new_state, jnp.asarray(trials, jnp.int32)
