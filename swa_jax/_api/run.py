"""The ways to solve one problem: `run`, or `init`, `step` and `finish`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._checks import names_its_options
from swa_jax._driver import fused as fusing
from swa_jax._driver.lone import LoneRun
from swa_jax._driver.resuming import checksums, flatten_for_run, host_device, resume
from swa_jax._driver.solve import call, device_of, must_fuse, solve, unchecked
from swa_jax._driver.stopping import Watch
from swa_jax._host import asking, central
from swa_jax._problem.external import External
from swa_jax._problem.objective import Objective
from swa_jax._problem.problem import Problem
from swa_jax._run.options import (
    Options,
    check_key,
    check_method,
    check_options,
    choose_method,
    refuse_external,
)
from swa_jax._run.result import Result, with_warnings
from swa_jax._run.state import State
from swa_jax._search.protocol import Method
from swa_jax._xla import modes
from swa_jax._xla.meshes import under_shard_map


@under_shard_map
@names_its_options
def run(
    key: Array,
    problem: Problem,
    method: Method | None = None,
    *,
    max_evals: int | float | Array | None = None,
    target: float | Array | None = None,
    patience: int | float | Array | None = None,
    max_seconds: float | None = None,
    x0: Any = None,
    weights: Any = None,
    history: bool = False,
    tolerance: float | Array | None = None,
    minima: int | None = None,
    confirmations: int | Array | None = None,
    damping: float | Array | None = None,
    progress: bool = False,
    callback: Callable[[Result], Any] | None = None,
    fused: bool | None = None,
) -> Result:
    """Search the box for the global minimum, or for the Pareto front of several objectives.

    Args:
        key: A JAX random key. The same key gives the same result.
        problem: The objective and its box.
        method: By default `Streams()` for a short run, and `Adaptive()` for any other.
        max_evals: The most points at which to compute the objective. The default for n
            variables is `5000 * ceil(sqrt(n))`, and at least 20 per weight vector or start.
        target: Stop once a feasible value is at or below this. For one objective only.
        patience: Polish the answer and stop after so many evaluations without a gain.
        max_seconds: Stop after the first batch that ends this long after the call.
        x0: A point in the box, or a stack of them, to start from. The result is never worse.
        weights: For m objectives, the number of rows wanted (100 by default), or an array of
            shape `(W, m)`. Row i then minimises `max_j weights[i, j] * (f_j - ideal_j)`.
        history: Whether to record the best value against the number of evaluations.
        tolerance: The largest violation of a constraint that counts as feasible. The default is
            1e-6 in float64 and 1e-4 in float32.
        minima: Search for so many of the best distinct minima, and polish each. They come in
            `result.archive`. For one objective only.
        confirmations: Stop once so many independent descents have reached the best minimum. A
            better one whose basin is as large is then missed with a chance of about 2^-k.
        damping: Make the derivatives of the result finite whatever was found, as training needs.
            This number is added to the Hessian's diagonal. It does not change the search.
        progress: Whether to show a progress bar with the best value.
        callback: It is given the result so far between rounds. A true return stops the run.
        fused: True compiles the whole run with the objective in it, which takes longer and then
            runs faster. False steps from Python. None fuses under a trace or for a large budget.

    Example:
        >>> import jax
        >>> problem = Problem(lambda x: ((x - 0.5) ** 2).sum(), -1, 1, shape=3)
        >>> result = run(jax.random.key(0), problem, target=1e-6)
        >>> result.message
        'The target was reached.'
    """
    watch, key, method = (
        Watch(callback, max_seconds, progress),
        check_key(key),
        check_method(method),
    )
    objective = refuse_external("run", flatten_for_run(problem))
    limits = {
        "max_evals": max_evals,
        "target": target,
        "patience": patience,
        "tolerance": tolerance,
        "minima": minima,
        "confirmations": confirmations,
        "damping": damping,
    }
    method = choose_method(method, objective, max_evals, minima, confirmations)
    options = check_options(objective, method, x0=x0, weights=weights, history=history, **limits)
    return with_warnings(solve(jax.random.key_data(key), objective, method, options, watch, fused))


@under_shard_map
@names_its_options
def init(
    key: Array,
    problem: Problem,
    method: Method | None = None,
    *,
    max_evals: int | float | Array | None = None,
    target: float | Array | None = None,
    patience: int | float | Array | None = None,
    x0: Any = None,
    weights: Any = None,
    history: bool = False,
    tolerance: float | Array | None = None,
    minima: int | None = None,
    confirmations: int | Array | None = None,
    damping: float | Array | None = None,
) -> State:
    """Evaluate the starting points and return a state for `step`. The arguments are `run`'s.

    For an `External` objective nothing is evaluated, and the state is for `ask` and `tell`.

    Example:
        >>> import jax
        >>> problem = Problem(lambda x: ((x - 0.5) ** 2).sum(), -1, 1, shape=3)
        >>> state = init(jax.random.key(0), problem, max_evals=500)
        >>> while not state.done:
        ...     state = step(state, problem)
        >>> bool(finish(state, problem).fun < 1e-4)
        True
    """
    words, method, objective = (
        jax.random.key_data(check_key(key)),
        check_method(method),
        flatten_for_run(problem),
    )
    limits = {
        "max_evals": max_evals,
        "target": target,
        "patience": patience,
        "tolerance": tolerance,
        "minima": minima,
        "confirmations": confirmations,
        "damping": damping,
    }
    chosen = choose_method(method, objective, max_evals, minima, confirmations)
    options = check_options(objective, chosen, x0=x0, weights=weights, history=history, **limits)
    state = _begun(words, objective, chosen, options)
    return dataclasses.replace(state, _problem=jax.device_put(checksums(problem, objective)))


def _begun(words: Array, objective: Objective, method: Method, options: Options) -> State:
    if isinstance(objective.program, External):
        return asking.begin(words, objective, method, options)
    if must_fuse((words, options), objective, method):
        return _veiled(call(fusing.init, words, objective, method, options), modes.checks_values())
    device = device_of((words, objective, options))
    stepper = LoneRun.begin(words, objective, method, options, device)
    stepper.start()
    return _veiled(stepper.state, modes.checks_values())


@under_shard_map
def step(state: State, problem: Problem, method: Method | None = None) -> State:
    """Advance a run by one round. A state that is `done` comes back unchanged."""
    plain, objective, method = resume(state, problem, method)
    refuse_external("step", objective)
    if must_fuse(plain, objective, method):
        plain = call(fusing.step, plain, objective, method)
    else:
        device = device_of((plain, objective))
        stepper = LoneRun.resume(plain, objective, method, device)
        stepper.step()
        plain = stepper.state
    # It keeps its shapes, but no longer waits for any points.
    asked = jax.tree.map(jnp.zeros_like, state._asked)
    return dataclasses.replace(_veiled(plain, state._veiled), _asked=asked, _problem=state._problem)


@under_shard_map
def finish(state: State, problem: Problem, method: Method | None = None) -> Result:
    """Report the result so far. It costs no evaluation, and the run can still go on."""
    plain, objective, method = resume(state, problem, method)
    if isinstance(objective.program, External):
        device = host_device("finish", plain, objective, method)
    elif must_fuse(plain, objective, method):
        return with_warnings(unchecked(call(fusing.finish, plain, objective, method)))
    else:
        device = device_of((plain, objective))
    result = LoneRun.resume(plain, objective, method, device).result(objective)
    if state._differences is not None:
        result = central.screened(result, state._differences, objective)
    return with_warnings(result)


def _veiled(state: State, now: bool) -> State:
    return dataclasses.replace(call(modes.veiled, state), _veiled=True) if now else state
