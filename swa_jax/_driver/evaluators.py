"""How a run that Python advances gets the values of an objective that is written in JAX."""

import dataclasses
import functools
import math
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._driver import code, disk
from swa_jax._driver.routines import Recipe, plainly_on, put_on, routines_for, shapes_of
from swa_jax._driver.runs import RunAxis, Shared
from swa_jax._methods.protocol import Batch
from swa_jax._numerics.arrays import each_row, put_row, rows, take_row
from swa_jax._numerics.modes import checks_values, own_modes
from swa_jax._problem.jaxprs import bytes_computed
from swa_jax._problem.objective import Objective, Program
from swa_jax._xla import compiler
from swa_jax._xla.compiler import Effort

LIGHT = 2**14  # An objective that computes fewer bytes is dearer to compile than to run.
# Numbers in a point's slopes. A CPU takes larger points in turn, since a batch of them would fall
# out of its cache.
LARGE = 2**13

# From a batch and whether gradients are needed, to values and slopes, or None if time is up.
Evaluate = Callable[[Batch, bool], Any]


def for_phases(objective: Objective, device: Any, width: int | None) -> Evaluate:
    """For batches that are all padded to one `width`, or else that have their own sizes."""
    if not isinstance(objective.program, Program):
        return functools.partial(_untraced, objective)
    with plainly_on(device):
        params = jax.device_put((objective.params, objective.logs))
    forms = objective.program, code.form(params), device, disk.settings()
    large = objective.size * math.prod(objective.signature.values) > LARGE
    in_turn = bool(width) or (large and device.platform == "cpu")

    def begin(size: int, gradients: bool) -> Future[Any]:
        def evaluate(params: Any, batch: Batch) -> tuple[Array, Any]:
            own = dataclasses.replace(objective, params=params[0], logs=params[1])
            if in_turn:
                return _in_turn(functools.partial(own.evaluate, gradients=gradients), batch)
            return jax.vmap(lambda row: own.evaluate(row, gradients))(batch)

        def lower() -> Future[Any]:
            x = jax.ShapeDtypeStruct((size, objective.size), objective.signature.dtype)
            with plainly_on(device):
                lowered = jax.jit(evaluate).lower(
                    params, Batch.shapes(x, objective.signature.noisy)
                )
            light = bytes_computed(objective.program.jaxpr) <= LIGHT
            effort = Effort.HASTY if light else Effort.FULL
            return code.in_background(lambda: compiler.compiled(lowered, device, effort))

        with code.compiling():
            return code.remembered((*forms, size, in_turn, gradients), lower)

    @functools.cache
    def compiled(size: int, gradients: bool) -> Any:
        with code.compiling():
            return begin(size, gradients).result()

    def evaluate(batch: Batch, gradients: bool) -> tuple[Any, Any]:
        return compiled(len(batch.x), gradients or bool(width))(params, batch)

    if width:
        begin(width, True)  # It compiles while the solver's own code is fetched.
    return functools.partial(_checked, objective, evaluate) if checks_values() else evaluate


