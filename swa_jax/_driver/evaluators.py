"""How a run that Python advances gets the values of an objective that is written in JAX."""

import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._core.task import Batch, Task
from swa_jax._driver import batches, code, disk
from swa_jax._driver.routines import Recipe, plainly_on, put_on, routines_for, shapes_of
from swa_jax._driver.runs import RunAxis, Shared
from swa_jax._linalg.arrays import each_row, rows
from swa_jax._problem.jaxprs import bytes_computed
from swa_jax._problem.objective import Objective, Program
from swa_jax._problem.residuals import Condenser
from swa_jax._search.protocol import Method
from swa_jax._xla import compiler
from swa_jax._xla.compiler import Effort, suits_haste
from swa_jax._xla.modes import checks_values, own_modes

LIGHT = 2**14  # An objective that computes fewer bytes is dearer to compile than to run.

# From a batch and whether gradients are needed, to values and slopes, or None if time is up.
Evaluate = Callable[[Batch, bool], Any]


class Answers(NamedTuple):
    """The objective at a batch. For a fit, they may be its plain residuals and their Jacobian."""

    values: Any
    slopes: Any
    scale: Any  # Of a robust loss.


class Rows(NamedTuple):
    """The batch of one run."""

    size: int
    mostly_idle: bool  # Few of its points are wanted, as a rule.

    @staticmethod
    def of(method: Method, task: Task) -> "Rows":
        return Rows(method.points_at_once(task), method.has_idle_rows)


class Evaluator:
    """The compiled objective for batches of runs. It begins to compile at once.

    It leaves the residuals of a fit to `Condensing`.
    """

    def __init__(
        self,
        one: Objective,
        shared: Shared,
        own: list[Any],
        runs: RunAxis,
        batch: Rows,
        device: Any,
    ) -> None:
        """The objective of `one` run is like those that `shared` and its `own` leaves make up."""
        self._shared = shared
        # An effect, such as a print, is to happen only at the points that are counted.
        in_turn = runs.size * batch.size > 1 and bool(one.program.jaxpr.effects)
        in_turn |= device.platform == "cpu" and batches.suits_turns(one, *batch)

        def of_run(shared: Shared, given: tuple[list[Any], Batch]) -> Answers:
            objective = shared.joined(given[0])
            rows = batches.in_turn if in_turn else each_row
            values, slopes = rows(functools.partial(objective.evaluate, condensed=False), given[1])
            return Answers(values, slopes, objective.loss and objective.loss.scale)

        def evaluate(shared: Shared, own: list[Any], batch: Batch) -> Answers:
            return (runs.in_turn if in_turn else runs.each)(of_run, shared, (own, batch))

        def lower() -> tuple[Future[Any], Answers]:
            shapes = jax.eval_shape(runs.inward, _shapes(one, runs.size, batch.size))
            with plainly_on(device):
                lowered = jax.jit(evaluate).lower(shared, own, shapes)
            light = runs.size * bytes_computed(one.program.jaxpr) <= LIGHT
            effort = Effort.HASTY if light else Effort.LANES if runs.lanes else Effort.FULL
            compiled = code.in_background(lambda: compiler.compiled(lowered, device, effort))
            return compiled, shapes_of(lowered.out_info)

        with code.compiling():
            key = code.form((shared, own)), runs, batch, device, disk.settings()
            self._compiled, self.shapes = code.remembered(key, lower)

    @functools.cached_property
    def _evaluate(self) -> Any:
        with code.compiling():
            return self._compiled.result()

    def __call__(self, own: list[Any], batch: Batch) -> Answers:
        return self._evaluate(self._shared, own, batch._replace(sloped=None))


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


def for_one_run(objective: Objective, rows: Rows, device: Any, solver: Any) -> Evaluate:
    """Return the function that evaluates the batches of a lone run.

    The `solver` may have another device than the objective.
    """
    if not isinstance(objective.program, Program):
        return functools.partial(_untraced, objective)
    shared = put_on(device, Shared.whole(objective))
    evaluator = Evaluator(objective, shared, [], RunAxis(), rows, device)
    condensing = Condensing(objective.condenser, RunAxis(), evaluator.shapes, solver)

    def passed(arrays: Any) -> Any:
        return arrays if solver is device else jax.tree.map(np.asarray, arrays)

    def evaluate(batch: Batch, gradients: bool) -> tuple[Array, Array]:
        return condensing(passed(evaluator([], passed(batch))))

    return functools.partial(_checked, objective, evaluate) if checks_values() else evaluate


def _checked(objective: Objective, evaluate: Evaluate, *batch: Any) -> tuple[Any, Any]:
    """Evaluate a batch while JAX checks for NaN.

    One that fails is computed again without compilation, so that the error names the operation.
    """
    with own_modes():
        answers = evaluate(*batch)
    if not all(np.isfinite(each).all() for each in answers):
        _untraced(objective, *batch)
    return answers


def _shapes(objective: Objective, *leading: int) -> Batch:
    """Return the shapes of a batch of points with these leading axes."""
    shaped: Any = jax.ShapeDtypeStruct
    batch = Batch(
        shaped((*leading, objective.size), objective.signature.dtype), shaped(leading, bool)
    )
    if not objective.signature.noisy:
        return batch
    return batch._replace(
        seeds=shaped((*leading, 2), jnp.uint32), samples=shaped(leading, jnp.int32)
    )


def _untraced(objective: Objective, batch: Batch, gradients: bool) -> tuple[Any, Any]:
    batch = jax.device_get(batch._replace(sloped=None))
    fun, grad = map(np.array, objective.blank(len(batch.x)))
    for row in np.flatnonzero(batch.wanted):
        fun[row], grad[row] = objective.evaluate(jax.tree.map(jnp.asarray, rows(batch, row)))
    return fun, grad
