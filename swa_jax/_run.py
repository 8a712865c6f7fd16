"""The one loop that every method runs in: init, step, finish, and run."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from swa_jax import _implicit as implicit
from swa_jax._methods.adaptive import Adaptive
from swa_jax._methods.base import Method, Task
from swa_jax._objective import Objective, flatten
from swa_jax._operators import ledger as ledgers
from swa_jax._operators.ledger import Ledger
from swa_jax._operators.point import Point, choose
from swa_jax._options import Options, check_key, check_options, check_task, traced_fault
from swa_jax._problem import Problem
from swa_jax._result import Archive, History, Result, Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """A run in progress: a pytree whose shapes and dtypes stay fixed from step to step.

    Only `done` and `num_evals` are public. Read everything else through `finish`.
    """

    done: Array
    _key: Array
    _ledger: Ledger
    _search: Any
    _weights: Array | None
    _fault: Array
    _spread: bool = dataclasses.field(metadata={"static": True})
    _origin: str = dataclasses.field(metadata={"static": True})

    @property
    def num_evals(self) -> Array:
        return self._ledger.num_evals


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

    Example:
        >>> problem = Problem(lambda x: jnp.sum((x - 0.5) ** 2), -1, 1, shape=3)
        >>> result = run(jax.random.key(0), problem, target=1e-6)
        >>> result.message
        'The target was reached.'
    """
    key, method = check_key(key), _check_method(method)
    task = check_task(flatten(problem), weights)
    options = check_options(problem, task, method, max_evals, target, x0, history)
    return task.objective.program.jit(_solve)(key, task, method, options)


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
        >>> problem = Problem(lambda x: jnp.sum((x - 0.5) ** 2), -1, 1, shape=3)
        >>> state = init(jax.random.key(0), problem, max_evals=500)
        >>> while not state.done:
        ...     state = step(state, problem)
        >>> bool(finish(state, problem).fun < 1e-4)
        True
    """
    key, method = check_key(key), _check_method(method)
    task = check_task(flatten(problem), weights)
    options = check_options(problem, task, method, max_evals, target, x0, history)
    return task.objective.program.jit(_init)(key, task, method, options)


def step(state: State, problem: Problem, method: Method | None = None) -> State:
    """Advance a run by one round. A state that is `done` comes back unchanged."""
    objective, method = _resume(state, problem, method)
    return objective.program.jit(_step)(state, objective, method)


def finish(state: State, problem: Problem, method: Method | None = None) -> Result:
    """Report the result so far. It costs no evaluation, and the state can still be stepped."""
    objective, method = _resume(state, problem, method)
    return objective.program.jit(_finish)(state, objective, method)


def _check_method(method: Any) -> Method:
    if method is None:
        return Adaptive()
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be an instance such as swa_jax.Classic(), not {method!r}. "
            "Options like max_evals are passed by keyword."
        )
    return method


def _describe(objective: Objective, method: Method) -> str:
    return (
        f"{method.describe()} on {objective.size} variables and {objective.num_objectives} "
        f"objective(s) in {objective.program.dtype}"
    )


def _resume(state: State, problem: Problem, method: Method | None) -> tuple[Objective, Method]:
    if not isinstance(state, State):
        raise TypeError(f"state must come from swa_jax.init, not be a {type(state).__name__}.")
    objective, method = flatten(problem), _check_method(method)
    if state._origin != (given := _describe(objective, method)):
        raise ValueError(
            f"This state belongs to {state._origin}, not to {given}. "
            "Pass the problem and the method that init was given."
        )
    if state.done.ndim:
        raise ValueError(f"This is a batch of states, of shape {state.done.shape}. Use jax.vmap.")
    return objective, method


def _solve(key: Array, task: Task, method: Method, options: Options) -> Result:
    fixed, settings, options = stop_gradient((task, method, options))
    state = jax.lax.while_loop(
        lambda state: ~state.done,
        lambda state: _advance(state, fixed.objective, settings),
        _init(key, fixed, settings, options),
    )
    state = dataclasses.replace(stop_gradient(state), _weights=task.weights)
    return _report(state, task.objective, settings, unrolled=False)


def _init(key: Array, task: Task, method: Method, options: Options) -> State:
    objective = task.objective
    key, draw_key, method_key = jax.random.split(key, 3)
    drawn = objective.box.sample(draw_key, max(method.num_starts(task) - len(options.x0), 0))
    x = jnp.concatenate([options.x0, drawn])
    fault = traced_fault(task, options, len(x))
    sound = fault == Status.RUNNING.value

    def unevaluated(x: Array) -> Point:
        shape = () if objective.num_objectives == 1 else (objective.num_objectives,)
        fun = jnp.full((len(x), *shape), jnp.nan, x.dtype)
        return Point(x * jnp.nan, fun, jnp.full((*fun.shape, objective.size), jnp.nan, x.dtype))

    starts = jax.lax.cond(sound, objective.points, unevaluated, x)
    spent = jnp.where(sound, len(x), 0)
    ledger = ledgers.start(starts, spent, options.max_evals, options.target, options.history)
    search = method.init(method_key, task, starts, ledger)
    done = ~sound | method.done(search, task, ledger)
    origin = _describe(objective, method)
    return State(done, key, ledger, search, task.weights, fault, task.spread, origin)


def _advance(state: State, objective: Objective, method: Method) -> State:
    task = Task(objective, state._weights, state._spread)
    key, step_key = jax.random.split(state._key)
    search, ledger = method.step(step_key, state._search, task, state._ledger)
    done = method.done(search, task, ledger)
    return dataclasses.replace(state, done=done, _key=key, _ledger=ledger, _search=search)


def _step(state: State, objective: Objective, method: Method) -> State:
    weights = state._weights
    if not method.unrolls:
        state, objective, method = stop_gradient((state, objective, method))
    state = jax.lax.cond(state.done, lambda s: s, lambda s: _advance(s, objective, method), state)
    return dataclasses.replace(state, _weights=weights)


def _finish(state: State, objective: Objective, method: Method) -> Result:
    return _report(state, objective, method, unrolled=method.unrolls)


def _report(state: State, objective: Objective, method: Method, unrolled: bool) -> Result:
    """Build the result. Its derivatives are implicit, unless it is `unrolled` and not polished."""
    ledger = state._ledger
    found = method.finish(state._search, Task(objective, state._weights, state._spread), ledger)
    answer = stop_gradient((found.x, found.fun))
    if found.weights is None:
        weights, answer = None, implicit.minimum(objective, *answer)
    else:
        moved = state._weights is None or state._spread
        weights: Any = stop_gradient(found.weights) if moved else state._weights
        ends, ideal = stop_gradient((ledger.best.x, ledger.best.fun))
        answer = implicit.pareto_rows(objective, weights, ends, ideal, *answer)
    x, fun = choose(found.polished, answer, (found.x, found.fun)) if unrolled else answer

    finite = jnp.isfinite(ledger.best.fun).all()
    status = jnp.select(
        [state._fault != Status.RUNNING.value, ~finite, ledger.reached, state.done],
        [state._fault, *map(jnp.int32, _OUTCOMES)],
        jnp.int32(Status.RUNNING),
    )
    dtype = objective.program.fun_dtype
    kept, history = found.archive.blanked(), None
    if ledger.trail is not None:
        trail = ledgers.read_trail(ledger.trail)
        history = History(trail.num_evals, trail.fun.astype(dtype))
    archive = Archive(objective.unravel(kept.x), kept.fun.astype(dtype), kept.valid)
    others = stop_gradient((found.stationarity.astype(dtype), archive, history))
    stationarity, archive, history = implicit.undefined(objective, others)
    return Result(
        x=objective.unravel(x),
        fun=fun.astype(dtype),
        num_evals=ledger.num_evals,
        status=status,
        success=finite & (ledger.reached | jnp.isneginf(ledger.target)),
        stationarity=stationarity,
        archive=archive,
        weights=weights,
        history=history,
    )


_OUTCOMES = Status.NO_FINITE_VALUE, Status.TARGET_REACHED, Status.BUDGET_SPENT
