"""`Adaptive`: its settings, and the choice among its searches."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._checks import names_its_options, whole_number
from swa_jax._methods.adaptive import rain, state, water_table
from swa_jax._methods.adaptive import search as single
from swa_jax._methods.adaptive.fronts import search as several
from swa_jax._methods.adaptive.noisy import search as noisy
from swa_jax._methods.archive import Kept
from swa_jax._methods.fronts import front
from swa_jax._methods.ledger import Ledger
from swa_jax._methods.local import subproblem
from swa_jax._methods.points import Point
from swa_jax._methods.protocol import Findings, Found, Method, Schedule, Task, static
from swa_jax._methods.streams.method import Streams

DEFAULT_STREAMS = 8  # Enough to hold several funnels; more would each get too few evaluations.


@jax.tree_util.register_dataclass
@names_its_options
@dataclasses.dataclass(frozen=True, kw_only=True)
class Adaptive(Method):
    """The default method for long runs, and the one that takes every kind of problem.

    Args:
        num_streams: How many descents run side by side. The default spends the fewest
            evaluations. More streams make larger batches, which suits a GPU.
    """

    num_streams: int | None = static(None)
    takes = Streams.takes | {"several objectives", "noisy objective", "minima"}

    def __post_init__(self) -> None:
        if self.num_streams is not None:
            count = whole_number("num_streams", self.num_streams, least=1)
            object.__setattr__(self, "num_streams", count)

    @property
    def _lanes(self) -> int:
        return self.num_streams or DEFAULT_STREAMS

    def footprint(self, task: Task, m: int, rows: int) -> int:
        n, lanes = task.size, self._lanes
        # The table of minima and its fit, the streams, and their comparison with each other.
        numbers = 8 * water_table.minima_needed(n) * (n + 100) + (150 + 30 * lanes) * n + lanes**2
        numbers += 12 * n**2 * rain.learns_metric(n)  # Two rains' sums, and the metric.
        numbers += (
            (80 + 8 * lanes) * n**2 * task.linear
        )  # Jacobians, of a batch and of the streams.
        numbers += 6 * noisy.MEASURED * n * task.noisy
        if not task.is_plain:  # Jacobians, of a batch and of the streams, and whole matrices.
            count = task.kinds.total
            numbers += (60 + 6 * lanes) * count * n + 5 * min(count, n) * count
            numbers += (20 + 3 * lanes) * n**2 * subproblem.is_dense(n, count)
        if rows:
            jobs = several.ROUND_TICKS * lanes
            numbers += front.numbers(rows, n) + jobs * (5 * n + 4 * jobs) + 10 * lanes * m * n
        return numbers

    def num_starts(self, task: Task) -> int:
        return 1 if task.weights is None else several.NUM_STARTS

    def draw_starts(self, task: Task, u: Array) -> Array:
        """In a very wide box, only the first half are spread over all of it."""
        box, half = task.box, len(u) // 2
        return jnp.vstack([box.from_unit(u[:half]), box.around(box.least).from_unit(u[half:])])

    def init(self, seed: Array, task: Task, starts: Point, ledger: Ledger) -> Any:
        if task.noisy:
            return noisy.start(seed, task, starts, ledger, self._lanes)
        if task.weights is None:
            return state.start(seed, task, starts, self._lanes)
        return several.start(seed, task, starts, ledger, self._lanes)

    def schedule(self, task: Task, value: Any = None) -> Schedule:
        kind = noisy if task.noisy else single if task.weights is None else several
        return kind.Rounds(task, self._lanes).schedule()

    def finish(self, search: Any, task: Task, ledger: Ledger, done: Array) -> Found:
        if task.noisy:  # No other point has an honest value.
            return Found.of_one(
                task, ledger, search.inner.table.x, search.inner.table.fun + jnp.inf
            )
        if task.weights is None:
            return Found.of_one(task, ledger, search.table.x, search.table.fun)
        return several.finish(search, task, ledger, done)

    def findings(self, search: Any) -> Findings:
        if isinstance(search, noisy.Search):
            return Findings()
        if isinstance(search, several.Search):
            held = {"archive": search.kept, "rows": search.rows, "scale": search.scale}
            return Findings(**held, least_violation=search.anchor.best)
        table = search.table
        return Findings(minima=Kept(table.x, table.fun, table.fun < jnp.inf))

    def with_findings(self, search: Any, task: Task, ledger: Ledger, found: Findings) -> Any:
        if task.noisy:  # The inner search then begins anew from the best point.
            return search._replace(before=jnp.full_like(search.before, -jnp.inf))
        if found.minima is None:
            return several.with_findings(search, found)
        return state.with_minima(search, found.minima, task.box)

    def with_points(self, search: Any, ledger: Ledger, points: Point) -> Any:
        if not isinstance(search, several.Search):
            return search
        return several.offer(search, points.x, points.value, points.violation)
