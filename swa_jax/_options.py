"""Checks on a run's options. Known values raise an error; traced ones end in a status."""

import dataclasses
import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax import _memory as memory
from swa_jax._checks import check_flag, first_index, is_key, is_traced, whole_number
from swa_jax._methods.adaptive import Adaptive
from swa_jax._methods.base import Method, Task
from swa_jax._objective import Objective, flatten
from swa_jax._operators.weights import even_weights
from swa_jax._problem import Problem, as_numbers, is_number_list
from swa_jax._result import Status

DEFAULT_WEIGHTS = 100
MAX_BUDGET = 2**31 - 1  # Evaluations are counted in int32.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """A run's options as arrays."""

    max_evals: Array
    target: Array  # -inf when there is none.
    x0: Array  # (count, n); the count may be 0.
    history: bool = dataclasses.field(metadata={"static": True})


def typed_keys(key: Any) -> Array:
    """One key or an array of them, from either style."""
    if isinstance(key, jax.Array | np.ndarray) and key.dtype == np.uint32 and key.ndim:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if not is_key(key):
        raise TypeError(
            f"The first argument must be a JAX random key, not {type(key).__name__}. "
            "Make one from a seed with jax.random.key(seed), and several with jax.random.split."
        )
    return cast(Array, key)


def check_key(key: Any) -> Array:
    key = typed_keys(key)
    if key.shape:
        raise ValueError(
            f"Expected one key, not shape {key.shape}. Use jax.vmap or swa_jax.sweep for a batch."
        )
    return key


def check_method(method: Any) -> Method:
    if method is None:
        return Adaptive()
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be an instance such as swa_jax.Classic(), not {method!r}. "
            "Options like max_evals are passed by keyword."
        )
    return method


def check_run(
    problem: Problem,
    method: Method,
    max_evals: Any,
    target: Any,
    x0: Any,
    weights: Any,
    history: Any,
) -> tuple[Task, Options]:
    task = _check_task(flatten(problem), method, weights)
    starts = _check_x0(problem, task.objective, x0)
    least = max(method.num_starts(task), len(starts))
    budget = _check_budget(task, method, max_evals, least)
    target = _check_target(task.objective, target)
    return task, Options(budget, target, starts, check_flag("history", history))


def _check_size(objective: Objective, method: Method, rows: int) -> None:
    memory.require(
        method.footprint(objective, rows),
        f"{method.describe()} on {objective.size:,} variables"
        + (f" with {rows:,} weight vectors" if rows else ""),
        "Use fewer streams, members, weight vectors or variables. To fill a large device, sweep "
        "over keys instead.",
    )


def _check_task(objective: Objective, method: Method, weights: Any) -> Task:
    """Join the objective to its weight vectors."""
    m, dtype = objective.num_objectives, objective.program.dtype
    if m == 1:
        if weights is not None:
            raise ValueError(
                "weights needs several objectives, but fun returns one value. Remove weights, "
                "or return an array of shape (m,)."
            )
        _check_size(objective, method, 0)
        return Task(objective, None, False)
    weights = as_numbers("weights", DEFAULT_WEIGHTS if weights is None else weights)
    if weights.ndim == 0:
        count = whole_number("weights", weights, least=1)
        _check_size(objective, method, count)
        return Task(objective, jnp.asarray(even_weights(count, m), dtype), True)
    if weights.ndim != 2 or weights.shape[1] != m or not len(weights):
        raise ValueError(
            f"weights has shape {weights.shape}, but fun returns {m} objectives. "
            f"Give a count, or an array of shape (W, {m})."
        )
    _check_size(objective, method, len(weights))
    if not is_traced(weights):
        if (wrong := ~(np.isfinite(weights) & (weights >= 0))).any():
            index, at = first_index(wrong)
            raise ValueError(
                f"weights{at} = {weights[index]} is negative or not finite. Use weights >= 0; "
                "to maximise an objective, negate it in fun."
            )
        if (wrong := ~weights.any(axis=1)).any():
            raise ValueError(
                f"weights{first_index(wrong)[1]} is all zero. Give each row a positive entry."
            )
    return Task(objective, jnp.asarray(weights, dtype), False)


