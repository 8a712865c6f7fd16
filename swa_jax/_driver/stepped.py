"""A batch of runs that Python advances. Only their objective is compiled for them."""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from swa_jax._driver import fused_ticks, slots
from swa_jax._driver.buffers import Buffers, wanted_in
from swa_jax._driver.evaluators import Condensing, Evaluator, Rows
from swa_jax._driver.report import presented
from swa_jax._driver.routines import plainly_on, strong
from swa_jax._driver.runs import RunAxis, Shared
from swa_jax._driver.stored import Stored
from swa_jax._linalg.arrays import rows
from swa_jax._run.options import Inputs
from swa_jax._run.result import Result
from swa_jax._xla import inline


class Cancelled(Exception):
    """Another thread has failed, or the user has pressed Ctrl-C."""


class Stepped:
    """Solves any range of the runs of a sweep, in slots. Several threads may call it at once."""

    def __init__(self, stacked: Inputs, first: Inputs, runs: RunAxis) -> None:
        """`stacked` is like the `first` run's inputs, with an axis on each leaf that differs."""
        method, count = first.method, len(stacked.words)
        self.runs, self.cancelled, device = runs, threading.Event(), inline.device()
        self._objective, self._own = Shared.split(stacked.objective, first.objective)

        def to_begin(inputs: Inputs) -> Any:
            task = inputs.task
            return jax.tree.map(strong, (inputs.words, task, inputs.method, inputs.options))

        # Each run gets all of these, so that the code does not depend on which of them differ.
        one = to_begin(first)
        self._inputs = jax.tree.map(
            lambda leaf, own: np.broadcast_to(leaf, (count, *own.shape)), to_begin(stacked), one
        )
        index, dtype = np.zeros(runs.size, int), first.objective.signature.fun_dtype
        own, streams = self._taken(self._own, index), method.points_at_once(one[1])
        self._stored = stored = Stored(runs, one[1], method, device)
        # A later change of program would make a run's rounding depend on the others.
        fuses = fused_ticks.first_tick(first.objective, stacked.options, runs.size, streams) == 0
        if not fuses:
            shared, condenser = jax.device_put(self._objective, device), first.objective.condenser
            self._evaluate = Evaluator(
                first.objective, shared, own, runs, Rows.of(method, one[1]), device
            )
            self._condense = Condensing(condenser, runs, self._evaluate.shapes, device)
        shapes = stored.prepare_to_begin(*self._taken(self._inputs, index))
        stored.prepare(*shapes, dtype, *([] if fuses else ["tick"]), "review", "finish")
        self._ticks = (
            fused_ticks.compiled(self._objective, own, method, stored)
            if fuses
            else self._one_by_one
        )

    def _taken(self, tree: Any, index: np.ndarray) -> Any:
        return self.runs.inward(rows(tree, index))

    def solve(self, start: int, end: int) -> Result:
        """Return the results of these runs, in NumPy."""
        size = self.runs.size
        numbers = np.arange(start, end + (start - end) % size)
        index = np.minimum(numbers, end - 1)  # Repeats with no budget fill the last block.
        words, task, method, options = rows(self._inputs, index)
        options = dataclasses.replace(options, max_evals=options.max_evals * (numbers < end))
        blocks = [slice(i, i + size) for i in range(0, len(index), size)]
        with plainly_on(inline.device()), jax.transfer_guard("allow"):
            begun = (
                self._stored.begin(*self.runs.inward(rows((words, task, method, options), block)))
                for block in blocks
            )
            buffers = self.runs.inward(self._joined(list(begun)))
            ended = self.runs.outward(slots.solve(self, self._taken(self._own, index), buffers))
            results = [self._stored.finish(self.runs.inward(rows(ended, each))) for each in blocks]
        results = rows(self._joined(results), slice(end - start))
        return presented(results, self._objective.joined(rows(self._own, slice(start, end))))

    def _joined(self, blocks: list[Any]) -> Any:
        """Return the arrays of all the blocks in NumPy, with the runs first."""
        blocks = self.runs.outward(jax.tree.map(np.asarray, blocks))
        return jax.tree.map(lambda *each: np.concatenate(each), *blocks)

    def _one_by_one(self, buffers: Buffers, first: int, end: int, own: list[Any]) -> Buffers:
        for tick in range(first, end):
            answers = self._condense(self._evaluate(own, self._stored.layout.batch(buffers)))
            buffers = self._stored.tick(buffers, tick, *answers)
            if not _wanted(buffers).any():
                break
        return buffers

    # The rest makes it a `slots.Loop`.

    def while_loop(
        self, going: Callable[[Any], Any], work: Callable[[Any], Any], carry: Any, /
    ) -> Any:
        while going(carry):
            carry = work(carry)
        return carry

    def rounds(self, own: list[Any], buffers: Buffers, enough: Any) -> Buffers:
        stored, own = self._stored, jax.device_put(own)
        while slots.are_done(self.runs, _wanted(buffers)).sum() < enough:
            if self.cancelled.is_set():
                raise Cancelled
            buffers = stored.review(self._ticks(buffers, 0, stored.layout.ticks, own))
        return list(map(np.asarray, buffers))

    def copied(self, target: Any, to: Any, source: Any, origins: Any, mask: Any) -> Any:
        to, origins = ((..., a[mask]) if self.runs.axis else a[mask] for a in (to, origins))

        def copy(target: np.ndarray, source: np.ndarray) -> np.ndarray:
            if len(self.runs.outward(target)) == self.runs.size:  # JAX may hold the slots' arrays.
                target = np.array(target, order="C")
            target[to] = source[origins]
            return target

        return jax.tree.map(copy, target, source)


def _wanted(buffers: Buffers) -> np.ndarray:
    return np.asarray(wanted_in(buffers))
