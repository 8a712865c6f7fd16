"""The calls on one run as compiled programs, with the objective in them."""

import dataclasses
from typing import Any

from jax import Array
from jax.lax import stop_gradient

from swa_jax._core.progress import NEVER
from swa_jax._driver import traced, unrolled
from swa_jax._driver.display import Reporter
from swa_jax._driver.report import report
from swa_jax._problem.objective import Objective
from swa_jax._run import state as states
from swa_jax._run.options import Options, task_of
from swa_jax._run.result import Result
from swa_jax._run.state import State
from swa_jax._search.protocol import Method
from swa_jax._xla.control import (
    batched_alike,
    uncounted,
    until_all_rest,
)


def begin(words: Array, objective: Objective, method: Method, options: Options) -> State:
    task = task_of(objective, method, options.weights, options.spread)
    return states.begin(states.describe(objective, method), words, task, method, options)


def init(words: Array, objective: Objective, method: Method, options: Options) -> State:
    """Return a state whose starts are evaluated."""
    return step(begin(words, objective, method, options), objective, method, starts=True)


def advance(
    state: State, objective: Objective, method: Method, evals: Any, show: Reporter | None = None
) -> State:
    """Do rounds, at least one, until `evals` more evaluations are made or the run is done."""
    weights, start = state._weights, state.num_evals
    state, objective, method = stop_gradient((state, objective, method))

    def tell(state: State, last: bool) -> None:
        if show is not None:
            show(state.num_evals, state._progress.max_evals, state._progress.best.value, last)

    def one(loop: tuple[Array, State]) -> tuple[Array, State]:
        tell(loop[1], last=False)
        state = traced.rounds(loop[1], objective, method)
        return ~state.done & (state.num_evals - start < evals), state

    _, state = until_all_rest(
        lambda loop: uncounted(loop[0], loop[1]._progress.spent),
        one,
        batched_alike((~state.done, state)),
    )
    tell(state, last=True)
    return dataclasses.replace(state, _weights=weights)


def complete(state: State, objective: Objective, method: Method, show: Reporter | None) -> State:
    """Do all that is left of a run. Its derivatives must have been stopped."""
    if show is None:
        return traced.complete(state, objective, method)
    return advance(state, objective, method, NEVER, show)


def step(state: State, objective: Objective, method: Method, starts: bool = False) -> State:
    """Take one `step`, or else evaluate the `starts`."""
    if method.unrolls:
        return unrolled.step(state, objective, method, starts)
    stepped = traced.step(*stop_gradient((state, objective, method)), starts)
    return dataclasses.replace(stepped, _weights=state._weights)


def finish(state: State, objective: Objective, method: Method) -> Result:
    task = task_of(objective, method, state._weights, state._spread)
    return report(objective.signature.fun_dtype, state, task, method, objective, method.unrolls)


def conclude(state: State, objective: Objective, method: Method) -> Result:
    """Return the result of a whole run, whose derivatives are always implicit."""
    task = task_of(objective, method, state._weights, state._spread)
    return report(objective.signature.fun_dtype, state, task, method, objective)
