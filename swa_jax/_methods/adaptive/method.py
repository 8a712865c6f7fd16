"""`Adaptive`: its settings, and the choice between one objective and several."""

import dataclasses
from typing import Any

import jax
from jax import Array

from swa_jax._checks import names_its_options, whole_number
from swa_jax._methods.adaptive import several, single, weather
from swa_jax._methods.base import Found, Method, Task, static
from swa_jax._objective import Objective
from swa_jax._operators import front, noise, water_table
from swa_jax._operators.ledger import Ledger
from swa_jax._operators.point import Point

DEFAULT_STREAMS = 8  # Enough to hold several funnels; more would each get too few evaluations.


@jax.tree_util.register_dataclass
@names_its_options
@dataclasses.dataclass(frozen=True, kw_only=True)
class Adaptive(Method):
    """The default method. It needs no tuning.

    Args:
        num_streams: How many descents run side by side. The default spends the fewest
            evaluations. More streams make larger batches, which suits a GPU.
    """

    num_streams: int | None = static(None)

    def __post_init__(self) -> None:
        if self.num_streams is not None:
            count = whole_number("num_streams", self.num_streams, least=1)
            object.__setattr__(self, "num_streams", count)

    def footprint(self, objective: Objective, rows: int) -> int:
        n, m, lanes = objective.size, objective.num_objectives, self.num_streams or DEFAULT_STREAMS
        # The table of minima and its fit, the streams, and their comparison with each other.
        numbers = 8 * water_table.minima_needed(n) * (n + 100) + (150 + 30 * lanes) * n + lanes**2
        if rows:
            jobs = several.ROUND_TICKS * lanes
            numbers += front.numbers(rows, n) + jobs * (5 * n + 4 * jobs) + 10 * lanes * m * n
        return numbers * objective.program.dtype.itemsize

    def num_starts(self, task: Task) -> int:
        return 1 if task.weights is None else several.NUM_STARTS

    def batch_size(self, task: Task) -> int:
        return max(weather.batch_sizes(self.num_streams or DEFAULT_STREAMS))

    def init(self, key: Array, task: Task, starts: Point, ledger: Ledger) -> Any:
        seed, lanes = noise.seed_from(key), self.num_streams or DEFAULT_STREAMS
        if task.weights is None:
            return single.start(seed, task.objective, starts, lanes)
        return several.start(seed, task, starts, ledger, lanes)

    def step(self, key: Array, search: Any, task: Task, ledger: Ledger) -> tuple[Any, Ledger]:
        if task.weights is None:
            return single.step(noise.seed_from(key), search, task.objective, ledger)
        return several.step(noise.seed_from(key), search, task, ledger)

    def done(self, search: Any, task: Task, ledger: Ledger) -> Array:
        return search.over

    def finish(self, search: Any, task: Task, ledger: Ledger) -> Found:
        if task.weights is not None:
            return several.finish(search, task, ledger)
        return Found.of_one(task, ledger, search.pack.table.x, search.pack.table.fun, search.over)
