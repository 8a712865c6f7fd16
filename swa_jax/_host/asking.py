"""`ask` and `tell`: a run whose points the user evaluates."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from swa_jax._checks import first_index, names_its_options
from swa_jax._core.task import Batch
from swa_jax._driver.lone import LoneRun
from swa_jax._driver.resuming import host_device, resume
from swa_jax._driver.solve import call
from swa_jax._host import answers, central, noise_line
from swa_jax._host.differences import Differences
from swa_jax._host.questions import Asked, Questions
from swa_jax._problem.objective import Objective
from swa_jax._problem.problem import Problem
from swa_jax._run import state as states
from swa_jax._run.options import Options, task_of
from swa_jax._run.state import State
from swa_jax._search.protocol import Method

SAME_POINT = 1e-6  # A point may have been rounded by this share on its way, as to float32.


def ask(state: State, problem: Problem, method: Method | None = None) -> Any:
    """Return the points to evaluate next, in NumPy: shaped like the bounds, with a leading axis.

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
    return dataclasses.replace(run.paused(), _problem=state._problem)


def begin(words: Any, objective: Objective, method: Method, options: Options) -> State:
    """Return the state of a run that is about to ask for its first points."""
    device = host_device("init", (words, options), objective, method)
    stepper = LoneRun.begin(words, objective, method, options, device)
    return _Run(stepper, objective, method, None).paused()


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
    if objective.integers is not None:
        wrong |= objective.integers[None] & (points != np.round(points))
    if wrong.any():
        (row, variable), _ = first_index(wrong)
        raise ValueError(
            f"x cannot have been asked for: variable {variable} of point {row} is "
            f"{points[row, variable]}, which its bounds do not allow. Give the points of ask."
        )
    return points


class _Run:
    """Goes from one batch with wanted points to the next.

    With finite differences, a measurement of noise may come before a batch, and the check of the
    answer after the last.
    """

    def __init__(
        self, stepper: LoneRun, objective: Objective, method: Method, known: Differences | None
    ) -> None:
        self._stepper, self._objective, self._method = stepper, objective, method
        self._state, self._known = stepper.state, known
        self._take: Callable[[np.ndarray, Any], None]  # The answers to what has been asked.
        if known is None and objective.price > 1 and not stepper.done:
            self._set_aside()

    @staticmethod
    def resume(name: str, state: State, problem: Problem, method: Any) -> tuple[Objective, "_Run"]:
        plain, objective, method = resume(state, problem, method)
        device = host_device(name, plain, objective, method)
        if int(plain._progress.price) != objective.price:
            raise ValueError(
                f"This state was not made for gradients={objective.program.gradients} with these "
                "bounds. Pass the problem that init was given."
            )
        stepper = LoneRun.resume(plain, objective, method, device)
        return objective, _Run(stepper, objective, method, state._differences)

    def _set_aside(self) -> None:
        """Take the evaluations for noise and for the check out of the search's budget."""
        objective, progress = self._objective, self._stepper.progress
        price, starts = objective.price, len(self._state._starts.x)
        left = int(progress.max_evals - progress.num_evals) - price * (starts - 1)
        held = central.cost(objective) * (left >= central.cost(objective) + 3 * price)
        spare = noise_line.share_of(left - held, price)
        self._known = Differences.new(objective, int(progress.max_evals), spare)
        progress = self._state._progress._replace(
            max_evals=progress.max_evals - np.int32(held + spare)
        )
        self._stepper.load(dataclasses.replace(self._state, _progress=progress))
        self._state = self._stepper.state

    def next_points(self, peek: bool = False) -> np.ndarray:
        """Return the points to evaluate next.

        With `peek`, also keep the state from before they were asked for.
        """
        self._asked = self._next(peek)
        return self._asked.points()

    def _next(self, peek: bool) -> Asked:
        stepper, objective = self._stepper, self._objective
        while not stepper.done:
            if peek:
                self._state = stepper.state
            known = self._known if stepper.gradients else None
            if known is not None and (line := self._line(known)) is not None:
                return line
            best = None if known is None else stepper.best_x
            questions = Questions(stepper.ask(), objective, known, best, objective.eps)
            self._take = functools.partial(self._tell, questions)
            if len(questions.points):
                return questions.asked
            self._take(np.zeros(0), None)
        known, progress = self._known, stepper.progress
        due = known and central.is_due(known, progress.best, int(progress.num_evals), objective)
        self._state = dataclasses.replace(stepper.state, done=jax.device_put(np.bool_(not due)))
        if known is None or not due:
            return Asked.of(np.zeros((0, objective.size), objective.signature.dtype))
        check = central.Check(known, progress.best, objective, objective.eps)
        self._take = lambda fun, _: self._learn(check.conclude(stepper, fun))
        return check.asked

    def _line(self, known: Differences) -> Asked | None:
        """Return the points for a measurement of noise, if one is due."""
        objective, progress = self._objective, self._stepper.progress
        x, evals = np.atleast_2d(progress.best.x)[0], int(progress.num_evals)
        if not noise_line.is_due(known, x, evals, objective):
            return None
        given = evals, objective, objective.eps
        self._take = lambda fun, _: self._learn(noise_line.measured(known, x, fun, *given))
        return Asked.of(objective.outward(noise_line.points(known, x, objective)))

    def _tell(self, questions: Questions, fun: np.ndarray, grad: np.ndarray | None) -> None:
        self._stepper.tell(*questions.answers(fun, grad))
        self._learn(questions.known or self._known)

    def _learn(self, known: Differences | None) -> None:
        self._known = known

    def paused(self) -> State:
        """Return the state that will ask for the next points, with a record of those."""
        self.next_points(peek=True)
        rows = max(self._stepper.most, noise_line.POINTS * (self._objective.price > 1))
        asked = self._asked.padded(rows)
        return dataclasses.replace(self._state, _asked=asked, _differences=self._known)

    def answer(self, fun: np.ndarray, grad: np.ndarray | None) -> None:
        self._take(fun, grad)

    def add(self, count: int, points: np.ndarray | None, fun: Any, grad: Any) -> None:
        """Count evaluations that this search has not asked for. Use them if they have points."""
        objective, state, told = self._objective, self._state, None
        if points is not None and count:
            x = points if objective.logs is None else objective.logs.inward(points)
            questions = Questions(Batch(x, np.ones(count, bool)), objective)  # pyright: ignore[reportArgumentType]
            values, slopes = questions.answers(fun, grad)
            told = x, values, None if grad is None else slopes
        task = task_of(objective, self._method, state._weights, state._spread)
        self._stepper.load(
            call(states.with_points, state, task, self._method, np.int32(count), told)
        )