class Evaluator:
    """The compiled objective for the batches of runs of the engine. It begins to compile at once.

    The residuals of a fit are condensed by a program of the solver's, which comes from the disk.
    """

    def __init__(
        self,
        one: Objective,
        shared: Shared,
        own: list[Any],
        runs: RunAxis,
        streams: int,
        device: Any,
    ) -> None:
        """The objective of `one` run is like those that `shared` and its `own` leaves make up."""
        self._shared, self._condenser = shared, one.condenser
        lone_on_cpu = runs.axis is None and device.platform == "cpu"
        # An effect, such as a print, is to happen only at the points that are counted.
        in_turn = (lone_on_cpu and streams > 1) or (
            runs.size > 1 and bool(one.program.jaxpr.effects)
        )

        def of_run(shared: Shared, given: tuple[list[Any], Batch]) -> tuple[Any, Any]:
            objective = shared.joined(given[0])

            def of_point(row: Batch) -> tuple[Array, Array]:
                return objective.uncondensed(row.x)

            answers = (_in_turn if in_turn else each_row)(of_point, given[1])
            return answers, objective.loss and objective.loss.scale

        def evaluate(shared: Shared, own: list[Any], batch: Batch) -> tuple[Any, Any]:
            return (runs.in_turn if in_turn else runs.each)(of_run, shared, (own, batch))

        def lower() -> tuple[Future[Any], Any]:
            x = jax.ShapeDtypeStruct((runs.size, streams, one.size), one.signature.dtype)
            with plainly_on(device):
                batch = jax.eval_shape(
                    runs.inward, Batch(x, jax.ShapeDtypeStruct(x.shape[:2], bool))
                )
                lowered = jax.jit(evaluate).lower(shared, own, batch)
            light = runs.size * bytes_computed(one.program.jaxpr) <= LIGHT
            effort = Effort.HASTY if light else Effort.LANES if runs.lanes else Effort.FULL
            compiled = code.in_background(lambda: compiler.compiled(lowered, device, effort))
            return compiled, shapes_of(lowered.out_info)

        with code.compiling():
            key = code.form((shared, own)), runs, streams, device, disk.settings()
            self._compiled, shapes = code.remembered(key, lower)
        if (condenser := self._condenser) is not None:

            def condense(answers: Any, scale: Any) -> tuple[Array, Array]:
                def of_run(_: None, own: Any) -> tuple[Array, Array]:
                    return each_row(functools.partial(condenser, scale=own[1]), *own[0])

                return runs.each(of_run, None, (answers, scale))

            self._routines = routines_for((condenser, runs, code.form(shapes)), device)
            recipe = Recipe(
                condense, shapes, Effort.LANES if runs.lanes else Effort.FULL, lanes=runs.lanes
            )
            self._routines.prepare("condense", lambda _: recipe)

    @functools.cached_property
    def _evaluate(self) -> Any:
        with code.compiling():
            return self._compiled.result()

    @functools.cached_property
    def _condense(self) -> Any:
        return self._routines.caller("condense")

    def __call__(self, own: list[Any], batch: Batch) -> tuple[Array, Array]:
        answers, scale = self._evaluate(self._shared, own, batch)
        return answers if self._condenser is None else self._condense(*answers, scale)


def for_one_run(objective: Objective, streams: int, device: Any) -> Evaluate:
    """For the batches of a lone run of the engine."""
    if not isinstance(objective.program, Program):
        return functools.partial(_untraced, objective)
    shared = put_on(device, Shared.whole(objective))
    evaluator = Evaluator(objective, shared, [], RunAxis(), streams, device)

    def evaluate(batch: Batch, gradients: bool) -> tuple[Array, Array]:
        return evaluator([], batch)

    return functools.partial(_checked, objective, evaluate) if checks_values() else evaluate


def _checked(objective: Objective, evaluate: Evaluate, *batch: Any) -> tuple[Any, Any]:
    """A batch that fails JAX's check for NaN is computed again, so that it names the operation."""
    with own_modes():
        answers = evaluate(*batch)
    if not all(np.isfinite(each).all() for each in answers):
        _untraced(objective, *batch)
    return answers


def _in_turn(evaluate: Callable[[Batch], Any], batch: Batch) -> tuple[Array, Array]:
    """One copy of the objective serves batches of every size, and computes no other point."""
    size, evaluate = len(batch.x), jax.jit(evaluate)  # It is then traced once.
    index = jnp.arange(size, dtype=jnp.uint32)

    def first_from(row: Any) -> Array:
        return jnp.min(jnp.where(batch.wanted & (index >= row), index, size))

    def one(loop: tuple[Array, Any]) -> tuple[Array, Any]:
        row, answers = loop
        return first_from(row + 1), put_row(answers, row, evaluate(take_row(batch, row)))

    shapes = jax.eval_shape(evaluate, rows(batch, 0))
    first = first_from(0), jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), shapes)
    return jax.lax.while_loop(lambda loop: loop[0] < size, one, first)[1]


def _untraced(objective: Objective, batch: Batch, gradients: bool) -> tuple[Any, Any]:
    batch, (fun, grad) = jax.device_get(batch), map(np.array, objective.blank(len(batch.x)))
    for row in np.flatnonzero(batch.wanted):
        fun[row], grad[row] = objective.evaluate(jax.tree.map(jnp.asarray, rows(batch, row)))
    return fun, grad
