"""The parts of a run, as pure functions of the buffers of a batch of runs.

None of them holds the objective. Python calls them one by one, from `stored.py`, and `traced.py`
puts them into one loop.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from swa_jax._core.task import Task
from swa_jax._driver.buffers import Buffers, Layout, Run
from swa_jax._driver.report import report
from swa_jax._driver.runs import RunAxis, Shared
from swa_jax._run import state as states
from swa_jax._run.options import Options
from swa_jax._run.result import Result
from swa_jax._run.state import State
from swa_jax._search.protocol import Method
from swa_jax._xla.control import on_accelerator


def begin(
    runs: RunAxis, words: Array, task: Task, method: Method, options: Options
) -> tuple[Buffers, Layout]:
    """Return runs that are about to evaluate their starts. Each argument has the axis of runs."""

    def one(_: None, own: tuple[Array, Task, Method, Options]) -> tuple[Buffers, Layout]:
        run = Run.of(states.begin("", *own), own[1], own[2])
        layout = Layout.of(run, own[2])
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
            offer = self.layout.offer(buffers, tick)
            state, entry = states.ticked(run.state, run.task, method, offer, *answers)
            return self.layout.logged(self._closed(buffers, run, state), tick, entry)

        return self._each(one, tick, buffers, (values, slopes))

    def review(self, buffers: Buffers) -> Buffers:
        def one(_: None, buffers: Buffers, __: None) -> Buffers:
            run, method = self._opened(buffers)
            return self._closed(buffers, run, states.reviewed(run.state, run.task, method))

        # A CPU takes the runs in turn, so that each skips the work that is not due in it.
        in_turn = self.method.has_branches and not on_accelerator()
        return self._each(one, None, buffers, None, in_turn)

    def own_part(
        self, buffers: Buffers, objective: Shared | None = None, own: Any = None
    ) -> Buffers:
        """Complete a review with the user's code. `own` is what each run adds to the objective."""

        def one(objective: Shared | None, buffers: Buffers, own: Any) -> Buffers:
            run, method = self._opened(buffers)
            value = objective and objective.joined(own).value
            return self._closed(
                buffers, run, states.with_own_part(run.state, run.task, method, value)
            )

        return self._each(one, objective, buffers, own)

    @property
    def method(self) -> Method:
        """The method without its leaves."""
        return self.kind.unflatten([None] * self.kind.num_leaves)

    def finish(self, dtype: Any, buffers: Buffers) -> Result:
        """Return the results, with values of this dtype and with the search's own flat points."""

        def one(_: None, buffers: Buffers) -> Result:
            run, method = self._opened(buffers)
            return report(dtype, run.state, run.task, method)

        return self.runs.each(one, None, buffers)

    def _opened(self, buffers: Buffers) -> tuple[Run, Method]:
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
