"""The ways to solve one problem: `run`, or `init`, `step` and `finish`."""

import contextlib
import dataclasses
from typing import Any

import numpy as np
from jax import Array
from jax.lax import stop_gradient

from swa_jax import _loop as loop
from swa_jax._checks import check_flag, is_traced, names_its_options
from swa_jax._loop import State
from swa_jax._methods.base import Method, Task
from swa_jax._objective import Objective, flatten
from swa_jax._options import MAX_BUDGET, Options, check_key, check_method, check_run
from swa_jax._problem import Problem
from swa_jax._progress import Bar, Pace, Reporter
from swa_jax._result import Result


@names_its_options
def run(
    key: Array,
    problem: Problem,
    method: Method | None = None,
    *,
    max_evals: int | float | Array | None = None,
    target: float | Array | None = None,
    x0: Any = None,
    weights: Any = None,
    history: bool = False,
    progress: bool = False,
) -> Result:
    """Search the box for the global minimum, or for the Pareto front of several objectives.

    Args:
        key: A JAX random key. The same key gives the same result.
        problem: The objective and its box.
        method: `Adaptive()` by default.
        max_evals: The most points at which to compute the objective. The default for n
            variables is `5000 * ceil(sqrt(n))`, and at least 20 per weight vector or start.
        target: Stop once a value is at or below this. For one objective only.
        x0: A point in the box, or a stack of them, to start from. The result is never worse.
        weights: For m objectives, the number of rows wanted (100 by default), or an array of
            shape `(W, m)`. Row i then minimises `max_j weights[i, j] * (f_j - ideal_j)`.
        history: Whether to record the best value against the number of evaluations.
        progress: Whether to show a progress bar with the best value.

    Example:
        >>> import jax
        >>> problem = Problem(lambda x: ((x - 0.5) ** 2).sum(), -1, 1, shape=3)
        >>> result = run(jax.random.key(0), problem, target=1e-6)
        >>> result.message
        'The target was reached.'
    """
    key, method = check_key(key), check_method(method)
    task, options = check_run(problem, method, max_evals, target, x0, weights, history)
    return solve(key, task, method, options, check_flag("progress", progress))


@names_its_options
def init(
    key: Array,
    problem: Problem,
    method: Method | None = None,
    *,
    max_evals: int | float | Array | None = None,
    target: float | Array | None = None,
    x0: Any = None,
    weights: Any = None,
    history: bool = False,
) -> State:
    """Evaluate the starting points and return a state for `step`. The arguments are `run`'s.

    Example:
        >>> import jax
        >>> problem = Problem(lambda x: ((x - 0.5) ** 2).sum(), -1, 1, shape=3)
        >>> state = init(jax.random.key(0), problem, max_evals=500)
        >>> while not state.done:
        ...     state = step(state, problem)
        >>> bool(finish(state, problem).fun < 1e-4)
        True
    """
    key, method = check_key(key), check_method(method)
    task, options = check_run(problem, method, max_evals, target, x0, weights, history)
    return task.objective.program.jit(loop.begin)(key, task, method, options)


def step(state: State, problem: Problem, method: Method | None = None) -> State:
    """Advance a run by one round. A state that is `done` comes back unchanged."""
    objective, method = _resume(state, problem, method)
    if method.unrolls:
        return objective.program.jit(loop.unrolled_step)(state, objective, method)
    return objective.program.jit(loop.advance)(state, objective, method, np.int32(0))


def finish(state: State, problem: Problem, method: Method | None = None) -> Result:
    """Report the result so far. It costs no evaluation, and the state can still be stepped."""
    objective, method = _resume(state, problem, method)
    report = loop.unrolled_report if method.unrolls else loop.report
    return objective.program.jit(report)(state, objective, method)


def solve(
    key: Array, task: Task, method: Method, options: Options, progress: bool = False
) -> Result:
    """`run`, on checked input."""
    jit, given = task.objective.program.jit, (task, method, options)
    fixed, method, options = stop_gradient(given) if is_traced(given) else given
    state = jit(loop.begin)(key, fixed, method, options)
    if is_traced((state, fixed, method)):
        show = Reporter() if progress else None
        state = jit(loop.advance)(state, fixed.objective, method, np.int32(MAX_BUDGET), show)
    else:
        state = _in_chunks(state, fixed.objective, method, progress)
    state = dataclasses.replace(state, _weights=task.weights)
    return jit(loop.report)(state, task.objective, method)


def _in_chunks(state: State, objective: Objective, method: Method, progress: bool) -> State:
    """Come back to Python now and then, for Ctrl-C and the bar. It does not change the result."""
    advance = objective.program.jit(loop.advance)
    pace = objective.program.paces.setdefault(state._origin, Pace())

    def work(evals: int) -> int:
        nonlocal state
        before, state = state.num_evals, advance(state, objective, method, np.int32(evals))
        return int(state.num_evals) - int(before)

    with contextlib.closing(Bar("eval")) as bar:
        while True:
            pace.chunk(work)
            if progress:
                bar.report(state.num_evals, state._ledger.max_evals, state._ledger.best.fun)
            if state.done:
                return state


def _resume(state: State, problem: Problem, method: Method | None) -> tuple[Objective, Method]:
    if not isinstance(state, State):
        raise TypeError(f"state must come from swa_jax.init, not be a {type(state).__name__}.")
    objective, method = flatten(problem), check_method(method)
    if state._origin != (given := loop.describe(objective, method)):
        raise ValueError(
            f"This state belongs to {state._origin}, not to {given}. "
            "Pass the problem and the method that init was given."
        )
    if state.done.ndim:
        raise ValueError(f"This is a batch of states, of shape {state.done.shape}. Use jax.vmap.")
    return objective, method
