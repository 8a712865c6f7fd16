"""`ask` and `tell`: a run whose points the user evaluates."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from swa_jax._checks import first_index, names_its_options
from swa_jax._methods.protocol import DONE, Batch, Method
from swa_jax._problem import answers
from swa_jax._problem.host import Asked, Questions
from swa_jax._problem.objective import Objective
from swa_jax._problem.problem import Problem
from swa_jax._run import state as states
from swa_jax._run.options import Options, task_of
from swa_jax._run.resuming import host_device, resume
from swa_jax._run.solve import call
from swa_jax._run.state import State
from swa_jax._run.stepwise import Stepper

SAME_POINT = 1e-6  # A point may have been rounded by this share on its way, as to float32.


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
    old = _outdated(state)
    points = old.points() if old is not None and old.known else run.next_points()
    return objective.signature.layout.unravel(points)


@names_its_options
def tell(
    state: State,
    problem: Problem,
    method: Method | None = None,
    *,
    fun: Any,
    grad: Any = None,
    x: Any = None,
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
        x: The points that the values belong to. They are checked against those of `ask`. A state
            that was saved in format 2 has not kept those, so only this makes its values usable.
    """
    objective, run = _Run.resume("tell", state, problem, method)
    points, old = run.next_points(peek=_outdated(state) is not None), _outdated(state)
    if old is not None and not old.known:
        return _tell_unknown(run, objective, points, fun, grad, x)
    points = points if old is None else old.points()
    count = len(points)
    asked = f"ask gave {count} point(s)" + ", since the run is done" * (not count)
    fun, grad = answers.read(objective, fun, grad, count, asked)
    if x is not None:
        _check_same(objective, answers.read_points(objective, x, count, asked), points)
    if old is not None:
        run.add(count, points, fun, grad)
    elif count:
        run.answer(fun, grad)
    return run.paused()


def begin(words: Any, objective: Objective, method: Method, options: Options) -> State:
    """Return the state of a run that is about to ask for its first points."""
    device = host_device("init", (words, options), objective, method)
    stepper = Stepper.begin(words, objective, method, options, device)
    return _Run(stepper, objective, method).paused()


def _outdated(state: State) -> Asked | None:
    """Return what the state had asked for before its search was rebuilt, if it was."""
    return state._asked if state._asked is not None and state._asked.outdated else None


def _tell_unknown(
    run: "_Run", objective: Objective, asked: np.ndarray, fun: Any, grad: Any, x: Any
) -> State:
    """Tell a state that did not keep its points. `asked` are those that it would give now."""
    count = answers.count_of(fun)
    reason = f"fun has values for {count} point(s)"
    fun, grad = answers.read(objective, fun, grad, count, reason)
    points = None if x is None else answers.read_points(objective, x, count, reason)
    if points is None:
        warnings.warn(
            f"This state was saved in format 2, which did not keep the points that it had asked "
            f"for. So these {count} value(s) are counted but not used. To use them, tell the same "
            "state again with their points as x. Later calls of tell need no x.",
            stacklevel=4,
        )
    elif count and points.shape == asked.shape and not _differ(objective, points, asked).any():
        run.answer(fun, grad)
        return run.paused()
    else:
        points = _check_allowed(objective, points.astype(asked.dtype))
    run.add(count, points, fun, grad)
    return run.paused()


def _differ(objective: Objective, given: np.ndarray, asked: np.ndarray) -> np.ndarray:
    least = SAME_POINT * np.minimum(objective.bounds.width, 1)[None]
    return ~(np.abs(given - asked) <= SAME_POINT * np.maximum(np.abs(asked), least))


def _check_same(objective: Objective, given: np.ndarray, asked: np.ndarray) -> None:
    if (wrong := _differ(objective, given, asked)).any():
        (row, variable), _ = first_index(wrong)
        raise ValueError(
            f"x is not what this state asked for: variable {variable} of point {row} is "
            f"{given[row, variable]}, and ask gave {asked[row, variable]}. Give the points and "
            "their values in the order of ask, to the state that was asked."
        )


def _check_allowed(objective: Objective, points: np.ndarray) -> np.ndarray:
    lower, upper = (side[None] for side in objective.bounds)
    wrong = ~((points >= lower) & (points <= upper))
    if objective.whole is not None:
        wrong |= objective.whole[None] & (points != np.round(points))
    if wrong.any():
        (row, variable), _ = first_index(wrong)
        raise ValueError(
            f"x cannot have been asked for: variable {variable} of point {row} is "
            f"{points[row, variable]}, which its bounds do not allow. Give the points of ask."
        )
    return points


class _Run:
    """Goes from one batch with wanted points to the next."""

    def __init__(self, stepper: Stepper, objective: Objective, method: Method) -> None:
        self._stepper, self._objective, self._method = stepper, objective, method
        self._state = stepper.state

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
        return objective, _Run(Stepper.resume(state, objective, method, device), objective, method)

    def next_points(self, peek: bool = False) -> np.ndarray:
        """With `peek`, also keep the state from before they were asked for."""
        stepper, objective = self._stepper, self._objective
        while stepper.phase != DONE:
            if not stepper.evaluates:
                stepper.tell()
                continue
            if peek:
                self._state = stepper.state
            differences = stepper.gradients and not getattr(objective.program, "gradients", True)
            batch = stepper.ask()
            best = stepper.best_x if differences else None
            self._questions = Questions(batch, objective, objective.eps, best)
            if len(self._questions.points):
                return self._questions.points
            self.answer(np.zeros(0), None)
        self._state, none = stepper.state, np.zeros((0, objective.size), objective.signature.dtype)
        self._questions = Questions(Batch(none, np.zeros(0, bool)), objective, objective.eps, None)  # pyright: ignore[reportArgumentType]
        return none

    def paused(self) -> State:
        """Return the state that will ask for the next points, with a record of those."""
        self.next_points(peek=True)
        return dataclasses.replace(self._state, _asked=self._questions.asked(self._stepper.most))

    def answer(self, fun: np.ndarray, grad: np.ndarray | None) -> None:
        self._stepper.tell(*self._questions.answers(fun, grad))

    def add(self, count: int, points: np.ndarray | None, fun: Any, grad: Any) -> None:
        """Count evaluations that this search has not asked for. Use them if they have points."""
        objective, state, told = self._objective, self._state, None
        if points is not None and count:
            x = points if objective.logs is None else objective.logs.inward(points)
            questions = Questions(Batch(x, np.ones(count, bool)), objective, objective.eps, None)  # pyright: ignore[reportArgumentType]
            values, slopes = questions.answers(fun, grad)
            told = x, values, None if grad is None else slopes
        task = task_of(objective, self._method, state._weights, state._spread)
        self._stepper.load(
            call(states.with_points, state, task, self._method, np.int32(count), told)
        )
