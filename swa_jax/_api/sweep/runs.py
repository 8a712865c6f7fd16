"""The runs of a sweep: what they share, and what each has of its own."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from swa_jax._api.sweep.rows import own_starts, with_own_bounds
from swa_jax._api.sweep.stacks import first_row
from swa_jax._checks import is_key
from swa_jax._driver.solve import under_trace
from swa_jax._problem.bounds import as_numbers
from swa_jax._problem.objective import flatten
from swa_jax._problem.problem import Problem, check_problem
from swa_jax._run.options import (
    Inputs,
    Options,
    check_method,
    check_options,
    choose_method,
    refuse_external,
    typed_keys,
)


@dataclasses.dataclass(frozen=True)
class Runs:
    count: int
    problem: Problem  # Of run 0,
    first: Inputs  # and so are these.
    stacked: Inputs  # The same, with a leading axis on each leaf that differs among the runs.


def refuse_tracing(given: Any) -> None:
    if under_trace(given):
        raise TypeError(
            "sweep drives its batches from Python, so it cannot be traced. Inside jit, vmap or "
            "grad, use jax.vmap of swa_jax.run."
        )


def check_runs(
    keys: Any,
    problem: Any,
    method: Any = None,
    *,
    args: Any = None,
    starts: Any = None,
    lower: Any = None,
    upper: Any = None,
    max_evals: Any = None,
    target: Any = None,
    patience: Any = None,
    x0: Any = None,
    weights: Any = None,
    history: Any = False,
    tolerance: Any = None,
    minima: Any = None,
    confirmations: Any = None,
    damping: Any = None,
) -> Runs:
    keys, method = typed_keys(keys), check_method(method)
    if keys.ndim != 1 or not len(keys):
        raise ValueError(
            f"sweep needs a row of at least one key, not shape {keys.shape}. "
            "Make it with jax.random.split(key, count)."
        )
    words, count = jax.device_get(jax.random.key_data(keys)), len(keys)
    problem, method, args = _on_host((problem, method, args))
    x0, weights, starts, lower, upper = _on_host((x0, weights, starts, lower, upper))

    one = copy.copy(check_problem(problem))
    one.args, stacks = first_row(args, problem, count)
    limits = {
        "max_evals": max_evals,
        "target": target,
        "patience": patience,
        "tolerance": tolerance,
        "confirmations": confirmations,
        "damping": damping,
    }
    limits = {name: _column(name, value, count) for name, value in limits.items()}
    objective = refuse_external("sweep", flatten(one))
    captured, leaves = objective.params
    refuse_tracing(captured)
    longest = None if max_evals is None else np.max(limits["max_evals"])
    method = choose_method(method, objective, longest, minima, confirmations)
    method = jax.tree.map(lambda leaf: _column("A setting of the method", leaf, count), method)
    setting = jax.tree.map(_head, method)

    every = with_own_bounds(one, objective, lower, upper, count)
    points = own_starts(every, x0, starts, count)
    objective = dataclasses.replace(objective, wide=every.wide)

    def checked(pick: Callable[[Any], Any]) -> Options:
        picked = {name: pick(each) if np.ndim(each) else each for name, each in limits.items()}
        shared = {"weights": weights, "history": history, "minima": minima}
        first = points if points.ndim == 2 else points[0]
        return check_options(objective, setting, flat_x0=first, **shared, **picked)

    # If the least and the greatest of a column are sound, so are the others.
    *_, options = map(checked, (np.min, np.max, _head))
    if every.box.lower.ndim > 1:  # A method that takes no infinite bound ends just those runs.
        objective = dataclasses.replace(objective, infinite=jax.tree.map(_head, every.infinite))
    columns = {
        name: each.astype(getattr(options, name).dtype)
        for name, each in limits.items()
        if np.ndim(each) and getattr(options, name) is not None
    }
    every = dataclasses.replace(every, params=(captured, [stacks.get(id(a), a) for a in leaves]))
    stacked = Inputs(words, every, method, dataclasses.replace(options, x0=points, **columns))
    return Runs(count, one, Inputs(words[0], objective, setting, options), stacked)


def with_key_data(keys: Array, move: Callable[[Array], Array]) -> Array:
    """Return the keys after `move` has been applied to their data.

    Keys cannot pass through NumPy, but their data can.
    """
    return jax.random.wrap_key_data(move(jax.random.key_data(keys)), impl=jax.random.key_impl(keys))


def _on_host(tree: Any) -> Any:
    """Return the tree on the host, without any placement or sharding of the user's, which would
    clash with the sweep's own.
    """

    def fetch(leaf: Any) -> Any:
        if is_key(leaf):
            return with_key_data(leaf, lambda data: jax.device_put(jax.device_get(data)))
        if not isinstance(leaf, jax.Array):
            return leaf
        array = jax.device_get(leaf)
        return array.item() if leaf.weak_type and not leaf.ndim else array

    return jax.tree.map(fetch, tree)


def _column(name: str, value: Any, count: int) -> Any:
    """Return one value for all runs, as it is, or an array with one for each."""
    if value is None or (column := as_numbers(name, value)).ndim == 0:
        return value
    if column.shape != (count,):
        raise ValueError(
            f"{name} has shape {column.shape}. Give one value, or one for each of the {count} keys."
        )
    return column


def _head(column: Any) -> Any:
    return column[0] if np.ndim(column) else column
