"""A run of phases that Python advances, by small programs of which none holds the objective."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._core.progress import Progress
from swa_jax._core.task import DONE, INIT, STARTS, Batch, Method, Task
from swa_jax._driver import code, evaluators
from swa_jax._driver.evaluators import Evaluate
from swa_jax._driver.report import presented, report
from swa_jax._driver.routines import Recipe, Routines, put_on, routines_for, shapes_of, strong
from swa_jax._linalg.arrays import choose, rows
from swa_jax._problem.objective import Objective
from swa_jax._run import state as states
from swa_jax._run.options import Options, task_of
from swa_jax._run.order import members
from swa_jax._run.result import Result
from swa_jax._run.state import Course, State
from swa_jax._xla.compiler import Effort, suits_haste
from swa_jax._xla.packing import Packing

# On a CPU all batches are padded to one size, so that the objective is compiled once, unless such a
# batch has more numbers than this. Other devices need its points side by side.
MAX_PADDED = 2**19


class PhasedRun:
    """A run that Python advances. It never changes the arrays of a state that it was given."""

    def __init__(self, state: Any, objective: Objective, method: Method, device: Any) -> None:
        """The leaves of `state` may be mere shapes, until `load` is called."""
        task = task_of(objective, method, state._weights, state._spread)
        self._objective, self._efforts = objective, _efforts(task)
        # The code is the same for all origins.
        self._device, self._origin = device, state._origin
        state = dataclasses.replace(state, _origin="")
        self._course = course = Course(method, task, state._starts.x.shape[0])
        self._position = {
            name: i for i, entry in enumerate(course.order) for name in members(entry)
        }
        self.most = max(phase.size for phase in course.phases.values())  # Points in a batch.
        self._width = padded_width(self.most, task, device)
        self._fixed = jax.tree.map(strong, (task, method))
        leaves, self._structure = jax.tree.flatten((state, self._fixed))
        self._packing, self._starts = Packing(leaves), shapes_of(state._starts.x)
        self._values, self._noisy = task.values, task.noisy
        self._flags = self._put([np.False_, np.True_])
        own = jax.tree.structure(state)  # Its leaves come first.
        numbered = own.unflatten(range(own.num_leaves))
        self._phase_at, self._best_at = (
            self._packing.places[numbered._phase],
            numbered._progress.best.x,
        )
        self._routines = _routines((state, self._fixed), method, device)

    @staticmethod
    def resume(state: State, objective: Objective, method: Method, device: Any) -> "PhasedRun":
        stepper = PhasedRun(state, objective, method, device)
        stepper.load(state)
        return stepper

    @staticmethod
    def begin(
        words: Any,
        objective: Objective,
        method: Method,
        options: Options,
        device: Any,
    ) -> "PhasedRun":
        task = task_of(objective, method, options.weights, options.spread)
        arguments = jax.tree.map(strong, (jax.device_get(words), task, method, options))
        routines = _routines(arguments, method, device)
        recipe = Recipe(functools.partial(states.begin, ""), arguments, _efforts(task)[0])
        shapes = routines.prepare("begin", lambda _: recipe).results
        origin = states.describe(objective, method)
        shapes = dataclasses.replace(shapes, _origin=origin, _weights=options.weights)
        stepper = PhasedRun(shapes, objective, method, device)
        stepper.evaluator()  # The objective compiles while the solver's own code is fetched.
        stepper._prepare("ask " + STARTS)
        stepper.load(routines.caller("begin")(*jax.tree.leaves(arguments)))
        return stepper

    def evaluator(self) -> Evaluate:
        return evaluators.for_phases(self._objective, self._device, self._width)

    def load(self, state: State) -> None:
        self._buffers = self._packing.pack(jax.tree.leaves((state, self._fixed)))
        self._borrowed = set(range(len(self._buffers)))
        self._batch: list[Array] = []
        self._read_phase()

    @property
    def state(self) -> State:
        """Its arrays stay good while the run goes on."""
        self._borrowed = set(range(len(self._buffers)))
        return self._put(dataclasses.replace(self._unpacked(), _origin=self._origin))

    @property
    def best_x(self) -> np.ndarray:
        return self._packing.read(self._buffers, self._best_at)

    @property
    def progress(self) -> Progress:
        """In NumPy, as a copy."""
        return jax.tree.map(np.array, self._unpacked()._progress)

    def _unpacked(self) -> State:
        count = self._packing.count
        buffers = [*map(np.asarray, self._buffers[:count]), *self._buffers[count:]]
        return jax.tree.unflatten(self._structure, self._packing.unpack(buffers))[0]

    def _put(self, tree: Any) -> Any:
        return put_on(self._device, tree)

    @property
    def done(self) -> bool:
        return self.phase == DONE

    @property
    def evaluates(self) -> bool:
        return self.phase != DONE and self._course.phases[self.phase].size > 0

    @property
    def gradients(self) -> bool:
        return self._course.phases[self.phase].gradients

    def ask(self) -> Batch:
        self._batch = self._batch or self._run("ask " + self.phase)
        return Batch(*self._batch)

    def tell(self, *values: Any, ahead: bool = False) -> None:
        """With the values and gradients of the batch, if this phase evaluates.

        If it may go `ahead` and the phase comes again, the same call may make the next batch.
        """
        last, answers = self.phase, (*self._batch, *values, self._flags[ahead]) if values else ()
        batch = self._run("tell " + last, *answers)
        self._read_phase()
        self._batch = batch if ahead and self.phase == last else []

    def _read_phase(self) -> None:
        buffer, offset = self._phase_at
        self.phase = self._course.names[np.asarray(self._buffers[buffer])[offset]]

    def start(self, evaluate: Evaluate) -> None:
        """Evaluate the starts, and begin the search from them."""
        self.round(evaluate)

    def round(
        self,
        evaluate: Evaluate,
        interrupted: Callable[[], bool] = lambda: False,
    ) -> None:
        """Go on to the end of the round, unless it is `interrupted` after a batch."""
        while (last := self.phase) != DONE:
            if self.evaluates:
                if (answers := evaluate(self.ask(), self.gradients)) is None:
                    return
                self.tell(*answers, ahead=True)
            else:
                self.tell()
            if self._position.get(self.phase, -1) < self._position[last]:
                return
            if self.phase != INIT and interrupted():
                return

    def result(self, objective: Objective) -> Result:
        dtype = objective.signature.fun_dtype

        def routine(buffers: list[Array]) -> Result:
            state, fixed = jax.tree.unflatten(self._structure, self._packing.unpack(buffers))
            return report(dtype, state, *fixed)

        name = f"report {dtype}"
        self._routines.prepare(name, lambda _: Recipe(routine, (self._buffers,), self._efforts[0]))
        return self._put(presented(self._routines.caller(name)(*self._buffers), objective))

    def _run(self, name: str, *extras: Any) -> list[Array]:
        if name not in self._routines.ready:
            self._prepare(name)
        compiled, (updates, reads, writes, *_) = self._routines.wait(name)
        buffers = self._buffers
        if self._borrowed:
            for i in self._borrowed.intersection(updates):
                buffers[i] = np.array(buffers[i])
            self._borrowed.difference_update(writes)
        given, outputs = [*buffers, *extras], []
        for i, result in zip(writes, compiled(*[given[i] for i in updates + reads]), strict=True):
            if i < len(buffers):
                buffers[i] = result
            else:
                outputs.append(result)
        return outputs

    def _prepare(self, routine: str) -> None:
        phases = self._course.phases
        stage = phases[routine.partition(" ")[2]].stage
        peers = [name for name, phase in phases.items() if phase.stage == stage]
        asks = [f"ask {name}" for name in peers if phases[name].size]
        self._routines.prepare(routine, self._recipe, [f"tell {name}" for name in peers] + asks)

    def _recipe(self, routine: str) -> Recipe:
        half, _, name = routine.partition(" ")
        phase, packing = self._course.phases[name], self._packing
        size, width = phase.size, self._width or phase.size

        def ask(course: Course, state: State) -> tuple[State, Any]:
            state, batch = course.ask(name, state)
            pads = [(0, width - size), (0, 0)]
            return state, jax.tree.map(lambda a: jnp.pad(a, pads[: a.ndim]), batch)

        def tell(course: Course, state: State, *answers: Array) -> tuple[State, Any]:
            if not answers:
                return course.tell(name, state), None
            state = course.tell(name, state, *rows(answers[:3], slice(size)))
            if name not in phase.then:
                return state, None
            asked, batch = ask(course, state)
            return choose(answers[3] & course.is_at(state, name), asked, state), batch

        def function(buffers: list[Array], *answers: Array) -> tuple[list[Array], Any]:
            old = packing.unpack(buffers)
            state, (task, method) = jax.tree.unflatten(self._structure, old)
            course = Course(method, task, self._starts.shape[0])
            state, batch = (ask if half == "ask" else tell)(course, state, *answers)
            return packing.repack(buffers, old, jax.tree.leaves((state, (task, method)))), batch

        point, dtype = self._starts.shape[1:], self._starts.dtype
        shapes = point, self._values, self._values + point
        x, fun, grad = (jax.ShapeDtypeStruct((width, *shape), dtype) for shape in shapes)
        answers = Batch.shapes(x, self._noisy), fun, grad, np.True_
        buffers, told = packing.shapes(), half == "tell" and size > 0
        large = range(packing.count, len(buffers))
        return Recipe(function, (buffers, *answers * told), self._efforts[size > 0], large)


def padded_width(width: int, task: Task, device: Any) -> int | None:
    small = width * task.size * math.prod(task.values) <= MAX_PADDED
    return width if small and device.platform == "cpu" else None


def _efforts(task: Task) -> tuple[Effort, Effort]:
    """Return the effort for code that runs seldom, and for code that runs with each batch."""
    if suits_haste(task.size * math.prod(task.values)):
        return Effort.ROUGH, Effort.HASTY
    return Effort.IN_PLACE, Effort.IN_PLACE


def _routines(arguments: Any, method: Method, device: Any) -> Routines:
    return routines_for(code.form(arguments), device, stored=not method.has_user_code)
