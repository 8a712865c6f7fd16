"""`ask` and `tell`: a run whose points the user evaluates."""

import contextlib
import functools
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
        grad: The gradients, shaped like the points. For m objectives, each array has an axis of
            length m after its first. With constraints, an `Outcome` in which theirs have such an
            axis too. Leave it out with `External(gradients=False)`.
    """
    objective, run = _Run.resume("tell", state, problem, method)
    count = len(run.next_points())
    asked = f"ask gave {count} point(s)" + ", since the run is done" * (not count)
    fun = _joined("fun", fun, objective, count, functools.partial(_numbers, asked=asked))
    if not getattr(objective.program, "gradients", True):
        if grad is not None:
            raise ValueError("This problem is External(gradients=False). Leave grad out.")
    elif count:
        read = functools.partial(_gradients, objective, asked=asked)
        grad = _joined("grad", grad, objective, count, read)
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
            x, wanted = stepper.ask()
            best = stepper.best_x if differences else None
            self._questions = Questions(x, wanted, objective, objective.eps, best)
            if len(self._questions.points):
                return self._questions.points
            self.answer(np.zeros((0, *objective.signature.values)), None)
        self.state = stepper.state
        return np.zeros((0, objective.size), objective.signature.dtype)

    def answer(self, fun: np.ndarray, grad: np.ndarray | None) -> None:
        self._stepper.tell(*self._questions.answers(fun, grad))


def _joined(name: str, given: Any, objective: Objective, count: int, read: Any) -> np.ndarray:
    """The objectives and then the constraints. `read` takes a name, a value and its shape."""
    kinds, m = objective.signature.kinds, objective.num_objectives
    outcome = given if isinstance(given, Outcome) else Outcome(given)
    label = name + ".value" * (outcome is given)
    parts = [read(label, outcome.value, (count,) if m == 1 else (count, m))]
    for kind, size in kinds._asdict().items():
        part = getattr(outcome, kind)
        if part is None if size else any(map(np.size, jax.tree.leaves(part))):
            raise ValueError(
                f"This problem has {size} {kind} constraint(s), so {name} must be an Outcome "
                f"{'with' if size else 'without'} {kind}. External({kind}=...) sets their number."
            )
        if size:
            refuse_booleans(f"{name}.{kind}", jax.tree.leaves(part))
            parts.append(_with_axis(read, f"{name}.{kind}", part, count, size))
    if not kinds.total:
        return parts[0]
    return np.concatenate([parts[0][:, None] if m == 1 else parts[0], *parts[1:]], axis=1)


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
