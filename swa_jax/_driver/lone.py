"""One run that Python advances, a tick at a time."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from swa_jax._core.progress import Progress
from swa_jax._core.task import Batch, Task
from swa_jax._driver import evaluators, fused_ticks
from swa_jax._driver.buffers import Buffers, Layout, Run, wanted_in
from swa_jax._driver.evaluators import Evaluate, Rows
from swa_jax._driver.report import presented
from swa_jax._driver.routines import put_on, strong
from swa_jax._driver.runs import RunAxis, Shared
from swa_jax._driver.stored import Stored
from swa_jax._problem.objective import Objective
from swa_jax._run import state as states
from swa_jax._run.options import Options, task_of
from swa_jax._run.result import Result
from swa_jax._run.state import State
from swa_jax._search.protocol import Method
from swa_jax._xla import inline


class LoneRun:
    """It never changes the arrays of a state that it was given, or that it has given out."""

    def __init__(self, objective: Objective, method: Method, task: Task, device: Any) -> None:
        self._objective, self._method, self._device = objective, method, device
        self._task = _on_host(task)
        solver = inline.device() if device.platform == "cpu" else device
        self._stored = Stored(RunAxis(), self._task, method, solver)
        self._origin = states.describe(objective, method)
        self.most = method.points_at_once(self._task)
        self._until_fused = math.inf  # The ticks that it takes one by one from now on.

    @staticmethod
    def begin(
        words: Any,
        objective: Objective,
        method: Method,
        options: Options,
        device: Any,
        may_fuse: bool = False,
    ) -> "LoneRun":
        """Return a run that is about to evaluate its starts. `words` are the data of its key.

        One that `may_fuse` compiles its ticks with the objective, if they are many enough.
        """
        task = task_of(objective, method, options.weights, options.spread)
        run = LoneRun(objective, method, task, device)
        if may_fuse:
            run._until_fused = fused_ticks.first_tick(objective, options, 1, run.most)
        needed = ["review", "finish"]
        if run._until_fused > 0:
            needed.insert(0, "tick")
            _ = run.evaluate  # The objective compiles while the solver's own code is fetched.
        inputs = _on_host((words, run._task, method, options))
        stored, dtype = run._stored, objective.signature.fun_dtype
        stored.prepare(*stored.prepare_to_begin(*inputs), dtype, *needed)
        run._buffers, run._tick = stored.begin(*inputs), 0
        return run

    @staticmethod
    def resume(state: State, objective: Objective, method: Method, device: Any) -> "LoneRun":
        task = task_of(objective, method, state._weights, state._spread)
        run = LoneRun(objective, method, task, device)
        run.load(state)
        return run

    @functools.cached_property
    def evaluate(self) -> Evaluate:
        """The objective at a batch. One that is evaluated outside JAX must be assigned to this."""
        rows = Rows.of(self._method, self._task)
        return evaluators.for_one_run(self._objective, rows, self._device, self._stored.device)

    def load(self, state: State) -> None:
        run = _on_host(Run.of(dataclasses.replace(state, _origin=""), self._task, self._method))
        layout = Layout.of(run, self._method)
        self._buffers, self._tick = layout.pack(run), int(run.state._tick)
        self._stored.prepare(layout, self._buffers, self._objective.signature.fun_dtype)

    def _unpacked(self) -> State:
        """Return a copy of the state, in NumPy."""
        state = self._stored.layout.unpack(list(map(np.array, self._buffers))).state
        return dataclasses.replace(state, _tick=np.int32(self._tick), _origin=self._origin)

    @property
    def state(self) -> State:
        return put_on(self._device, self._unpacked())

    @property
    def progress(self) -> Progress:
        return self._unpacked()._progress

    @property
    def best_x(self) -> np.ndarray:
        return np.asarray(self.progress.best.x)

    @property
    def done(self) -> bool:
        return not np.asarray(wanted_in(self._buffers)).any()

    @property
    def gradients(self) -> bool:
        """Whether the points of the batch need them."""
        return (sloped := self.ask().sloped) is None or bool(sloped)

    def ask(self) -> Batch:
        return self._stored.layout.batch(self._buffers)

    def tell(self, values: Any, slopes: Any) -> None:
        """Take a tick with the objective at the batch, and then any review that is due."""
        self._buffers = self._stored.tick(self._buffers, self._tick, values, slopes)
        self._went_to(self._tick + 1)

    def _went_to(self, tick: int) -> None:
        self._tick = tick
        if self._tick == self._stored.layout.ticks or self.done:
            self._buffers, self._tick = self._stored.review(self._buffers), 0

    def start(self) -> None:
        """Evaluate the starts."""
        while not self.done and (state := self._unpacked())._progress.spent < len(state._starts.x):
            self.tell(*self.evaluate(self.ask(), self.gradients))

    def step(self, interrupted: Callable[[], bool] = lambda: False) -> None:
        """Take the ticks of a `step`, unless it is `interrupted` after one."""
        left = self._method.step_ticks(self._task)
        while left > 0 and not self.done:
            first, end = self._tick, self._stored.layout.ticks
            if self._until_fused <= 0:
                last = min(first + left, end)
                self._buffers = self._fused(self._buffers, first, last, [])
                self._went_to(last)
            elif (answers := self.evaluate(self.ask(), self.gradients)) is not None:
                self.tell(*answers)
                self._until_fused -= 1
            else:
                return
            left -= (self._tick or end) - first
            if interrupted():
                return

    @functools.cached_property
    def _fused(self) -> Callable[..., Buffers]:
        return fused_ticks.compiled(Shared.whole(self._objective), [], self._method, self._stored)

    def result(self, objective: Objective) -> Result:
        found = jax.tree.map(np.asarray, self._stored.finish(self._buffers))
        return put_on(self._device, presented(found, objective))


def _on_host(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(strong(leaf)), jax.device_get(tree))
