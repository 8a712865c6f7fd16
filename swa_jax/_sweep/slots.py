"""Runs that are made of ticks, side by side in a fixed number of slots.

A run that is done gives its slot to one that waits, so few points are computed in vain. A tick
reads nothing but its own run, so a result does not depend on its slot or on its neighbors.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods.protocol import TICK, Batch
from swa_jax._methods.streams.state import each_stream
from swa_jax._numerics import kernels
from swa_jax._numerics.arrays import count, rows
from swa_jax._numerics.control import repeated, ticks_between_checks
from swa_jax._numerics.lanes import batch_last
from swa_jax._numerics.packing import Packing
from swa_jax._run import fused
from swa_jax._run.options import task_of
from swa_jax._run.result import Result
from swa_jax._run.state import Course, State
from swa_jax._sweep.runs import Inputs

IDLE = 1 / 16  # The share of the slots that may stand idle before they are refilled.

# From what all runs share and what one has of its own, to the inputs of that run.
Assemble = Callable[[Any, Any], Inputs]


class _Pool(NamedTuple):
    """The packed states of all runs, and which of them are in the slots."""

    states: list[Array]  # Each has a row for each run.
    seated: Array
    begun: Array  # How many have had a slot.


def solve(assemble: Assemble, shared: Any, own: Any, slots: int, lanes: bool) -> Result:
    """Solve a run for each row of `own`. With `lanes`, their arrays have the batch last."""
    runs, axis = len(jax.tree.leaves(own)[0]), -1 if lanes else 0

    def each(function: Callable[..., Any], *arguments: Any) -> Any:
        """Apply a function of one run's inputs, and of further arguments, to a batch."""

        def one(shared: Any, arguments: tuple[Any, ...]) -> Any:
            return function(assemble(shared, arguments[0]), *arguments[1:])

        return (functools.partial(batch_last, one) if lanes else jax.vmap(one, (None, 0)))(
            shared, arguments
        )

    def moved(tree: Any, source: int, target: int) -> Any:
        return jax.tree.map(lambda a: jnp.moveaxis(a, source, target), tree)

    packer = _Packer()

    def until(stop: Callable[[Array], Array], own: Any, states: list[Array]) -> list[Array]:
        """Tick until the number of runs that are done is enough to `stop`."""
        own = moved(own, 0, axis)

        def tick(states: list[Array]) -> list[Array]:
            batch = each(packer.ask, own, states)
            answers = each(_evaluate, own, batch)
            tell = kernels.compact(functools.partial(each, packer.tell))
            return [
                jnp.concatenate(parts, 0 if lanes else 1)
                for parts in tell(own, states, batch, answers)
            ]

        def going(states: list[Array]) -> Array:
            return ~stop(count(packer.done(moved(states, axis, 0))))

        some = functools.partial(repeated, ticks_between_checks(), tick)
        return moved(jax.lax.while_loop(going, some, moved(states, 0, axis)), axis, 0)

    def refill(pool: _Pool) -> _Pool:
        enough = jnp.where(pool.begun < runs, math.ceil(IDLE * slots), slots)
        ended = until(lambda done: done >= enough, *rows((own, pool.states), pool.seated))
        free = packer.done(ended)
        following = pool.begun + jnp.cumsum(free, dtype=jnp.int32) - 1
        return _Pool(
            [
                a.at[pool.seated].set(b, unique_indices=True)
                for a, b in zip(pool.states, ended, strict=True)
            ],
            jnp.where(free & (following < runs), following, pool.seated),
            pool.begun + count(free),
        )

    def unfinished(pool: _Pool) -> Array:
        return (pool.begun < runs) | ~packer.done(rows(pool.states, pool.seated)).all()

    states = moved(each(packer.begin, moved(own, 0, axis)), axis, 0)
    if slots >= runs:
        states = until(lambda done: done == runs, own, states)
    else:
        first = _Pool(states, jnp.arange(slots, dtype=jnp.int32), jnp.int32(slots))
        states = jax.lax.while_loop(unfinished, refill, first).states
    return moved(each(packer.conclude, *moved((own, states), 0, axis)), axis, 0)


def _evaluate(inputs: Inputs, batch: Batch) -> tuple[Array, Array]:
    return each_stream(inputs.objective.evaluate, batch)


class _Packer:
    """The parts of one run, on a state that is packed into a few buffers.

    Then a refill moves a few arrays and not a hundred, and each would cost a kernel to compile.
    """

    def begin(self, inputs: Inputs) -> list[Array]:
        state = fused.begin(*inputs)
        leaves, self._structure = jax.tree.flatten(state)
        self._packing = Packing(leaves)
        return list(map(jnp.concatenate, self._packing.parts(leaves)))

    def ask(self, inputs: Inputs, buffers: list[Array]) -> Batch:
        state = self._opened(buffers)
        return _course(inputs, state).ask(TICK, state)[1]

    def tell(self, inputs: Inputs, buffers: list[Array], batch: Batch, answers: Any) -> list[Array]:
        state = self._opened(buffers)
        state = _course(inputs, state).tell(TICK, state, batch, *answers)
        return self._packing.parts(jax.tree.leaves(state))

    def conclude(self, inputs: Inputs, buffers: list[Array]) -> Result:
        return fused.conclude(self._opened(buffers), inputs.objective, inputs.method)

    def done(self, states: list[Array]) -> Array:
        """Return whether each row's run is done, which is the first field of a state."""
        buffer, offset = self._packing.places[0]
        return states[buffer][:, offset] != 0

    def _opened(self, buffers: list[Array]) -> State:
        return jax.tree.unflatten(self._structure, self._packing.unpack(buffers))


def _course(inputs: Inputs, state: State) -> Course:
    task = task_of(inputs.objective, inputs.method, None, False)
    return Course(inputs.method, task, len(state._starts.x))
