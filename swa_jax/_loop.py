"""The one loop that every method runs in, as pure functions of checked input."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from swa_jax import _implicit as implicit
from swa_jax._methods.base import Method, Task
from swa_jax._objective import Objective
from swa_jax._operators import ledger as ledgers
from swa_jax._operators.ledger import Ledger
from swa_jax._operators.point import Point, choose
from swa_jax._options import Options, traced_fault
from swa_jax._progress import Reporter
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


def describe(objective: Objective, method: Method) -> str:
    return (
        f"{method.describe()} on {objective.size} variables and {objective.num_objectives} "
        f"objective(s) in {objective.program.dtype}"
    )


def begin(key: Array, task: Task, method: Method, options: Options) -> State:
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
    origin = describe(objective, method)
    return State(done, key, ledger, search, task.weights, fault, task.spread, origin)


def _round(state: State, objective: Objective, method: Method) -> State:
    task = Task(objective, state._weights, state._spread)
    key, step_key = jax.random.split(state._key)
    search, ledger = method.step(step_key, state._search, task, state._ledger)
    done = method.done(search, task, ledger)
    return dataclasses.replace(state, done=done, _key=key, _ledger=ledger, _search=search)


def advance(
    state: State, objective: Objective, method: Method, evals: Any, show: Reporter | None = None
) -> State:
    """Do rounds, at least one, until `evals` more evaluations are made or the run is done."""
    weights, start = state._weights, state.num_evals
    state, objective, method = stop_gradient((state, objective, method))

    def tell(state: State, last: bool) -> None:
        if show is not None:
            show(state.num_evals, state._ledger.max_evals, state._ledger.best.fun, last)

    def one(loop: tuple[Array, State]) -> tuple[Array, State]:
        tell(loop[1], last=False)
        state = _round(loop[1], objective, method)
        return ~state.done & (state.num_evals - start < evals), state

    _, state = jax.lax.while_loop(lambda loop: loop[0], one, (~state.done, state))
    tell(state, last=True)
    return dataclasses.replace(state, _weights=weights)


def unrolled_step(state: State, objective: Objective, method: Method) -> State:
    """One round, through which a derivative can pass."""
    return jax.lax.cond(state.done, lambda s: s, lambda s: _round(s, objective, method), state)


def unrolled_report(state: State, objective: Objective, method: Method) -> Result:
    return report(state, objective, method, unrolled=True)


def report(state: State, objective: Objective, method: Method, unrolled: bool = False) -> Result:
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
