"""The checks with which every call on a state begins."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np

from swa_jax._checks import is_traced
from swa_jax._driver.solve import call, device_of, must_fuse, under_trace
from swa_jax._problem.fingerprint import digest
from swa_jax._problem.objective import Objective, Program, flatten
from swa_jax._problem.problem import Problem
from swa_jax._run.options import check_method, suited
from swa_jax._run.state import State, describe, method_of
from swa_jax._search.protocol import Method
from swa_jax._xla import modes


def resume(
    state: State, problem: Problem, method: Method | None
) -> tuple[State, Objective, Method]:
    """Return the state as the drivers take it, with its objective and its method."""
    if not isinstance(state, State):
        raise TypeError(f"state must come from swa_jax.init, not be a {type(state).__name__}.")
    objective, method = flatten_for_run(problem), check_method(method)
    method = suited(method_of(state) if method is None else method, objective, state._hosted)
    if state._origin != (given := describe(objective, method)):
        raise ValueError(
            f"This state belongs to {state._origin}, not to {given}. "
            "Pass the problem and the method that init was given."
        )
    if state.done.ndim:
        raise ValueError(f"This is a batch of states, of shape {state.done.shape}. Use jax.vmap.")
    _check_same_problem(state, problem, objective)
    state = dataclasses.replace(state, _asked=None, _differences=None, _problem=None)
    if state._veiled:
        state = dataclasses.replace(call(modes.unveiled, state), _veiled=False)
    return state, objective, method


def checksums(problem: Problem, objective: Objective) -> np.ndarray:
    """Return those of the bounds, the args, the code, and the versions that have traced the code.

    One that is not known is 0, as under a trace or for an objective that is evaluated outside.
    """

    def of(values: Any) -> int:
        if values is None or is_traced(values):
            return 0
        return int(digest(jax.tree.map(_as_computed, values))[:8], 16)

    (captured, args), program = objective.params, objective.program
    traced = isinstance(program, Program)
    parts = (
        (problem.lower, problem.upper),
        args if traced else None,
        (program.digest, captured) if traced else None,
        (jax.__version__, jax.config.jax_enable_x64),  # pyright: ignore[reportAttributeAccessIssue]
    )
    return np.array(list(map(of, parts)), np.uint32)


def _as_computed(leaf: Any) -> Any:
    """Return it in the dtype that JAX gives it, so that a number and its array are the same."""
    if isinstance(leaf, str | jax.Array):
        return leaf
    return np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))


def _check_same_problem(state: State, problem: Problem, objective: Objective) -> None:
    if state._problem is None or is_traced(state._problem):
        return
    then, now = np.asarray(state._problem), checksums(problem, objective)
    bounds, args, code, tracer = (then != now) & (then != 0) & (now != 0)
    changes = {
        "bounds": bounds,
        "args": args,
        "code or captured values": code and not tracer,
    }
    if changed := [name for name, differs in changes.items() if differs]:
        raise ValueError(
            f"This state was begun on a problem with other {' and '.join(changed)}, so its points "
            "and values do not hold for this one. Pass the problem that init was given. To go on "
            "with a new problem, call init with it, and give the best point so far as x0."
        )


def host_device(name: str, given: Any, objective: Objective, method: Method) -> Any:
    """Return the device for a run whose points are evaluated outside.

    It is a CPU, or else each small batch would travel to an accelerator and back.
    """
    if reason := must_fuse(given, objective, method):
        raise TypeError(
            f"{name} leaves the evaluations to you, which is not possible {reason}. Call it from "
            "Python without that, or write the objective in JAX and use swa_jax.run."
        )
    device = device_of((given, objective))
    with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave out the CPU.
        return device if device.platform == "cpu" else jax.local_devices(backend="cpu")[0]
    return device


def flatten_for_run(problem: Problem) -> Objective:
    debugging = jax.config.jax_disable_jit and not under_trace(problem)  # pyright: ignore[reportAttributeAccessIssue]
    return flatten(problem, untraced=debugging)
