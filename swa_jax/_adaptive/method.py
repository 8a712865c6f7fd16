"""`Adaptive` for several objectives or for noise. Each holds the search for one objective."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.minima import Minima
from swa_jax._core.points import Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import Findings, Found, Method, Phased, Schedule, Task
from swa_jax._descent import subproblem
from swa_jax._fronts import pareto
from swa_jax._fronts import search as several
from swa_jax._linalg.arrays import comparable
from swa_jax._noisy import search as noisy
from swa_jax._search.adaptive import Adaptive

DEFAULT_LANES = 8  # The jobs on a front that run side by side.


def suited(method: Method, one_search: bool, hosted: bool) -> Method:
    """Return the method that serves a problem under the name of this one.

    The problem needs just `one_search` if it has one objective and no noise. It is `hosted` if
    Python evaluates it.
    """
    if not isinstance(method, Adaptive):
        return method
    method = dataclasses.replace(method, _hosted=hosted)
    return method if one_search else Nesting(method)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Nesting(Phased):
    inner: Adaptive
    takes = Adaptive.takes

    @property
    def hosted(self) -> bool:
        return self.inner.hosted

    @property
    def _lanes(self) -> int:
        return self.inner.num_streams or DEFAULT_LANES

    def describe(self) -> str:
        return self.inner.describe()

    def footprint(self, task: Task, m: int, rows: int) -> int:
        n, lanes, count = task.size, self._lanes, task.kinds.total
        numbers = self.inner.footprint(task, m, rows) + (50 + 30 * lanes) * n
        numbers += 6 * noisy.MEASURED * n * task.noisy + 80 * n**2 * task.linear
        if not task.is_plain:  # Jacobians, of a batch and of the lanes, and whole matrices.
            numbers += (60 + 6 * lanes) * count * n + 5 * min(count, n) * count
            numbers += (20 + 3 * lanes) * n**2 * subproblem.is_dense(n, count)
        if rows:
            jobs = several.ROUND_TICKS * lanes
            numbers += pareto.numbers(rows, n) + jobs * (5 * n + 4 * jobs) + 10 * lanes * m * n
        return numbers

    def num_starts(self, task: Task) -> int:
        return 1 if task.weights is None else several.NUM_STARTS

    def draw_starts(self, task: Task, u: Array, seed: Array) -> Array:
        """Return the starts. In a very wide box, only the first half are spread over all of it."""
        box, half = task.box, len(u) // 2
        return jnp.vstack([box.from_unit(u[:half]), box.around(box.least).from_unit(u[half:])])

    def init(self, seed: Array, task: Task, starts: Point, progress: Progress) -> Any:
        if task.noisy:
            return noisy.start(seed, task, starts, progress, self.inner)
        return several.start(seed, task, starts, progress, self.inner, self._lanes)

    def schedule(self, task: Task, value: Any = None) -> Schedule:
        if task.noisy:
            return noisy.Rounds(task, self.inner).schedule()
        return several.Rounds(task, self.inner, self._lanes).schedule()

    def finish(self, search: Any, task: Task, progress: Progress, done: Array) -> Found:
        if not task.noisy:
            return several.finish(search, task, progress, done)
        best = progress.best  # No other point has an honest value.
        table = Minima.empty(best.x).led_by(best.x, comparable(best.value), task.box)
        return Found.with_archive(task, progress, table.archive())

    def findings(self, search: Any) -> Findings:
        if isinstance(search, noisy.Search):
            return Findings()
        held = {"archive": search.kept, "rows": search.rows, "scale": search.scale}
        return Findings(**held, least_violation=search.anchor.best)

    def with_findings(self, search: Any, task: Task, progress: Progress, found: Findings) -> Any:
        if task.noisy:  # The inner search then begins anew from the best point.
            return search._replace(before=jnp.full_like(search.before, -jnp.inf))
        return several.with_findings(search, found)

    def with_points(self, search: Any, progress: Progress, points: Point) -> Any:
        if isinstance(search, noisy.Search):
            return search
        return several.offer(search, points.x, points.value, points.violation)
