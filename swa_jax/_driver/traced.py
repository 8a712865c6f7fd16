"""The parts of a run in one compiled loop, with one copy of the objective."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.progress import NEVER
from swa_jax._core.task import Batch
from swa_jax._driver import batches, code, parts, slots
from swa_jax._driver.buffers import Buffers, Layout, Run, is_live, wanted_in
from swa_jax._driver.parts import Parts
from swa_jax._driver.report import report
from swa_jax._driver.runs import RunAxis, Shared
from swa_jax._linalg.arrays import count, rows
from swa_jax._problem.objective import Objective
from swa_jax._run.options import task_of
from swa_jax._run.result import Result
from swa_jax._run.state import State
from swa_jax._search.protocol import Method
from swa_jax._xla import kernels
from swa_jax._xla.control import batched_alike, in_any_run, on_accelerator, when


class Loop:
    """The loop for a batch of runs. `own` holds the leaves in which their objectives differ."""

    while_loop = staticmethod(jax.lax.while_loop)

    def __init__(self, runs: RunAxis, layout: Layout, objective: Shared, method: Method) -> None:
        self.runs, self._objective, self._method = runs, objective, method
        self._parts = Parts(runs, layout, jax.tree.structure(method))

    def tick(self, own: list[Any], tick: Array, buffers: Buffers) -> Buffers:
        def evaluate(objective: Shared, given: tuple[list[Any], Batch]) -> tuple[Array, Array]:
            return batches.evaluated(
                objective.joined(given[0]), given[1], self._method.has_idle_rows
            )

        with jax.named_scope("swa_tick"):
            batch = self._parts.layout.batch(buffers)
            values, slopes = self.runs.each(evaluate, self._objective, (own, batch))
            if not self.runs.lanes and not on_accelerator():
                # XLA would copy a cheap objective into each kernel that reads its gradient.
                slopes = kernels.computed_once(slopes)
            return self._compact(_tick, buffers, tick, values, slopes)

    def review(self, own: list[Any], buffers: Buffers) -> Buffers:
        with jax.named_scope("swa_review"):
            buffers = self._compact(_review, buffers)
            if not self._method.has_user_code:
                return buffers
            return self._parts.own_part(buffers, self._objective, own)

    def _compact(self, part: Callable[..., Buffers], *arguments: Any) -> Buffers:
        """Call a part whose kernels are merged.

        It does not depend on the objective, so it is traced once for each shape.
        """
        return code.jitted(part, self._parts, *arguments)(self._parts, *arguments)

    def ticks(
        self, own: list[Any], first: Any, going: Any, buffers: Buffers
    ) -> tuple[Any, Buffers]:
        """Tick from the `first` of a round while `going(tick, buffers)`. Also return the next."""
        tick = jax.jit(self.tick)  # So vmap need not go through it twice.
        return jax.lax.while_loop(
            lambda loop: going(*loop),
            lambda loop: (loop[0] + 1, tick(own, *loop)),
            (first, buffers),
        )

    def round(self, own: list[Any], buffers: Buffers) -> Buffers:
        """Do a round, whose ticks end early once no run wants a point.

        A GPU would wait to learn that, so it looks only where rounds often end early.
        """
        ticks = self._parts.layout.ticks

        def going(tick: Array, buffers: Buffers) -> Array:
            return (tick < ticks) & in_any_run(is_live(buffers))

        if on_accelerator() and not self._method.has_idle_rows:
            buffers = jax.lax.fori_loop(0, ticks, functools.partial(self.tick, own), buffers)
        else:
            _, buffers = self.ticks(own, jnp.int32(0), going, buffers)
        return self.review(own, buffers)

    def rounds(self, own: list[Any], buffers: Buffers, enough: Array | int) -> Buffers:
        """Do rounds until so many of the runs are done."""

        def going(buffers: Buffers) -> Array:
            return in_any_run(count(slots.are_done(self.runs, wanted_in(buffers))) < enough)

        return jax.lax.while_loop(going, functools.partial(self.round, own), buffers)

    def copied(self, target: Any, to: Array, source: Any, origins: Array, mask: Array) -> Any:
        def copy(target: Array, source: Array) -> Array:
            target, source = self.runs.outward((target, source))
            target = target.at[jnp.where(mask, to, len(target))].set(source[origins], mode="drop")
            return self.runs.inward(target)

        return jax.tree.map(copy, target, source)


def _tick(parts: Parts, *arguments: Any) -> Buffers:
    return kernels.compact(parts.tick, parts.runs.lanes)(*arguments)


def _review(parts: Parts, buffers: Buffers) -> Buffers:
    return kernels.compact(parts.review, parts.runs.lanes)(buffers)


def _of_one(
    state: State, objective: Objective, method: Method
) -> tuple[Loop, Layout, Run, Buffers]:
    run = Run.of(state, task_of(objective, method, state._weights, state._spread), method)
    layout, shared = Layout.of(run, method), Shared.whole(objective)
    loop = Loop(RunAxis(), layout, shared, method)
    return loop, layout, run, batched_alike(layout.pack(jax.tree.map(jnp.asarray, run)))


def complete(state: State, objective: Objective, method: Method) -> State:
    """Do all that is left of one run, from the beginning of a round."""
    loop, layout, _, buffers = _of_one(state, objective, method)
    return layout.unpack(loop.rounds([], buffers, 1)).state


def rounds(state: State, objective: Objective, method: Method) -> State:
    """Do as many whole rounds as a `step` has, from the beginning of one."""
    loop, layout, run, buffers = _of_one(state, objective, method)
    number = max(method.step_ticks(run.task) // layout.ticks, 1)

    def going(carry: tuple[Array, Buffers]) -> Array:
        return (carry[0] < number) & in_any_run(is_live(carry[1]))

    def one(carry: tuple[Array, Buffers]) -> tuple[Array, Buffers]:
        return carry[0] + 1, loop.round([], carry[1])

    return layout.unpack(jax.lax.while_loop(going, one, (jnp.int32(0), buffers))[1]).state


def step(state: State, objective: Objective, method: Method, starts: bool) -> State:
    """Take the ticks of a `step`, from anywhere in a round, or else those of the `starts`."""
    loop, layout, run, buffers = _of_one(state, objective, method)

    def is_due(buffers: Buffers) -> Array:
        if not starts:
            return is_live(buffers)
        return is_live(buffers) & (
            layout.unpack(buffers).state._progress.spent < len(state._starts.x)
        )

    def part_of_round(carry: tuple[Array, Array, Buffers]) -> tuple[Array, Array, Buffers]:
        left, first, buffers = carry
        end = jnp.minimum(first + left, layout.ticks)
        tick, buffers = loop.ticks([], first, lambda i, each: (i < end) & is_due(each), buffers)
        is_over = (tick == layout.ticks) | ~is_live(buffers)
        buffers = when(is_over, functools.partial(loop.review, []), buffers)
        return left - (end - first), jnp.where(is_over, 0, tick), buffers

    number = NEVER if starts else method.step_ticks(run.task)
    _, tick, buffers = jax.lax.while_loop(
        lambda carry: (carry[0] > 0) & is_due(carry[2]),
        part_of_round,
        (jnp.int32(number), state._tick, buffers),
    )
    return dataclasses.replace(layout.unpack(buffers).state, _tick=tick)


def in_slots(runs: RunAxis, shared: Shared, own: list[Any]) -> Result:
    """Solve a run for each row of the `own` leaves of their inputs, in these slots."""
    every, first = dataclasses.replace(runs, size=len(own[0])), shared.joined(rows(own, 0))
    objective, needed = Shared.split(shared.joined(own).objective, first.objective)

    def begin(shared: Shared, own: list[Any]) -> tuple[Buffers, Layout]:
        inputs = shared.joined(own)
        return parts.begin(RunAxis(), inputs.words, inputs.task, inputs.method, inputs.options)

    def finish(shared: Shared, given: tuple[list[Any], Buffers]) -> Result:
        (_, objective, method, _), run = shared.joined(given[0]), layout.unpack(given[1])
        return report(objective.signature.fun_dtype, run.state, run.task, method, objective)

    own, needed = every.inward((own, needed))
    buffers, layout = every.each(begin, shared, own)
    loop = Loop(runs, layout, objective, first.method)
    return every.outward(every.each(finish, shared, (own, slots.solve(loop, needed, buffers))))
