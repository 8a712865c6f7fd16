"""`Streams`: its settings, and its one phase."""

import dataclasses
import functools
from typing import Any

import jax
from jax import Array

from swa_jax._checks import names_its_options, whole_number
from swa_jax._methods.archive import SIZE
from swa_jax._methods.local import subproblem
from swa_jax._methods.models.bowl import MAX_BY_VALUES
from swa_jax._methods.points import Point
from swa_jax._methods.progress import Progress
from swa_jax._methods.protocol import (
    DONE,
    TICK,
    Findings,
    Found,
    Method,
    Phase,
    Schedule,
    Task,
    static,
)
from swa_jax._methods.streams import state, tick
from swa_jax._methods.streams.state import Search
from swa_jax._numerics.arrays import comparable


@jax.tree_util.register_dataclass
@names_its_options
@dataclasses.dataclass(frozen=True, kw_only=True)
class Streams(Method):
    """Local descents from starts that it learns to choose. It is the default for short runs.

    The whole search is one small program with no branch, so it compiles quickly, and the runs of a
    batch never wait for each other. It takes one objective without noise.

    Args:
        num_streams: How many descents run side by side. One spends the fewest evaluations. More
            fill a GPU with a single run, or give `ask` more points at a time.
    """

    num_streams: int = static(1)
    takes = frozenset({"constraints", "integer variables", "residuals", "confirmations"})
    round_ticks = 32  # A few descents.

    def __post_init__(self) -> None:
        count = whole_number("num_streams", self.num_streams, least=1)
        object.__setattr__(self, "num_streams", count)

    def footprint(self, task: Task, m: int, rows: int) -> int:
        n, count = task.size, task.kinds.total
        dense = n <= MAX_BY_VALUES or task.linear
        dense |= not task.is_plain and subproblem.is_dense(n, count)
        # A stream's descent, its point and their constraints; the table, the bowl and the best.
        stream = 60 + (30 + 6 * count) * n + 6 * n**2 * dense
        return self.num_streams * stream + 150 + (3 * SIZE + 20 + 5 * count) * n + 3 * n**2 * dense

    def num_starts(self, task: Task) -> int:
        return 1

    def draw_starts(self, task: Task, u: Array) -> Array:
        return (task.box.around(task.box.least) if task.wide else task.box).from_unit(u)

    def init(self, seed: Array, task: Task, starts: Point, progress: Progress) -> Search:
        return state.start(seed, task, starts.x, progress, self.num_streams)

    def schedule(self, task: Task, value: Any = None) -> Schedule:
        then = {TICK: lambda search, _: search.streams.active.any(), DONE: None}
        phase = Phase(functools.partial(tick.tell, task), then, tick.ask, self.num_streams)
        return Schedule({TICK: phase}, {TICK: None})

    def finish(self, search: Search, task: Task, progress: Progress, done: Array) -> Found:
        best, box = progress.best, state.window(task, search.reach)
        minima = search.minima.led_by(best.x, comparable(best.value), box)
        return Found.with_archive(task, progress, minima.archive())

    def findings(self, search: Search) -> Findings:
        return Findings(minima=search.minima.archive())

    def with_findings(
        self, search: Search, task: Task, progress: Progress, found: Findings
    ) -> Search:
        assert found.minima is not None
        return state.resumed(search, progress, search.minima.replaced(found.minima))
