"""How a run that Python advances gets the values of an objective that is written in JAX."""

import dataclasses
import functools
import math
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._core.task import Batch
from swa_jax._driver import code, disk
from swa_jax._driver.routines import Recipe, plainly_on, put_on, routines_for, shapes_of
from swa_jax._driver.runs import RunAxis, Shared
from swa_jax._linalg.arrays import each_row, put_row, rows, take_row
from swa_jax._problem.jaxprs import bytes_computed
from swa_jax._problem.objective import Objective, Program
from swa_jax._problem.residuals import Condenser
from swa_jax._xla import compiler
from swa_jax._xla.compiler import Effort, suits_haste
from swa_jax._xla.modes import checks_values, own_modes

LIGHT = 2**14  # An objective that computes fewer bytes is dearer to compile than to run.
# Numbers in a point's slopes. A CPU takes larger points in turn, since a batch of them would fall
# out of its cache.
LARGE = 2**13

# From a batch and whether gradients are needed, to values and slopes, or None if time is up.
Evaluate = Callable[[Batch, bool], Any]


class Answers(NamedTuple):
    """The objective at a batch. For a fit, they may be its plain residuals and their Jacobian."""

    values: Any
    slopes: Any
    scale: Any  # Of a robust loss.


def for_phases(objective: Objective, device: Any, width: int | None) -> Evaluate:
    """For batches that are all padded to one `width`, or else that have their own sizes."""
    if not isinstance(objective.program, Program):
        return functools.partial(_untraced, objective)
    with plainly_on(device):
        params = jax.device_put((objective.params, objective.logs))
    forms = objective.program, code.form(params), device, disk.settings()
    large = objective.size * math.prod(objective.signature.values) > LARGE
    in_turn = bool(width or objective.program.jaxpr.effects) or (large and device.platform == "cpu")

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
    """The compiled objective for batches of runs of the engine. It begins to compile at once.

    It leaves the residuals of a fit to `Condensing`.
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
        self._shared = shared
        has_idle_rows = runs.axis is None and streams > 1 and device.platform == "cpu"
        # An effect, such as a print, is to happen only at the points that are counted.
        in_turn = has_idle_rows or (runs.size * streams > 1 and bool(one.program.jaxpr.effects))

        def of_run(shared: Shared, given: tuple[list[Any], Batch]) -> Answers:
            objective = shared.joined(given[0])
            rows = _in_turn if in_turn else each_row
            values, slopes = rows(lambda row: objective.uncondensed(row.x), given[1])
            return Answers(values, slopes, objective.loss and objective.loss.scale)

        def evaluate(shared: Shared, own: list[Any], batch: Batch) -> Answers:
            return (runs.in_turn if in_turn else runs.each)(of_run, shared, (own, batch))

        def lower() -> tuple[Future[Any], Answers]:
            x = jax.ShapeDtypeStruct((runs.size, streams, one.size), one.signature.dtype)
            batch = Batch(x, jax.ShapeDtypeStruct(x.shape[:2], bool))  # pyright: ignore[reportArgumentType]
            with plainly_on(device):
                lowered = jax.jit(evaluate).lower(shared, own, jax.eval_shape(runs.inward, batch))
            light = runs.size * bytes_computed(one.program.jaxpr) <= LIGHT
            effort = Effort.HASTY if light else Effort.LANES if runs.lanes else Effort.FULL
            compiled = code.in_background(lambda: compiler.compiled(lowered, device, effort))
            return compiled, shapes_of(lowered.out_info)

        with code.compiling():
            key = code.form((shared, own)), runs, streams, device, disk.settings()
            self._compiled, self.shapes = code.remembered(key, lower)

    @functools.cached_property
    def _evaluate(self) -> Any:
        with code.compiling():
            return self._compiled.result()

    def __call__(self, own: list[Any], batch: Batch) -> Answers:
        return self._evaluate(self._shared, own, batch)


class Condensing:
    """Turns such answers into the values and slopes that a tick takes.

    For a fit, that is a program which depends on shapes alone, and so comes from the disk.
    """

    def __init__(
        self, condenser: Condenser | None, runs: RunAxis, shapes: Answers, device: Any
    ) -> None:
        self._condenses = condenser is not None
        if condenser is None:
            return

        def of_run(_: None, answers: Answers) -> tuple[Array, Array]:
            one = functools.partial(condenser, scale=answers.scale)
            return each_row(one, answers.values, answers.slopes)

        light = suits_haste(shapes.slopes.size)
        effort = Effort.LANES if runs.lanes else Effort.HASTY if light else Effort.FULL
        recipe = Recipe(
            functools.partial(runs.each, of_run, None), (shapes,), effort, lanes=runs.lanes
        )
        self._routines = routines_for((condenser, runs, code.form(shapes)), device)
        self._routines.prepare("condense", lambda _: recipe)

    @functools.cached_property
    def _condense(self) -> Any:
        return self._routines.caller("condense")

    def __call__(self, answers: Answers) -> tuple[Array, Array]:
        return self._condense(*answers) if self._condenses else (answers.values, answers.slopes)


def for_one_run(objective: Objective, streams: int, device: Any, solver: Any) -> Evaluate:
    """For a lone run of the engine. The `solver` may have another device than the objective."""
    if not isinstance(objective.program, Program):
        return functools.partial(_untraced, objective)
    shared = put_on(device, Shared.whole(objective))
    evaluator = Evaluator(objective, shared, [], RunAxis(), streams, device)
    condensing = Condensing(objective.condenser, RunAxis(), evaluator.shapes, solver)

    def passed(arrays: Any) -> Any:
        return arrays if solver is device else jax.tree.map(np.asarray, arrays)

    def evaluate(batch: Batch, gradients: bool) -> tuple[Array, Array]:
        return condensing(passed(evaluator([], passed(batch))))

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
