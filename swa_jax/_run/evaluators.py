"""How the stepwise driver gets the values of an objective that is written in JAX."""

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

from swa_jax._methods.protocol import Batch
from swa_jax._numerics import compiler
from swa_jax._numerics.arrays import put_row, rows, take_row
from swa_jax._numerics.compiler import Effort
from swa_jax._numerics.modes import checks_values, own_modes
from swa_jax._problem.jaxprs import bytes_computed
from swa_jax._problem.objective import Objective, Program
from swa_jax._run import code, disk
from swa_jax._run.routines import plainly_on

LIGHT = 2**14  # An objective that computes fewer bytes is dearer to compile than to run.
# Numbers in a point's slopes. A CPU takes larger points in turn, since a batch of them would fall
# out of its cache.
LARGE = 2**13

# From a batch and whether gradients are needed, to values and slopes, or None if time is up.
Evaluate = Callable[[Batch, bool], Any]


def evaluator(objective: Objective, device: Any, width: int | None) -> Evaluate:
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
                return _in_turn(own, batch, gradients)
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


def _checked(objective: Objective, evaluate: Evaluate, *batch: Any) -> tuple[Any, Any]:
    """A batch that fails JAX's check for NaN is computed again, so that it names the operation."""
    with own_modes():
        answers = evaluate(*batch)
    if not all(np.isfinite(each).all() for each in answers):
        _untraced(objective, *batch)
    return answers


def _in_turn(objective: Objective, batch: Batch, gradients: bool) -> tuple[Array, Array]:
    """One copy of the objective serves batches of every size, and computes no other point."""
    size = len(batch.x)
    index = jnp.arange(size, dtype=jnp.uint32)

    def first_from(row: Any) -> Array:
        return jnp.min(jnp.where(batch.wanted & (index >= row), index, size))

    def one(loop: tuple[Array, Any]) -> tuple[Array, Any]:
        row, answers = loop
        answer = objective.evaluate(take_row(batch, row), gradients)
        return first_from(row + 1), put_row(answers, row, answer)

    first = first_from(0), objective.blank(size)
    return jax.lax.while_loop(lambda loop: loop[0] < size, one, first)[1]


def _untraced(objective: Objective, batch: Batch, gradients: bool) -> tuple[Any, Any]:
    batch, (fun, grad) = jax.device_get(batch), map(np.array, objective.blank(len(batch.x)))
    for row in np.flatnonzero(batch.wanted):
        fun[row], grad[row] = objective.evaluate(jax.tree.map(jnp.asarray, rows(batch, row)))
    return fun, grad
