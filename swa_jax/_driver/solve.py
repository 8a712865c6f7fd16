"""A whole run on checked input: the choice of a driver, and the loops that Python turns."""

import contextlib
import dataclasses
import logging
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from swa_jax._checks import check_flag, is_traced
from swa_jax._driver import code, fused
from swa_jax._driver.display import Pace, Reporter
from swa_jax._driver.lone import LoneRun
from swa_jax._driver.routines import put_on
from swa_jax._driver.stopping import Watch
from swa_jax._problem.objective import Objective, Program
from swa_jax._run.options import Options, task_of
from swa_jax._run.result import Result, Status
from swa_jax._run.state import State
from swa_jax._search.protocol import Method
from swa_jax._xla import compiler, modes
from swa_jax._xla.meshes import with_whole_batch

# On two cores, fusing a run takes about this long, and saves about this much on each evaluation
# of a long one.
FUSING_SECONDS, SAVED_SECONDS = 10.0, 4e-5
FUSED_BUDGET = int(FUSING_SECONDS / SAVED_SECONDS)


def under_trace(given: Any) -> bool:
    """Return whether this call is being traced. Under jit, even a new array is traced."""
    return is_traced((given, jax.device_put(0)))


def device_of(given: Any) -> Any:
    """Return the device on which JAX would compute with these arrays; None if there are several."""
    placed = [leaf for leaf in jax.tree.leaves(given) if getattr(leaf, "committed", False)]
    devices = set().union(*(leaf.devices() for leaf in placed or [jax.device_put(0)]))
    return devices.pop() if len(devices) == 1 else None


def must_fuse(given: Any, objective: Objective, method: Method) -> str | None:
    """Return the reason, if only the fused driver can take these arguments."""
    if under_trace((given, objective, method)):
        return "under jit, vmap or grad"
    if device_of((given, objective)) is None:
        return "with arrays on several devices"
    if method.calls_objective(task_of(objective, method)):
        return "with an optax line search, which calls the objective itself"
    return None


def solve(
    words: Array, objective: Objective, method: Method, options: Options, watch: Watch, fuse: Any
) -> Result:
    """Do a whole run with the driver that suits it. `words` are the data of the run's key."""
    chosen = fuse is not None or bool(watch.needs_python)
    fuse = None if fuse is None else check_flag("fused", fuse)
    if (reason := must_fuse((words, options), objective, method)) and fuse is False:
        raise ValueError(f"fused=False is not possible {reason}. Leave it out.")
    if under_trace((words, objective, method, options)):
        watch.refuse_trace()
        return unchecked(traced(words, objective, method, options, watch.progress))
    compiled = isinstance(objective.program, Program)
    if reason or fuse or (compiled and not chosen and options.max_evals > FUSED_BUDGET):
        return _in_chunks(words, objective, method, options, watch)

    waited, device = code.compiling.seconds(), device_of((words, objective, options))
    stepper = LoneRun.begin(words, objective, method, options, device, may_fuse=fuse is None)
    result = in_steps(stepper, objective, watch)
    if compiled and not chosen:
        seconds = time.perf_counter() - watch.start - (code.compiling.seconds() - waited)
        _hint(objective.program, min(seconds, 3 * SAVED_SECONDS * result.num_evals.item()))
    return result


def in_steps(stepper: LoneRun, objective: Objective, watch: Watch) -> Result:
    def state() -> State:
        return stepper.state

    with contextlib.closing(watch):
        while not stepper.done:
            stepper.step(lambda: watch.out_of_time(state))
            if not stepper.done and watch.stops(state, lambda: stepper.result(objective)):
                stepper.load(_stopped(state()))
                break
        watch.show(state())
    return stepper.result(objective)


def traced(
    words: Array, objective: Objective, method: Method, options: Options, progress: bool = False
) -> Result:
    """Do a whole run under a trace.

    The search sees no derivative. The result gets its own from where the search ended.
    """
    fixed, method, limits = stop_gradient((objective, method, options))
    state = call(fused.begin, words, fixed, method, limits)
    show = Reporter() if progress else None
    state = call(fused.complete, state, fixed, method, show)
    state = dataclasses.replace(state, _weights=options.weights)
    return call(fused.conclude, state, objective, method)


def unchecked(result: Result) -> Result:
    """Return the result with padding in place of NaN, if JAX checks for that.

    Under a trace, JAX would take the NaN that marks what is empty or unknown for an error.
    """
    if not (modes.checks_values() and is_traced(result)):
        return result
    names = (
        "stationarity",
        "archive",
        "history",
        "multipliers",
        "covariance",
        "x_error",
        "fun_error",
    )
    fields = {name: getattr(result, name) for name in names}
    return dataclasses.replace(result, **modes.padded(fields))


@modes.own_modes()
def call(function: Callable[..., Any], *args: Any) -> Any:
    return with_whole_batch(code.jitted(function, *args), *args)


def _in_chunks(
    words: Array, objective: Objective, method: Method, options: Options, watch: Watch
) -> Result:
    """Come back to Python now and then, for Ctrl-C and the watch. It does not change the result."""
    device = device_of((words, objective, options))

    def sent(tree: Any) -> Any:
        return put_on(device, tree)

    # An array in NumPy would travel to the device again with each chunk.
    objective, method, options = sent((objective, method, options))
    state = call(fused.begin, words, objective, method, options)
    done, spent = jax.device_get((state.done, state.num_evals))
    flags = compiler.for_whole_run(objective.size)
    advance = code.jitted(fused.advance, words, objective, method, options, **flags)
    pace = getattr(objective.program, "notes", {}).setdefault(state._origin, Pace())

    def work(evals: int) -> int:
        nonlocal state, done, spent
        before, evals = spent, 0 if watch.needs_python else evals
        with modes.own_modes():
            state = advance(state, objective, method, sent(np.int32(evals)))
        done, spent = jax.device_get((state.done, state.num_evals))
        return int(spent - before)

    @modes.own_modes()
    def result() -> Result:
        return code.jitted(fused.conclude, words, objective, method, options)(
            state, objective, method
        )

    with contextlib.closing(watch):
        while not done:
            pace.chunk(work)
            if not done and watch.stops(lambda: state, result):  # noqa: B023
                state = sent(_stopped(state))
                break
        watch.show(state)
    return result()


def _stopped(state: State) -> State:
    return dataclasses.replace(state, _halt=np.int32(Status.STOPPED))


def _hint(program: Program, seconds: float) -> None:
    """Log it once, when the driver has cost the repeated solves of a program more than fusing."""
    before = program.notes.get("seconds")
    program.notes["seconds"] = total = seconds + (before or 0)
    if before is not None and total > FUSING_SECONDS and not program.notes.get("hinted"):
        program.notes["hinted"] = True
        logging.getLogger("swa_jax").warning(
            "Repeated solves of this objective have spent about %.0f s stepping from Python. Many "
            "cheap solves are faster under jax.jit, in swa_jax.sweep, or with fused=True. "
            "fused=False keeps this driver, and silences this hint.",
            total,
        )