def traced_fault(task: Task, options: Options, num_starts: int) -> Array:
    """The same checks at run time: the status of invalid input, or RUNNING."""
    box = task.objective.box
    sound = (options.max_evals >= num_starts) & ~jnp.isnan(options.target)
    sound &= jnp.all(box.clip(options.x0) == options.x0)
    if task.weights is not None:
        sound &= jnp.all(jnp.isfinite(task.weights) & (task.weights >= 0))
        sound &= jnp.all(task.weights.max(axis=1) > 0)
    fault = jnp.where(sound, Status.RUNNING.value, Status.INVALID_OPTION.value)
    bounded = jnp.all(jnp.isfinite(box.width) & (box.width >= 0))
    return jnp.where(bounded, fault, Status.INVALID_BOUNDS.value).astype(jnp.int32)


def _check_budget(task: Task, method: Method, max_evals: Any, least: int) -> Any:
    if max_evals is None:
        rows = 0 if task.weights is None else len(task.weights)
        max_evals = max(5_000 * math.ceil(math.sqrt(task.objective.size)), 20 * max(rows, least))
    if is_traced(max_evals):
        if jnp.ndim(max_evals):
            raise ValueError("max_evals must be one number. Use jax.vmap for several budgets.")
        return jnp.asarray(max_evals).astype(jnp.int32)
    budget = whole_number("max_evals", max_evals, least=1)
    if budget < least:
        raise ValueError(
            f"max_evals = {budget} is too small to start: {type(method).__name__} first "
            f"evaluates {least} points. Raise max_evals to at least {least}."
        )
    if budget > MAX_BUDGET:
        raise ValueError(
            f"max_evals = {budget} is above the limit of {MAX_BUDGET}. Share it among several keys."
        )
    return np.int32(budget)


def _check_target(objective: Objective, target: Any) -> Array:
    if target is not None and objective.num_objectives > 1:
        raise ValueError(
            f"target applies to one objective, but fun returns {objective.num_objectives}. "
            "Remove target and limit the run with max_evals."
        )
    target = as_numbers("target", -np.inf if target is None else target)
    if target.ndim or (not is_traced(target) and np.isnan(target)):
        raise ValueError(f"target must be one number, not {target}. Leave it out to have none.")
    return target.astype(objective.program.dtype)


def _check_x0(problem: Problem, objective: Objective, x0: Any) -> Any:
    layout, dtype = objective.program.layout, objective.program.dtype
    if x0 is None:
        return np.zeros((0, objective.size), dtype)
    try:
        given = layout.structure.flatten_up_to(x0)
    except (TypeError, ValueError):
        found = jax.tree.structure(x0, is_leaf=is_number_list)
        raise ValueError(
            f"x0 has the structure {found}. Give it that of the bounds, {layout.structure}."
        ) from None

    columns, stacks = [], set()
    bounds = jax.tree.leaves_with_path(problem.lower), jax.tree.leaves(problem.upper)
    for leaf, (path, low), high in zip(given, *bounds, strict=True):
        name = "x0" + jax.tree_util.keystr(path)
        leaf = as_numbers(name, leaf).astype(low.dtype)
        stacks.add(leaf.shape[: leaf.ndim - low.ndim])
        if low.shape not in (leaf.shape, leaf.shape[1:]) or len(stacks) > 1:
            raise ValueError(
                f"{name} has shape {leaf.shape}, but its bounds have shape {low.shape}. Give one "
                "point of that shape, or a stack of points along one leading axis."
            )
        if not is_traced((leaf, low, high)):
            _check_inside(name, *np.broadcast_arrays(leaf, np.asarray(low), np.asarray(high)))
        count = leaf.shape[0] if leaf.ndim > low.ndim else 1
        columns.append(jnp.asarray(leaf, dtype).reshape(count, low.size))
    return jnp.concatenate(columns, axis=1)


def _check_inside(name: str, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    if (outside := ~((low <= x) & (x <= high))).any():
        index, at = first_index(outside)
        raise ValueError(
            f"{name}{at} = {x[index]} is outside its bounds [{low[index]}, {high[index]}]. "
            "Move x0 into the box, or widen the box."
        )
