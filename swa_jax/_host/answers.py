"""The checks on what a user tells a run: values, gradients and their points."""

import contextlib
import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from swa_jax._checks import unmasked
from swa_jax._problem.objective import Objective
from swa_jax._problem.outcome import Outcome, as_real, refuse_booleans


def read(objective: Objective, fun: Any, grad: Any, count: int, asked: str) -> tuple[Any, Any]:
    """Return the values and any gradients of so many points, as `Questions.answers` takes them.

    `asked` tells an error's reader where that count comes from.
    """
    shape = () if objective.num_objectives == 1 else (objective.num_objectives,)
    if objective.signature.residuals:
        fun, grad, shape = _real_residuals(fun, grad)
    fun = _joined("fun", fun, objective, (count, *shape), functools.partial(_numbers, asked=asked))
    if not getattr(objective.program, "gradients", True):
        if grad is not None:
            raise ValueError("This problem is External(gradients=False). Leave grad out.")
    elif count:
        gradients = functools.partial(_gradients, objective, asked=asked)
        grad = _joined("grad", grad, objective, (count, *shape), gradients)
    return fun, grad


def read_points(objective: Objective, x: Any, count: int, asked: str) -> np.ndarray:
    """Return so many points as the rows of one array, in the user's units."""
    return _like_points(objective, "x", x, (count,), asked)


def count_of(fun: Any) -> int:
    """Return for how many points there are values."""
    values = fun.value if isinstance(fun, Outcome) else fun
    return len(values) if np.ndim(values) else 1


def _real_residuals(fun: Any, grad: Any) -> tuple[Any, Any, tuple[int, ...]]:
    """Return the residuals with an axis for the two parts of complex ones.

    Also returns the shape of a point's.
    """

    def split(given: Any, each: Any) -> Any:
        if isinstance(given, Outcome):
            return dataclasses.replace(given, value=each(given.value))
        return each(given)

    def parts(array: Any) -> np.ndarray:
        return as_real(np.expand_dims(array, 1), axis=1, residuals=value)

    value = fun.value if isinstance(fun, Outcome) else fun
    if not np.iscomplexobj(value):
        return fun, grad, np.shape(value)[1:]
    grad = split(grad, lambda tree: jax.tree.map(parts, tree))
    return split(fun, parts), grad, (2, *np.shape(value)[1:])


def _joined(name: str, given: Any, objective: Objective, shape: Any, read: Any) -> np.ndarray:
    """Return the objectives or residuals, of this shape, and then the constraints.

    `read` takes a name, a value and its shape.
    """
    signature, count = objective.signature, shape[0]
    outcome = given if isinstance(given, Outcome) else Outcome(given)
    label = name + ".value" * (outcome is given)
    own = read(label, outcome.value, shape)
    parts = [own.reshape(count, math.prod(shape[1:]), *own.shape[len(shape) :])]
    for kind, size in signature.kinds._asdict().items():
        part = getattr(outcome, kind)
        if part is None if size else any(map(np.size, jax.tree.leaves(part))):
            raise ValueError(
                f"This problem has {size} {kind} constraint(s), so {name} must be an Outcome "
                f"{'with' if size else 'without'} {kind}. External({kind}=...) sets their number."
            )
        if size:
            refuse_booleans(f"{name}.{kind}", jax.tree.leaves(part))
            parts.append(_with_axis(read, f"{name}.{kind}", part, count, size))
    return np.concatenate(parts, axis=1) if signature.values else own


def _with_axis(read: Any, name: str, part: Any, count: int, size: int) -> np.ndarray:
    """Read a part that has an axis for the constraints.

    A lone constraint may come without an axis of its own.
    """
    if size == 1:
        with contextlib.suppress(ValueError):
            return read(name, part, (count,))[:, None]
    return read(name, part, (count, size))


def _gradients(
    objective: Objective, name: str, grad: Any, leading: tuple[int, ...], asked: str
) -> np.ndarray:
    layout = objective.signature.layout
    if grad is None:
        shapes = jax.tree.unflatten(layout.structure, [leading + shape for shape in layout.shapes])
        raise ValueError(
            f"tell needs grad, of shape {shapes}: this problem promised gradients. If you have "
            "none, begin again with External(gradients=False)."
        )
    return _like_points(objective, name, grad, leading, asked)


def _like_points(
    objective: Objective, name: str, tree: Any, leading: tuple[int, ...], asked: str
) -> np.ndarray:
    layout = objective.signature.layout
    try:
        given = layout.structure.flatten_up_to(tree)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must have the structure of the points, {layout.structure}, with a leading "
            "axis on each array."
        ) from None
    paths = jax.tree.leaves_with_path(jax.tree.unflatten(layout.structure, range(len(given))))
    leaves = [
        _numbers(name + jax.tree_util.keystr(path), given[i], leading + layout.shapes[i], asked)
        for path, i in paths
    ]
    return layout.ravel(leaves, float, leading)


def _numbers(name: str, value: Any, shape: tuple[int, ...], asked: str) -> np.ndarray:
    expected = f"{asked}, so {name} must have shape {shape}"
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        array = np.asarray(unmasked(value), float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not an array of real numbers: {error}. {expected}.") from None
    if array.shape not in (shape, (*shape, 1)):
        raise ValueError(f"{expected}, not {array.shape}. Give NaN for a point that failed.")
    return array.reshape(shape)
