"""The parts of a run in one compiled loop, with one copy of the objective."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.task import Batch
from swa_jax._driver import code, parts, slots
from swa_jax._driver.buffers import Buffers, Layout, Run, batch_of
from swa_jax._driver.parts import Parts
from swa_jax._driver.report import report
from swa_jax._driver.runs import RunAxis, Shared
from swa_jax._linalg.arrays import count, each_row, rows
from swa_jax._problem.objective import Objective
from swa_jax._run.options import task_of
from swa_jax._run.result import Result
from swa_jax._run.state import State
from swa_jax._search.protocol import Engine
from swa_jax._xla import kernels
from swa_jax._xla.control import batched_alike, in_any_run, on_accelerator, when


class Loop:
    """The loop for a batch of runs. `own` holds the leaves in which their objectives differ."""

    while_loop = staticmethod(jax.lax.while_loop)

    def __init__(self, runs: RunAxis, layout: Layout, objective: Shared, method: Engine) -> None:
        self.runs, self._objective, self._has_user_code = runs, objective, method.has_user_code
        self._parts = Parts(runs, layout, jax.tree.structure(method))

    def tick(self, own: list[Any], tick: Array, buffers: Buffers) -> Buffers:
        def evaluate(objective: Shared, given: tuple[list[Any], Batch]) -> tuple[Array, Array]:
            return each_row(objective.joined(given[0]).evaluate, given[1])

        with jax.named_scope("swa_tick"):
            values, slopes = self.runs.each(evaluate, self._objective, (own, batch_of(buffers)))
            if not self.runs.lanes and not on_accelerator():
                # XLA would copy a cheap objective into each kernel that reads its gradient.
                slopes = kernels.computed_once(slopes)
            return self._compact(_tick, buffers, tick, values, slopes)

    def review(self, buffers: Buffers) -> Buffers:
        with jax.named_scope("swa_review"):
            buffers = self._compact(_review, buffers)
            return self._parts.own_offers(buffers) if self._has_user_code else buffers

    def _compact(self, part: Callable[..., Buffers], *arguments: Any) -> Buffers:
        """It does not depend on the objective, so it is traced once for each shape."""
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
        """Do a round, whose ticks end early once no run is live. A GPU would wait to learn that."""
        ticks = self._parts.layout.ticks

        def going(tick: Array, buffers: Buffers) -> Array:
            return (tick < ticks) & in_any_run(_is_live(buffers))

        if on_accelerator():
            buffers = jax.lax.fori_loop(0, ticks, functools.partial(self.tick, own), buffers)
        else:
            _, buffers = self.ticks(own, jnp.int32(0), going, buffers)
        return self.review(buffers)

    def rounds(self, own: list[Any], buffers: Buffers, enough: Array | int) -> Buffers:
        """Do rounds until so many of the runs are done."""

        def going(buffers: Buffers) -> Array:
            return in_any_run(count(slots.are_done(self.runs, batch_of(buffers).wanted)) < enough)

        return jax.lax.while_loop(going, functools.partial(self.round, own), buffers)

    def copied(self, target: Any, to: Array, source: Any, origins: Array, mask: Array) -> Any:
        def copy(target: Array, source: Array) -> Array:
            target, source = self.runs.outward((target, source))
            target = target.at[jnp.where(mask, to, len(target))].set(source[origins], mode="drop")
            return self.runs.inward(target)

        return jax.tree.map(copy, target, source)


def _is_live(buffers: Buffers) -> Array:
    return jnp.any(batch_of(buffers).wanted)


def _tick(parts: Parts, *arguments: Any) -> Buffers:
    return kernels.compact(parts.tick, parts.runs.lanes)(*arguments)


def _review(parts: Parts, buffers: Buffers) -> Buffers:
    return kernels.compact(parts.review, parts.runs.lanes)(buffers)


def _of_one(state: State, objective: Objective, method: Engine) -> tuple[Loop, Layout, Buffers]:
    run = Run.of(state, task_of(objective, method, None, False), method)
    layout, shared = Layout.of(run), Shared.whole(objective)
    loop = Loop(RunAxis(), layout, shared, method)
    return loop, layout, batched_alike(layout.pack(jax.tree.map(jnp.asarray, run)))


def complete(state: State, objective: Objective, method: Engine) -> State:
    """Do all that is left of one run, from the beginning of a round."""
    loop, layout, buffers = _of_one(state, objective, method)
    return layout.unpack(loop.rounds([], buffers, 1)).state


def step(state: State, objective: Objective, method: Engine) -> State:
    """Do the rounds of a `step`, from the beginning of one."""
    loop, layout, buffers = _of_one(state, objective, method)
    rounds = max(method.step_ticks // layout.ticks, 1)

    def going(carry: tuple[Array, Buffers]) -> Array:
        return (carry[0] < rounds) & in_any_run(_is_live(carry[1]))

    def one(carry: tuple[Array, Buffers]) -> tuple[Array, Buffers]:
        return carry[0] + 1, loop.round([], carry[1])

    return layout.unpack(jax.lax.while_loop(going, one, (jnp.int32(0), buffers))[1]).state


def ticks(state: State, objective: Objective, method: Engine, number: int) -> State:
    """Take so many ticks, from anywhere in a round. A run that is done stays as it is."""
    loop, layout, buffers = _of_one(state, objective, method)

    def part_of_round(carry: tuple[Array, Array, Buffers]) -> tuple[Array, Array, Buffers]:
        left, first, buffers = carry
        end = jnp.minimum(first + left, layout.ticks)
        tick, buffers = loop.ticks([], first, lambda i, each: (i < end) & _is_live(each), buffers)
        is_over = (tick == layout.ticks) | ~_is_live(buffers)
        buffers = when(is_over, loop.review, buffers)
        return left - (tick - first), jnp.where(is_over, 0, tick), buffers

    _, tick, buffers = jax.lax.while_loop(
        lambda carry: (carry[0] > 0) & _is_live(carry[2]),
        part_of_round,
        (jnp.int32(number), state._phase, buffers),
    )
    return dataclasses.replace(layout.unpack(buffers).state, _phase=tick)


def in_slots(runs: RunAxis, shared: Shared, own: list[Any]) -> Result:
    """Solve a run for each row of the `own` leaves of their inputs, in these slots."""
    every, first = dataclasses.replace(runs, size=len(own[0])), shared.joined(rows(own, 0))
    objective, needed = Shared.split(shared.joined(own).objective, first.objective)

    def begin(shared: Shared, own: list[Any]) -> tuple[Buffers, Layout]:
        words, objective, method, options = shared.joined(own)
        return parts.begin(
            RunAxis(), words, task_of(objective, method, None, False), method, options
        )

    def finish(shared: Shared, given: tuple[list[Any], Buffers]) -> Result:
        (_, objective, method, _), run = shared.joined(given[0]), layout.unpack(given[1])
        return report(objective.signature.fun_dtype, run.state, run.task, method, objective)

    own, needed = every.inward((own, needed))
    buffers, layout = every.each(begin, shared, own)
    loop = Loop(runs, layout, objective, first.method)
    return every.outward(every.each(finish, shared, (own, slots.solve(loop, needed, buffers))))
