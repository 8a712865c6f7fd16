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
from swa_jax._numerics import kernels
from swa_jax._numerics.arrays import count, each_row, rows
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
    """Solve a run for each row of `own`. With `lanes`, the arrays of a tick have the batch last."""
    runs, batch = len(jax.tree.leaves(own)[0]), _Batched(assemble, shared, lanes)

    def unfinished(pool: _Pool) -> Array:
        return (pool.begun < runs) | ~batch.done(rows(pool.states, pool.seated)).all()

    def refill(pool: _Pool) -> _Pool:
        enough = jnp.where(pool.begun < runs, math.ceil(IDLE * slots), slots)
        ended = batch.until(enough, *rows((own, pool.states), pool.seated))
        states = jax.tree.map(lambda a, b: a.at[pool.seated].set(b), pool.states, ended)
        free = batch.done(ended)
        following = pool.begun + jnp.cumsum(free, dtype=jnp.int32) - 1
        seated = jnp.where(free & (following < runs), following, pool.seated)
        return _Pool(states, seated, pool.begun + count(free))

    states = batch.begin(own)
    if slots >= runs:
        return batch.conclude(own, batch.until(runs, own, states))
    first = _Pool(states, jnp.arange(slots, dtype=jnp.int32), jnp.int32(slots))
    return batch.conclude(own, jax.lax.while_loop(unfinished, refill, first).states)


class _Batched:
    """The parts of a run, for a row of them. `begin` must be called first.

    A state is packed into a few buffers. Then a refill moves a few arrays and not a hundred, each
    of which would cost a kernel to compile.
    """

    _structure: Any
    _packing: Packing

    def __init__(self, assemble: Assemble, shared: Any, lanes: bool) -> None:
        self._assemble, self._shared, self._lanes = assemble, shared, lanes

    def begin(self, own: Any) -> list[Array]:
        def one(inputs: Inputs) -> list[Array]:
            leaves, self._structure = jax.tree.flatten(fused.begin(*inputs))
            self._packing = Packing(leaves)
            return list(map(jnp.concatenate, self._packing.parts(leaves)))

        return self._outward(self._each(one, self._inward(own)))

    def until(self, enough: Array | int, own: Any, states: list[Array]) -> list[Array]:
        """Tick until so many of these runs are done."""
        tick = jax.named_scope("swa_tick")(functools.partial(self._tick, self._inward(own)))
        states = jax.lax.while_loop(
            lambda states: count(self.done(self._outward(states))) < enough,
            functools.partial(repeated, ticks_between_checks(), tick),
            self._inward(states),
        )
        return self._outward(states)

    def done(self, states: list[Array]) -> Array:
        """Return whether each run is done, which is the first field of a state."""
        buffer, offset = self._packing.places[0]
        return states[buffer][:, offset] != 0

    def conclude(self, own: Any, states: list[Array]) -> Result:
        def one(inputs: Inputs, buffers: list[Array]) -> Result:
            return fused.conclude(self._opened(buffers), inputs.objective, inputs.method)

        return self._outward(self._each(one, *self._inward((own, states))))

    def _tick(self, own: Any, states: list[Array]) -> list[Array]:
        def ask(inputs: Inputs, buffers: list[Array]) -> Batch:
            return _course(inputs).ask(TICK, self._opened(buffers))[1]

        def evaluate(inputs: Inputs, batch: Batch) -> tuple[Array, Array]:
            return each_row(inputs.objective.evaluate, batch)

        def tell(inputs: Inputs, buffers: list[Array], batch: Batch, answers: Any) -> Any:
            state = _course(inputs).tell(TICK, self._opened(buffers), batch, *answers)
            return self._packing.parts(jax.tree.leaves(state))

        batch = self._each(ask, own, states)
        answers = self._each(evaluate, own, batch)
        told = kernels.compact(functools.partial(self._each, tell))(own, states, batch, answers)
        return [jnp.concatenate(parts, axis=0 if self._lanes else 1) for parts in told]

    def _each(self, function: Callable[..., Any], own: Any, *others: Any) -> Any:
        """Apply a function of one run's inputs, and of further arguments, to all runs."""

        def one(shared: Any, arguments: tuple[Any, ...]) -> Any:
            return function(self._assemble(shared, arguments[0]), *arguments[1:])

        every = functools.partial(batch_last, one) if self._lanes else jax.vmap(one, (None, 0))
        return every(self._shared, (own, *others))

    def _inward(self, tree: Any) -> Any:
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), tree) if self._lanes else tree

    def _outward(self, tree: Any) -> Any:
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), tree) if self._lanes else tree

    def _opened(self, buffers: list[Array]) -> State:
        return jax.tree.unflatten(self._structure, self._packing.unpack(buffers))


def _course(inputs: Inputs) -> Course:
    return Course(inputs.method, task_of(inputs.objective, inputs.method, None, False), 1)
