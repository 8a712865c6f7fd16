"""A whole run as one program. Phases need at most three copies of the objective.

The engine has its loop in `traced.py`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import dynamic_slice_in_dim, stop_gradient

from swa_jax._core.progress import NEVER
from swa_jax._core.task import INIT, STARTS, Batch, Method, Task
from swa_jax._driver import code, traced
from swa_jax._driver.display import Reporter
from swa_jax._driver.report import report
from swa_jax._linalg.arrays import choose
from swa_jax._problem.objective import Objective
from swa_jax._run import state as states
from swa_jax._run.options import Options, task_of
from swa_jax._run.order import Loop, Shared, members
from swa_jax._run.result import Result
from swa_jax._run.state import Course, State
from swa_jax._search.protocol import Engine
from swa_jax._xla import kernels
from swa_jax._xla.control import (
    batched_alike,
    in_any_run,
    uncounted,
    until_all_rest,
    when,
)
from swa_jax._xla.meshes import put_rows


def begin(words: Array, objective: Objective, method: Method, options: Options) -> State:
    task = task_of(objective, method, options.weights, options.spread)
    return states.begin(states.describe(objective, method), words, task, method, options)


def init(words: Array, objective: Objective, method: Method, options: Options) -> State:
    """A state whose starts are evaluated."""
    state = begin(words, objective, method, options)
    if isinstance(method, Engine):
        return traced.ticks(*stop_gradient((state, objective, method)), len(state._starts.x))
    driver = _Driver(state, objective, method, differentiable=True)
    return driver.run(INIT, driver.run(STARTS, state))


def advance(
    state: State, objective: Objective, method: Method, evals: Any, show: Reporter | None = None
) -> State:
    """Do rounds, at least one, until `evals` more evaluations are made or the run is done."""
    weights, start = state._weights, state.num_evals
    state, objective, method = stop_gradient((state, objective, method))
    if isinstance(method, Engine):
        one_round = functools.partial(traced.step, objective=objective, method=method)
    else:
        one_round = _Driver(state, objective, method, differentiable=False).round

    def tell(state: State, last: bool) -> None:
        if show is not None:
            show(state.num_evals, state._progress.max_evals, state._progress.best.value, last)

    def one(loop: tuple[Array, State]) -> tuple[Array, State]:
        tell(loop[1], last=False)
        state = one_round(loop[1])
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
    if isinstance(method, Engine) and show is None:
        return traced.complete(state, objective, method)
    return advance(state, objective, method, NEVER, show)


def step(state: State, objective: Objective, method: Method) -> State:
    """One round. If the method has code of the user's, a derivative can pass through it."""
    if isinstance(method, Engine):
        return traced.ticks(*stop_gradient((state, objective, method)), method.step_ticks)
    if not method.has_user_code:
        return advance(state, objective, method, 0)
    return _Driver(state, objective, method, differentiable=True).round(state, skip=STARTS)


def finish(state: State, objective: Objective, method: Method) -> Result:
    task = task_of(objective, method, state._weights, state._spread)
    dtype, unrolled = (
        objective.signature.fun_dtype,
        method.has_user_code and not isinstance(method, Engine),
    )
    return report(dtype, state, task, method, objective, unrolled)


def conclude(state: State, objective: Objective, method: Method) -> Result:
    """The result of a whole run, whose derivatives are always implicit."""
    task = task_of(objective, method, state._weights, state._spread)
    return report(objective.signature.fun_dtype, state, task, method, objective)


