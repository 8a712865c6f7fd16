"""The parts of a run of the engine, as pure functions of the buffers of a batch of runs.

None of them holds the objective. Python calls them one by one, from `stored.py`, and `traced.py`
puts them into one loop.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.task import Task
from swa_jax._driver.buffers import Buffers, Layout, Run
from swa_jax._driver.report import report
from swa_jax._driver.runs import RunAxis
from swa_jax._run import state as states
from swa_jax._run.options import Options
from swa_jax._run.result import Result
from swa_jax._run.state import State
from swa_jax._search.protocol import Engine
from swa_jax._xla.control import on_accelerator


def begin(
    runs: RunAxis, words: Array, task: Task, method: Engine, options: Options
) -> tuple[Buffers, Layout]:
    """Return runs that are about to evaluate their starts. Each argument has the axis of runs."""

    def one(_: None, own: tuple[Array, Task, Engine, Options]) -> tuple[Buffers, Layout]:
        run = Run.of(states.begin("", *own), own[1], own[2])
        layout = Layout.of(run)
        return layout.pack(run), layout

    return runs.each(one, None, (words, task, method, options))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Parts:
    """Each returns all the buffers. One that it has not changed stays itself."""

    runs: RunAxis
    layout: Layout
    kind: Any  # The structure of the method, whose leaves are in the buffers.

    def tick(self, buffers: Buffers, tick: Array, values: Array, slopes: Array) -> Buffers:
        """Take the objective at the batch, as the tick with this number in its round."""

        def one(tick: Array, buffers: Buffers, answers: tuple[Array, Array]) -> Buffers:
            run, method = self._opened(buffers)
            state, search = run.state, run.state._search
            progress, points = states.evaluated(run.task, state._progress, search.batch, *answers)
            given = points, search.batch.wanted, self.layout.offer(buffers, tick)
            progress, core, batch, entry = method.tick(run.task, progress, search.core, *given)
            batch = batch._replace(wanted=batch.wanted & ~state.done)
            state = dataclasses.replace(
                state,
                done=~jnp.any(batch.wanted),
                _progress=progress.marked(),
                _search=search._replace(batch=batch, core=core),
            )
            return self.layout.logged(self._closed(buffers, run, state), tick, entry)

        return self._each(one, tick, buffers, (values, slopes))

    def review(self, buffers: Buffers) -> Buffers:
        def one(_: None, buffers: Buffers, __: None) -> Buffers:
            run, method = self._opened(buffers)
            progress, search = method.review(run.task, run.state._progress, run.state._search)
            state = dataclasses.replace(run.state, _progress=progress, _search=search)
            return self._closed(buffers, run, state)

        # A CPU takes the runs in turn, so that each skips the work that is not due in it.
        in_turn = (
            self.kind.unflatten([None] * self.kind.num_leaves).has_branches and not on_accelerator()
        )
        return self._each(one, None, buffers, None, in_turn)

    def own_offers(self, buffers: Buffers) -> Buffers:
        """Add the offers of the user's code to those of a review."""

        def one(_: None, buffers: Buffers, __: None) -> Buffers:
            run, method = self._opened(buffers)
            state = run.state
            offers = method.own_offers(run.task, state._progress, state._search)
            state = dataclasses.replace(state, _search=state._search._replace(offers=offers))
            return self._closed(buffers, run, state)

        return self._each(one, None, buffers, None)

    def finish(self, dtype: Any, buffers: Buffers) -> Result:
        """Return the results, with values of this dtype and with the search's own flat points."""

        def one(_: None, buffers: Buffers) -> Result:
            run, method = self._opened(buffers)
            return report(dtype, run.state, run.task, method)

        return self.runs.each(one, None, buffers)

    def _opened(self, buffers: Buffers) -> tuple[Run, Engine]:
        run = self.layout.unpack(buffers)
        return run, self.kind.unflatten(run.settings)

    def _closed(self, buffers: Buffers, run: Run, state: State) -> Buffers:
        return self.layout.repack(buffers, run, run._replace(state=state))

    def _each(
        self,
        one: Callable[..., Buffers],
        shared: Any,
        buffers: Buffers,
        more: Any,
        in_turn: bool = False,
    ) -> Buffers:
        def changes(shared: Any, own: tuple[Buffers, Any]) -> list[Any]:
            pairs = zip(own[0], one(shared, *own), strict=True)
            return [None if new is old else new for old, new in pairs]

        changed = (self.runs.in_turn if in_turn else self.runs.each)(
            changes, shared, (buffers, more)
        )
        return [old if new is None else new for old, new in zip(buffers, changed, strict=True)]
