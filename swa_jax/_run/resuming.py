"""The checks with which every call on a state begins."""

import contextlib
import dataclasses
from typing import Any

import jax

from swa_jax._methods.adaptive.method import Adaptive
from swa_jax._methods.protocol import Method
from swa_jax._numerics import modes
from swa_jax._problem.objective import Objective, flatten
from swa_jax._problem.problem import Problem
from swa_jax._run.options import check_method
from swa_jax._run.solve import call, device_of, must_fuse, under_trace
from swa_jax._run.state import BY_DEFAULT, State, describe, method_of


def resume(
    state: State, problem: Problem, method: Method | None
) -> tuple[State, Objective, Method]:
    """Return the state as the drivers take it, with its objective and its method."""
    if not isinstance(state, State):
        raise TypeError(f"state must come from swa_jax.init, not be a {type(state).__name__}.")
    objective, method = flatten_for_run(problem), check_method(method)
    # Adaptive() was once the only default, and programs name it in its place.
    if method is None or (state._origin.endswith(BY_DEFAULT) and method == Adaptive()):
        method = method_of(state)
    if state._origin.removesuffix(BY_DEFAULT) != (given := describe(objective, method)):
        raise ValueError(
            f"This state belongs to {state._origin}, not to {given}. "
            "Pass the problem and the method that init was given."
        )
    if state.done.ndim:
        raise ValueError(f"This is a batch of states, of shape {state.done.shape}. Use jax.vmap.")
    state = dataclasses.replace(state, _asked=None, _differences=None)
    if state._veiled:
        state = dataclasses.replace(call(modes.unveiled, state), _veiled=False)
    return state, objective, method


def host_device(name: str, given: Any, objective: Objective, method: Method) -> Any:
    """The device for a run whose points are evaluated outside.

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
