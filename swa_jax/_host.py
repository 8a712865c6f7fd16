"""A Python objective behind the compiled solver.

The solver runs on a worker thread and sends its points over. So the objective is called on the
user's own thread, where its exceptions and Ctrl-C arrive as they would anywhere else.
"""

import functools
import itertools
import queue
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# After an exception every point gets this value. It reaches any target, so the solver stops.
SURRENDER = float(np.finfo(np.float64).min)

T = TypeVar("T")
Evaluate = Callable[[np.ndarray, bool], tuple[float, Any]]  # The flag asks for the gradient.

_lines: dict[int, tuple[queue.SimpleQueue[Any], queue.SimpleQueue[Any]]] = {}
_numbers = itertools.count()


def serve(solver: Callable[[Any], T], evaluate: Evaluate) -> T:
    """Call `solver(line)`, and meanwhile answer its calls of `objective(x, line)`."""
    line = next(_numbers)
    questions, answers = _lines[line] = queue.SimpleQueue(), queue.SimpleQueue()
    with ThreadPoolExecutor(1) as pool:
        try:
            outcome = pool.submit(solver, np.int32(line))
            outcome.add_done_callback(lambda _: questions.put(None))
            while (question := questions.get()) is not None:
                points, sloped = question
                table = np.zeros((len(points), 1 + points.shape[1]))
                for row, x in zip(table, points, strict=True):
                    row[0], row[1:] = evaluate(x, sloped)
                answers.put(table)
        finally:
            del _lines[line]
            answers.put(None)
    return outcome.result()


@jax.custom_jvp
def objective(x: Array, line: Array) -> Array:
    """One function for all Python objectives, so those of one size share a compilation."""
    return _ask(x, line, sloped=False)[0]


@objective.defjvp
def _objective_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    answer = _ask(*primals, sloped=True)
    return answer[0], jnp.sum(answer[1:] * tangents[0])


def _ask(x: Array, line: Array, sloped: bool) -> Array:
    """The value and the gradient. They travel as bits: a callback's thread may not have x64 on."""
    shape = jax.ShapeDtypeStruct((2 * len(x) + 2,), jnp.uint32)
    relay = functools.partial(_relay, sloped)
    bits = jax.pure_callback(relay, shape, x.view(jnp.uint32), line, vmap_method="expand_dims")
    return bits.view(jnp.float64)


def _relay(sloped: bool, bits: Any, line: Any) -> np.ndarray:
    x, table = np.array(bits).view(np.float64), None
    points = x.reshape(-1, x.shape[-1])
    if queues := _lines.get(np.asarray(line).item()):
        queues[0].put((points, sloped))
        table = queues[1].get()
    if table is None:
        table = np.zeros((len(points), 1 + points.shape[1]))
        table[:, 0] = SURRENDER
    return table.reshape(*x.shape[:-1], -1).view(np.uint32)