class _Driver:
    """Turns a schedule's order into loops. Under `vmap`, a run waits while it is not at a phase."""

    def __init__(
        self, state: State, objective: Objective, method: Method, differentiable: bool
    ) -> None:
        self.objective, self.method, self.differentiable = objective, method, differentiable
        task = task_of(objective, method, state._weights, state._spread)
        self.course = Course(method, task, len(state._starts.x), objective.value)
        self.compact, self.fixed = not (differentiable or method.has_user_code), (method, task)
        self.compacted = code.jitted(_compacted, method, task)

    def round(self, state: State, skip: str | None = None) -> State:
        for entry in self.course.order:
            if skip in members(entry):
                (entry,) = set(members(entry)) - {skip}
            state = self.run(entry, state)
        return state

    def run(self, entry: Any, state: State, in_loop: bool = False) -> State:
        """Go on for as long as the run is at one of the phases of this entry."""
        phases = self.course.phases
        names = members(entry)

        def due(state: State) -> Array:
            return self.course.is_at(state, *names)

        if isinstance(entry, Loop):
            body = functools.partial(self.in_turn, entry)
        elif isinstance(entry, Shared):
            body = _named(names, functools.partial(self.shared, names))
        else:
            body = _named(names, functools.partial(self.lone, entry))
        repeats = any(following in names for name in names for following in phases[name].then)
        # A `cond` copies what it changes, and a loop may do part of its work even when not due.
        if not (repeats or in_loop):
            return body(state) if isinstance(entry, Shared) else when(due(state), body, state)
        if self.differentiable:
            # A loop of unknown length has no derivative in reverse mode. Only a polish has one.
            fixed = _Driver(*stop_gradient((state, self.objective, self.method)), False)
            return choose(due(state), fixed.run(entry, stop_gradient(state)), state)
        loop = jax.lax.while_loop if isinstance(entry, str) else until_all_rest
        return loop(lambda state: uncounted(due(state), state._progress.spent), body, state)

    def in_turn(self, loop: Loop, state: State) -> State:
        for entry in loop:
            state = self.run(entry, state, in_loop=True)
        return state

    def lone(self, name: str, state: State) -> State:
        phase, tell = self.course.phases[name], self.part(Course.tell, name)
        if not phase.size:
            return tell(state)

        state, batch = self.part(Course.ask, name)(state)
        fun, grad = self.evaluate(batch, phase.gradients)
        # XLA would copy a cheap objective into each kernel that reads its gradient.
        return tell(state, batch, fun, kernels.stored(grad) if self.compact else grad)

    def shared(self, names: list[str], state: State) -> State:
        """One batch of whichever of these phases is due, in chunks that suit them all."""
        phases = {name: self.course.phases[name] for name in names}
        dues = {name: self.course.is_at(state, name) for name in names}
        sizes = [phase.size for phase in phases.values()]
        x = jnp.tile(state._starts.x[:1], (max(sizes), 1))
        blank = Batch.shapes(x, self.objective.signature.noisy)
        batch = jax.tree.map(jnp.zeros_like, blank)._replace(x=x)

        def ask(name: str, carry: tuple[State, Batch]) -> tuple[State, Batch]:
            state, own = self.part(Course.ask, name)(carry[0])
            return state, jax.tree.map(lambda a, b: a.at[: len(b)].set(b), carry[1], own)

        def tell(name: str, state: State) -> State:
            told = jax.tree.map(lambda a: a[: phases[name].size], (batch, *answers))
            return self.part(Course.tell, name)(state, *told)

        for name in names:
            state, batch = when(dues[name], functools.partial(ask, name), (state, batch))
        answers = self.in_chunks(batch, math.gcd(*sizes))
        for name in names:
            state = when(dues[name], functools.partial(tell, name), state)
        return state

    def in_chunks(self, batch: Batch, width: int) -> tuple[Array, Array]:
        """Values and gradients, for each chunk that holds a wanted point."""
        size, blank = len(batch.x), self.objective.blank
        index = jnp.arange(size, dtype=jnp.int32)

        def answer(part: Batch) -> tuple[Array, Array]:
            # The `cond` also keeps the gradient out of `put_rows`, whose kernel has one thread.
            evaluated = functools.partial(self.evaluate, part, True)
            return jax.lax.cond(in_any_run(jnp.any(part.wanted)), evaluated, lambda: blank(width))

        def chunk(loop: tuple[Array, Any]) -> tuple[Array, Any]:
            start, answers = loop
            new = answer(jax.tree.map(lambda a: dynamic_slice_in_dim(a, start, width), batch))
            return start + width, jax.tree.map(lambda a, b: put_rows(a, start, b), answers, new)

        def left(loop: tuple[Array, Any]) -> Array:
            return jnp.any(batch.wanted & (index >= loop[0]))

        if width == size:
            return answer(batch)
        return until_all_rest(left, chunk, (jnp.int32(0), blank(size)))[1]

    def evaluate(self, batch: Batch, gradients: bool) -> tuple[Array, Array]:
        return jax.vmap(lambda row: self.objective.evaluate(row, gradients, self.differentiable))(
            batch
        )

    def part(self, half: Callable[..., Any], name: str) -> Callable[..., Any]:
        if not self.compact:
            return _named([name], functools.partial(half, self.course, name))
        return _named([name], functools.partial(self.compacted, _Half(half, name), *self.fixed))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Half:
    function: Callable[..., Any]  # `Course.ask` or `Course.tell`,
    name: str  # of this phase.


def _compacted(half: _Half, method: Method, task: Task, state: State, *answers: Any) -> Any:
    """It does not depend on the objective, so under `jit` it is traced once for each shape."""
    course = Course(method, task, len(state._starts.x))
    return kernels.compact(functools.partial(half.function, course, half.name))(state, *answers)


def _named(phases: list[str], function: Callable[..., Any]) -> Callable[..., Any]:
    """So that a profile shows to which phase a kernel belongs."""
    return jax.named_scope("swa_" + "_or_".join(phases).replace(" ", "_"))(function)
