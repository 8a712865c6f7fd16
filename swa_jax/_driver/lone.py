"""One run of the engine that Python advances, a tick at a time."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from swa_jax._core.progress import Progress
from swa_jax._core.task import Batch
from swa_jax._driver import evaluators, fused_ticks
from swa_jax._driver.buffers import Buffers, Layout, Run, batch_of
from swa_jax._driver.evaluators import Evaluate
from swa_jax._driver.report import presented
from swa_jax._driver.routines import put_on, strong
from swa_jax._driver.runs import RunAxis, Shared
from swa_jax._driver.stored import Stored
from swa_jax._problem.objective import Objective
from swa_jax._run import state as states
from swa_jax._run.options import Options, task_of
from swa_jax._run.result import Result
from swa_jax._run.state import State
from swa_jax._search.protocol import Engine
from swa_jax._xla import inline


class LoneRun:
    """It never changes the arrays of a state that it was given, or that it has given out."""

    def __init__(self, objective: Objective, method: Engine, device: Any) -> None:
        self._objective, self._method, self._device = objective, method, device
        self._task = _on_host(task_of(objective, method, None, False))
        solver = inline.device() if device.platform == "cpu" else device
        self._stored = Stored(RunAxis(), self._task, method, solver)
        self._origin = states.describe(objective, method)
        self.most = method.points_at_once(self._task)
        self._until_fused = math.inf  # The ticks that it takes one by one from now on.

    @staticmethod
    def begin(
        words: Any, objective: Objective, method: Engine, options: Options, device: Any
    ) -> "LoneRun":
        run = LoneRun(objective, method, device)
        run.evaluator()  # The objective compiles while the solver's own code is fetched.
        inputs = _on_host((words, run._task, method, options))
        stored, dtype = run._stored, objective.signature.fun_dtype
        stored.prepare(*stored.prepare_to_begin(*inputs), dtype, "tick", "review", "finish")
        run._buffers, run._tick = stored.begin(*inputs), 0
        return run

    @staticmethod
    def resume(state: State, objective: Objective, method: Engine, device: Any) -> "LoneRun":
        run = LoneRun(objective, method, device)
        run.load(state)
        return run

    def evaluator(self) -> Evaluate:
        return evaluators.for_one_run(self._objective, self.most, self._device, self._stored.device)

    def fuse_ticks_if_long(self, options: Options) -> None:
        """Let it compile its ticks with the objective, if they are likely to be many enough."""
        self._until_fused = fused_ticks.first_tick(self._objective, options, 1, self.most)

    def load(self, state: State) -> None:
        run = _on_host(Run.of(dataclasses.replace(state, _origin=""), self._task, self._method))
        layout = Layout.of(run)
        self._buffers, self._tick = layout.pack(run), int(run.state._phase)
        self._stored.prepare(layout, self._buffers, self._objective.signature.fun_dtype)

    def _unpacked(self) -> State:
        """Return a copy of the state, in NumPy."""
        state = self._stored.layout.unpack(list(map(np.array, self._buffers))).state
        return dataclasses.replace(state, _phase=np.int32(self._tick), _origin=self._origin)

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
        return not np.asarray(self.ask().wanted).any()

    @property
    def gradients(self) -> bool:
        return self._stored.layout.is_sloped(self._buffers)

    def ask(self) -> Batch:
        return batch_of(self._buffers)

    def tell(self, values: Any, slopes: Any) -> None:
        """Take a tick with the objective at the batch, and then any review that is due."""
        self._buffers = self._stored.tick(self._buffers, self._tick, values, slopes)
        self._went_to(self._tick + 1)

    def _went_to(self, tick: int) -> None:
        self._tick = tick
        if self._tick == self._stored.layout.ticks or self.done:
            self._buffers, self._tick = self._stored.review(self._buffers), 0

    def start(self, evaluate: Evaluate) -> None:
        """Evaluate the starts."""
        self._ticks(len(self._unpacked()._starts.x), evaluate, lambda: False)

    def round(self, evaluate: Evaluate, interrupted: Callable[[], bool] = lambda: False) -> None:
        """Take the ticks of a `step`, unless it is `interrupted` after one."""
        self._ticks(self._method.step_ticks, evaluate, interrupted)

    def _ticks(self, count: int, evaluate: Evaluate, interrupted: Callable[[], bool]) -> None:
        while count and not self.done:
            if self._until_fused > 0:
                self.tell(*evaluate(self.ask(), self.gradients))
                taken = 1
            else:
                taken = min(count, self._stored.layout.ticks - self._tick)
                self._buffers = self._fused(self._buffers, self._tick, self._tick + taken, [])
                self._went_to(self._tick + taken)
            count, self._until_fused = count - taken, self._until_fused - taken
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
