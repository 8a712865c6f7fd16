"""`Adaptive`: its settings, and the choice among its searches."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._adaptive import collecting, state
from swa_jax._adaptive import search as single
from swa_jax._adaptive.fronts import search as several
from swa_jax._adaptive.noisy import search as noisy
from swa_jax._checks import names_its_options, whole_number
from swa_jax._methods.archive import SIZE
from swa_jax._methods.fronts import front
from swa_jax._methods.local import subproblem
from swa_jax._methods.minima import Minima
from swa_jax._methods.models import funnel, samples
from swa_jax._methods.points import Point
from swa_jax._methods.progress import Progress
from swa_jax._methods.protocol import Findings, Found, Phased, Schedule, Task, static
from swa_jax._numerics.arrays import comparable
from swa_jax._search.state import window
from swa_jax._search.streams import Streams

DEFAULT_STREAMS = 8  # Enough to hold several funnels; more would each get too few evaluations.


@jax.tree_util.register_dataclass
@names_its_options
@dataclasses.dataclass(frozen=True, kw_only=True)
class Adaptive(Phased):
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
        numbers = 8 * funnel.minima_needed(n) * (n + 100) + (150 + 30 * lanes) * n + lanes**2
        numbers += 12 * n**2 * samples.learns_metric(n)  # The regression's sums, and the metric.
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

    def draw_starts(self, task: Task, u: Array, seed: Array) -> Array:
        """Return the starts. In a very wide box, only the first half are spread over all of it."""
        box, half = task.box, len(u) // 2
        return jnp.vstack([box.from_unit(u[:half]), box.around(box.least).from_unit(u[half:])])

    def init(self, seed: Array, task: Task, starts: Point, progress: Progress) -> Any:
        if task.noisy:
            return noisy.start(seed, task, starts, progress, self._lanes)
        if task.weights is None:
            return state.start(seed, task, starts, self._lanes, progress.wanted_minima)
        return several.start(seed, task, starts, progress, self._lanes)

    def schedule(self, task: Task, value: Any = None) -> Schedule:
        if task.noisy or task.weights is not None:
            return (noisy if task.noisy else several).Rounds(task, self._lanes).schedule()
        return Schedule(single.Rounds(task, self._lanes).phases(), {"plan": None})

    def finish(self, search: Any, task: Task, progress: Progress, done: Array) -> Found:
        if task.weights is not None:
            return several.finish(search, task, progress, done)
        if progress.wanted_minima is not None:
            kept = collecting.archive(search.core.minima, progress, task)
            return Found.with_archive(task, progress, kept)
        if task.noisy:  # No other point has an honest value.
            table, box = Minima.empty(progress.best.x), task.box
        else:
            table, box = search.core.minima, window(task, search.core.reach)
        table = table.led_by(progress.best.x, comparable(progress.best.value), box)
        return Found.with_archive(task, progress, table.first(SIZE).archive())

    def findings(self, search: Any) -> Findings:
        if isinstance(search, noisy.Search):
            return Findings()
        if isinstance(search, several.Search):
            held = {"archive": search.kept, "rows": search.rows, "scale": search.scale}
            return Findings(**held, least_violation=search.anchor.best)
        return Findings(minima=search.core.minima.archive())

    def with_findings(self, search: Any, task: Task, progress: Progress, found: Findings) -> Any:
        if task.noisy:  # The inner search then begins anew from the best point.
            return search._replace(before=jnp.full_like(search.before, -jnp.inf))
        if found.minima is None:
            return several.with_findings(search, found)
        return state.with_minima(search, found.minima)

    def with_points(self, search: Any, progress: Progress, points: Point) -> Any:
        if not isinstance(search, several.Search):
            return search
        return several.offer(search, points.x, points.value, points.violation)
