"""The objective at the rows of a batch, under a trace: side by side, or one after another."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.task import Batch
from swa_jax._linalg.arrays import each_row, rows, take_row
from swa_jax._problem.objective import Objective
from swa_jax._xla.control import in_any_run, on_accelerator
from swa_jax._xla.meshes import put_rows

LARGE = 2**13  # Numbers in a point's slopes. A batch of larger ones falls out of a CPU's cache.


def suits_turns(objective: Objective, count: int, mostly_idle: bool) -> bool:
    """Return whether a CPU should take a batch of so many points one after another."""
    large = objective.size * math.prod(objective.signature.values) > LARGE
    return count > 1 and (mostly_idle or large)


def evaluated(objective: Objective, batch: Batch, mostly_idle: bool) -> tuple[Array, Array]:
    """Return the values and the slopes. If the batch needs no slopes, they may be 0."""
    takes_turns = not on_accelerator() and suits_turns(objective, len(batch.x), mostly_idle)

    def answers(gradients: bool) -> tuple[Array, Array]:
        evaluate = functools.partial(objective.evaluate, gradients=gradients)
        return (in_turn if takes_turns else each_row)(evaluate, batch._replace(sloped=None))

    if batch.sloped is None:
        return answers(True)
    return jax.lax.cond(in_any_run(batch.sloped), lambda: answers(True), lambda: answers(False))


def in_turn(evaluate: Callable[[Batch], Any], batch: Batch) -> tuple[Array, Array]:
    """Evaluate only the rows that are wanted. The others get zeros."""
    size, evaluate = len(batch.x), jax.jit(evaluate)  # It is then traced once.
    index, wanted = jnp.arange(size, dtype=jnp.uint32), in_any_run(batch.wanted)

    def first_from(row: Any) -> Array:
        return jnp.min(jnp.where(wanted & (index >= row), index, size))

    def one(loop: tuple[Array, Any]) -> tuple[Array, Any]:
        row, answers = loop
        new = evaluate(take_row(batch, row))
        return first_from(row + 1), jax.tree.map(
            lambda a, b: put_rows(a, row, b[None]), answers, new
        )

    shapes = jax.eval_shape(evaluate, rows(batch, 0))
    first = first_from(0), jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), shapes)
    return jax.lax.while_loop(lambda loop: loop[0] < size, one, first)[1]
