"""How the stepwise driver gets the values of an objective that is written in JAX."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._numerics import kernels
from swa_jax._numerics.arrays import put_row, take_row
from swa_jax._numerics.modes import checks_values, own_modes
from swa_jax._problem.jaxprs import bytes_computed
from swa_jax._problem.objective import Objective, Program
from swa_jax._run import code, disk
from swa_jax._run.routines import plainly_on

LIGHT = 2**14  # An objective that computes fewer bytes is dearer to compile than to run.

# From a batch, the mask of its wanted rows and whether gradients are needed, to values and slopes.
Evaluate = Callable[[Any, Any, bool], tuple[Any, Any]]


def evaluator(objective: Objective, device: Any, width: int | None) -> Evaluate:
    """For batches that are all padded to one `width`, or else that have their own sizes."""
    if not isinstance(objective.program, Program):
        return functools.partial(_untraced, objective)
    with plainly_on(device):
        params = jax.device_put((objective.params, objective.logs))
    forms = objective.program, code.form(params), device, disk.settings()

    def begin(size: int, gradients: bool) -> Future[Any]:
        def evaluate(params: Any, x: Array, wanted: Array) -> tuple[Array, Any]:
            own = dataclasses.replace(objective, params=params[0], logs=params[1])
            if width:
                return _in_turn(own, x, wanted)
            return jax.vmap(own.with_slope)(x) if gradients else _values_alone(own, x)

        def lower() -> Future[Any]:
            x = jax.ShapeDtypeStruct((size, objective.size), objective.signature.dtype)
            with plainly_on(device):
                lowered = jax.jit(evaluate).lower(params, x, jax.ShapeDtypeStruct((size,), bool))
            light = bytes_computed(objective.program.jaxpr) <= LIGHT
            return code.in_background(lambda: kernels.compiled(lowered, device, hastily=light))

        with code.compiling():
            return code.remembered((*forms, size, bool(width), gradients), lower)

    @functools.cache
    def compiled(size: int, gradients: bool) -> Any:
        with code.compiling():
            return begin(size, gradients).result()

    def evaluate(x: Any, wanted: Any, gradients: bool) -> tuple[Any, Any]:
        return compiled(len(x), gradients or bool(width))(params, x, wanted)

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


def _in_turn(objective: Objective, x: Array, wanted: Array) -> tuple[Array, Array]:
    """One copy of the objective serves batches of every size, and computes no other point."""
    values, index = (len(x), *objective.signature.values), jnp.arange(len(x), dtype=jnp.uint32)

    def first_from(row: Any) -> Array:
        return jnp.min(jnp.where(wanted & (index >= row), index, len(x)))

    def one(loop: tuple[Array, Any]) -> tuple[Array, Any]:
        row, answers = loop
        return first_from(row + 1), put_row(answers, row, objective.with_slope(take_row(x, row)))

    blank = jnp.zeros(values, x.dtype), jnp.zeros((*values, x.shape[1]), x.dtype)
    return jax.lax.while_loop(lambda loop: loop[0] < len(x), one, (first_from(0), blank))[1]


def _values_alone(objective: Objective, x: Array) -> tuple[Array, Array]:
    fun = jax.vmap(objective.value)(x)
    return fun, jnp.zeros((*fun.shape, x.shape[1]), x.dtype)


def _untraced(objective: Objective, x: Any, wanted: Any, gradients: bool) -> tuple[Any, Any]:
    x, values = np.asarray(x), (len(x), *objective.signature.values)
    fun, grad = np.zeros(values, x.dtype), np.zeros((*values, x.shape[1]), x.dtype)
    for row in np.flatnonzero(wanted):
        fun[row], grad[row] = objective.with_slope(jnp.asarray(x[row]))
    return fun, grad
