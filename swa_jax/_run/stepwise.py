"""The stepwise driver: a Python loop over small programs, none of which holds the objective."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._methods.progress import Progress
from swa_jax._methods.protocol import DONE, INIT, STARTS, TICK, Batch, Method, Task
from swa_jax._numerics.arrays import choose, rows
from swa_jax._numerics.modes import own_modes
from swa_jax._numerics.packing import Packing
from swa_jax._problem.objective import Objective
from swa_jax._run import code, disk, error_bars
from swa_jax._run import state as states
from swa_jax._run.evaluators import Evaluate
from swa_jax._run.options import Options, task_of
from swa_jax._run.order import members
from swa_jax._run.report import as_multipliers, report
from swa_jax._run.result import Result
from swa_jax._run.routines import Recipe, Routines
from swa_jax._run.state import Course, State

# On a CPU all batches are padded to one size, so that the objective is compiled once, unless such a
# batch has more numbers than this. Other devices need its points side by side.
MAX_PADDED = 2**19
# Below this many numbers in a batch, the time goes to the calls and not to the kernels.
MAX_QUICK = 2**12


class Stepper:
    """A run that Python advances. It never changes the arrays of a state that it was given."""

    def __init__(self, state: Any, task: Task, method: Method, device: Any) -> None:
        """The leaves of `state` may be mere shapes, until `load` is called."""
        # The code is the same for all origins.
        self._device, self._origin = device, state._origin
        state = dataclasses.replace(state, _origin="")
        self._course = course = Course(method, task, state._starts.x.shape[0])
        self._position = {
            name: i for i, entry in enumerate(course.order) for name in members(entry)
        }
        self.most = max(phase.size for phase in course.phases.values())  # Points in a batch.
        self.width = padded_width(self.most, task, device)
        self._fixed = jax.tree.map(_strong, (task, method))
        leaves, self._structure = jax.tree.flatten((state, self._fixed))
        self._packing, self._starts = Packing(leaves), _shape(state._starts.x)
        self._values, self._noisy = task.values, task.noisy
        self._flags = self._put([np.False_, np.True_])
        own = jax.tree.structure(state)  # Its leaves come first.
        numbered = own.unflatten(range(own.num_leaves))
        self._phase_at, self._best_at = (
            self._packing.places[numbered._phase],
            numbered._progress.best.x,
        )
        self._routines = _routines((state, self._fixed), task, method, device)

    @staticmethod
    def resume(state: State, objective: Objective, method: Method, device: Any) -> "Stepper":
        task = task_of(objective, method, state._weights, state._spread)
        stepper = Stepper(state, task, method, device)
        stepper.load(state)
        return stepper

    @staticmethod
    def begin(
        words: Any,
        objective: Objective,
        method: Method,
        options: Options,
        device: Any,
        meanwhile: Callable[["Stepper"], None] = lambda _: None,
    ) -> "Stepper":
        """`meanwhile` is called as soon as the shapes are known."""
        task = task_of(objective, method, options.weights, options.spread)
        arguments = jax.tree.map(_strong, (jax.device_get(words), task, method, options))
        routines = _routines(arguments, task, method, device)
        recipe = Recipe(functools.partial(states.begin, ""), arguments)
        shapes = routines.prepare("begin", lambda _: recipe, ()).results
        shapes = dataclasses.replace(shapes, _origin=states.describe(objective, method))
        stepper = Stepper(shapes, task, method, device)
        meanwhile(stepper)
        stepper._prepare("ask " + (TICK if method.round_ticks else STARTS))
        stepper.load(_call(routines, "begin", jax.tree.leaves(arguments)))
        return stepper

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
        with jax.default_device(self._device), own_modes():
            return jax.device_put(tree)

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

    def round(
        self,
        evaluate: Evaluate,
        interrupted: Callable[[], bool] = lambda: False,
        ticks: int | None = None,
    ) -> None:
        """Go on to the end of the round, unless it is `interrupted` after a batch.

        For a method whose rounds are counted in `ticks`, that sets another count.
        """
        left = self._course.round_ticks and (ticks or self._course.round_ticks)
        while (last := self.phase) != DONE:
            if self.evaluates:
                if (answers := evaluate(self.ask(), self.gradients)) is None:
                    return
                self.tell(*answers, ahead=left != 1)
            else:
                self.tell()
            if left == 1 or self._position.get(self.phase, -1) < self._position[last]:
                return
            if self.phase != INIT and interrupted():
                return
            left = max(left - 1, 0)

    def result(self, objective: Objective) -> Result:
        dtype = objective.signature.fun_dtype

        def routine(buffers: list[Array]) -> Result:
            state, fixed = jax.tree.unflatten(self._structure, self._packing.unpack(buffers))
            return report(dtype, state, *fixed)

        name = f"report {dtype}"
        self._routines.prepare(name, lambda _: Recipe(routine, (self._buffers,)), ())
        result = _call(self._routines, name, self._buffers)
        if objective.signature.residuals:
            known = result.covariance, result.x_error, result.x, result.converged
            result = dataclasses.replace(result, **self._put(error_bars.of_fit(objective, *known)))
        if objective.signature.noisy:
            error = error_bars.of_mean(objective, np.asarray(result.fun_error))
            result = dataclasses.replace(result, fun_error=self._put(error))
        x, kept = self._put(
            [objective.unravel(np.asarray(x)) for x in (result.x, result.archive.x)]
        )
        if result.multipliers is not None:
            multipliers = as_multipliers(objective, np.asarray(result.multipliers))
            result = dataclasses.replace(result, multipliers=self._put(multipliers))
        return dataclasses.replace(result, x=x, archive=result.archive._replace(x=kept))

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
        size, width = phase.size, self.width or phase.size

        def ask(course: Course, state: State) -> tuple[State, Any]:
            state, batch = course.ask(name, state)
            pads = [(0, width - size), (0, 0)]
            return state, jax.tree.map(lambda a: jnp.pad(a, pads[: a.ndim]), batch)

        def tell(course: Course, state: State, *answers: Array) -> tuple[State, Any]:
            if not answers:
                return course.tell(name, state), None
            state = course.tell(name, state, *rows(answers[:3], slice(size)))
            # A few repeats would not pay for compiling `ask` twice.
            if name not in phase.then or phase.repeats > 1:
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
        return Recipe(function, (buffers, *answers * told), large, seldom=size == 0)


def padded_width(width: int, task: Task, device: Any) -> int | None:
    small = width * task.size * math.prod(task.values) <= MAX_PADDED
    return width if small and device.platform == "cpu" else None


def _routines(arguments: Any, task: Task, method: Method, device: Any) -> Routines:
    form = code.form(arguments)

    def make() -> Routines:
        quick = task.size * math.prod(task.values) * 8 <= MAX_QUICK
        return Routines(None if method.has_user_code else repr(form), device, quick)

    return code.remembered((form, device, disk.settings()), make)


def _call(routines: Routines, name: str, leaves: list[Any]) -> Any:
    compiled, wiring = routines.wait(name)
    results = compiled(*[leaves[i] for i in wiring.reads])
    return jax.tree.unflatten(jax.tree.structure(wiring.results), results)


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


def _strong(leaf: Any) -> Any:
    """An array with a dtype of its own, as compiled code expects."""
    if isinstance(leaf, jax.Array) and not leaf.weak_type:
        return leaf
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
