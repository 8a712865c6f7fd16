"""`ask` and `tell`: a run whose points the user evaluates."""

import contextlib
import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from swa_jax._checks import names_its_options, unmasked
from swa_jax._methods.protocol import DONE, Method
from swa_jax._problem.host import Questions
from swa_jax._problem.objective import Objective
from swa_jax._problem.outcome import Outcome, refuse_booleans
from swa_jax._problem.problem import Problem
from swa_jax._run.api import host_device, resume
from swa_jax._run.state import State
from swa_jax._run.stepwise import Stepper


def ask(state: State, problem: Problem, method: Method | None = None) -> Any:
    """The points to evaluate next, in NumPy: shaped like the bounds, with a leading axis.

    Their number changes from call to call, and is 0 only once the run is done. Asking again gives
    the same points.

    Example:
        >>> import jax
        >>> from swa_jax import External, finish, init
        >>> problem = Problem(External(), -1, 1, shape=3)
        >>> state = init(jax.random.key(0), problem, target=1e-6)
        >>> while not state.done:
        ...     x = ask(state, problem)
        ...     state = tell(state, problem, fun=((x - 0.5) ** 2).sum(axis=1), grad=2 * (x - 0.5))
        >>> finish(state, problem).message
        'The target was reached.'
    """
    objective, run = _Run.resume("ask", state, problem, method)
    return objective.signature.layout.unravel(run.next_points())


@names_its_options
def tell(
    state: State, problem: Problem, method: Method | None = None, *, fun: Any, grad: Any = None
) -> State:
    """Give the run the values of the k points of `ask`, in their order, and get its next state.

    Args:
        state: The state that was asked. It stays usable.
        problem: As for `init`.
        method: As for `init`.
        fun: Shape `(k,)`, or `(k, m)` for m objectives. NaN marks a failed evaluation. With
            constraints, an `Outcome` of that and of their values, which have shape `(k, count)`.
            With `residuals`, shape `(k, count)` or any other that begins with k.
        grad: The gradients, shaped like the points. For m objectives, each array has an axis of
            length m after its first. With constraints, an `Outcome` in which theirs have such an
            axis too. With `residuals`, the Jacobians, whose shapes begin with that of `fun`.
            Leave it out with `External(gradients=False)`.
    """
    objective, run = _Run.resume("tell", state, problem, method)
    count = len(run.next_points())
    asked = f"ask gave {count} point(s)" + ", since the run is done" * (not count)
    shape = () if objective.num_objectives == 1 else (objective.num_objectives,)
    if objective.signature.residuals:
        fun, grad, shape = _real_residuals(fun, grad)
    fun = _joined("fun", fun, objective, (count, *shape), functools.partial(_numbers, asked=asked))
    if not getattr(objective.program, "gradients", True):
        if grad is not None:
            raise ValueError("This problem is External(gradients=False). Leave grad out.")
    elif count:
        read = functools.partial(_gradients, objective, asked=asked)
        grad = _joined("grad", grad, objective, (count, *shape), read)
    if count:
        run.answer(fun, grad)
        run.next_points(peek=True)
    return run.state


class _Run:
    """Goes from one batch with wanted points to the next."""

    def __init__(self, stepper: Stepper, objective: Objective) -> None:
        self._stepper, self._objective = stepper, objective
        self.state = stepper.state

    @staticmethod
    def resume(name: str, state: State, problem: Problem, method: Any) -> tuple[Objective, "_Run"]:
        state, objective, method = resume(state, problem, method)
        device = host_device(name, state, objective, method)
        differences = not getattr(objective.program, "gradients", True)
        if int(state._ledger.price) != objective.price:
            raise ValueError(
                f"This state was not made for gradients={not differences} with these bounds. "
                "Pass the problem that init was given."
            )
        return objective, _Run(Stepper.resume(state, objective, method, device), objective)

    def next_points(self, peek: bool = False) -> np.ndarray:
        """With `peek`, also keep the state from before they were asked for."""
        stepper, objective = self._stepper, self._objective
        while stepper.phase != DONE:
            if not stepper.evaluates:
                stepper.tell()
                continue
            if peek:
                self.state = stepper.state
            differences = stepper.gradients and not getattr(objective.program, "gradients", True)
            batch = stepper.ask()
            best = stepper.best_x if differences else None
            self._questions = Questions(batch, objective, objective.eps, best)
            if len(self._questions.points):
                return self._questions.points
            self.answer(np.zeros(0), None)
        self.state = stepper.state
        return np.zeros((0, objective.size), objective.signature.dtype)

    def answer(self, fun: np.ndarray, grad: np.ndarray | None) -> None:
        self._stepper.tell(*self._questions.answers(fun, grad))


def _real_residuals(fun: Any, grad: Any) -> tuple[Any, Any, tuple[int, ...]]:
    """Complex ones get an axis for their two parts. Also returns the shape of a point's."""

    def split(given: Any, each: Any) -> Any:
        if isinstance(given, Outcome):
            return dataclasses.replace(given, value=each(given.value))
        return each(given)

    def parts(array: Any) -> np.ndarray:
        return np.stack([np.real(array), np.imag(array)], axis=1)

    value = fun.value if isinstance(fun, Outcome) else fun
    if not np.iscomplexobj(value):
        return fun, grad, np.shape(value)[1:]
    grad = split(grad, lambda tree: jax.tree.map(parts, tree))
    return split(fun, parts), grad, (2, *np.shape(value)[1:])


def _joined(name: str, given: Any, objective: Objective, shape: Any, read: Any) -> np.ndarray:
    """The objectives or residuals, of this shape, and then the constraints.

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
    """A lone constraint may come without an axis of its own."""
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
    try:
        given = layout.structure.flatten_up_to(grad)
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
