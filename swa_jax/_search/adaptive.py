"""`Adaptive`: the preset of the engine for long runs."""

import dataclasses
from typing import Any

import jax

from swa_jax._checks import names_its_options, whole_number
from swa_jax._core.task import Task, static
from swa_jax._descent import subproblem
from swa_jax._descent.curvature import MAX_DENSE
from swa_jax._models import funnel, samples
from swa_jax._search.method import WithPreset
from swa_jax._search.moves.bisect import Bisect
from swa_jax._search.moves.by_size import StartBySize
from swa_jax._search.moves.coordinates import Coordinates
from swa_jax._search.moves.evolution import Evolution
from swa_jax._search.moves.funnel import Funnel
from swa_jax._search.moves.hop import Hop
from swa_jax._search.moves.probe import Probe
from swa_jax._search.moves.redraw import Redraw
from swa_jax._search.moves.smoothing import Smoothing
from swa_jax._search.moves.start import Start
from swa_jax._search.moves.swap import Swap
from swa_jax._search.moves.walk import Walk
from swa_jax._search.preset import Preset
from swa_jax._search.streams import Streams
from swa_jax._search.tuning import Tuning

MOVES: dict[Any, float] = {
    # These descend. They divide the weight 1 among them, late in a run in these proportions.
    Start: 1.3,
    Hop: 4.0,
    Probe: 4.0,  # Ten cost as much as one other descent, so most jobs are probes.
    Walk: 2.0,  # It seldom wins before it nears its bottom, so it cannot wait for wins.
    Redraw: 2.0,
    Swap: 2.0,
    StartBySize: 0.8,
    # These take samples.
    Smoothing: 1.0,
    Evolution: 1.0,
    Coordinates: 1.5,  # A descent's step takes n + 1 calls, so this gets more of them.
    # These only add descents to the queue, so any weight but 0 does the same.
    Funnel: 1.0,
    Bisect: 1.0,
}
HOSTED_STREAMS = 8  # A useful batch for a user who evaluates points in parallel.


@jax.tree_util.register_dataclass
@names_its_options
@dataclasses.dataclass(frozen=True, kw_only=True)
class Adaptive(WithPreset):
    """The default method for long runs, and the one that takes every kind of problem.

    Args:
        num_streams: How many descents run side by side. The default spends the fewest
            evaluations. More streams make larger batches, which suits a GPU.
    """

    num_streams: int | None = static(None)
    _hosted: bool = dataclasses.field(default=False, repr=False, metadata={"static": True})
    _tuning: Tuning = dataclasses.field(default=Tuning(), repr=False, metadata={"static": True})
    takes = Streams.takes | {"several objectives", "noisy objective", "minima"}

    def __post_init__(self) -> None:
        if self.num_streams is not None:
            count = whole_number("num_streams", self.num_streams, least=1)
            object.__setattr__(self, "num_streams", count)

    @property
    def hosted(self) -> bool:
        return self._hosted

    @property
    def preset(self) -> Preset:
        # Only an objective that Python evaluates can lack gradients.
        unused = self._tuning.without + (() if self._hosted else (Coordinates.__name__,))
        return Preset(
            moves=tuple(MOVES),
            weights=tuple(0.0 if kind.__name__ in unused else each for kind, each in MOVES.items()),
            first=0,
            streams=self.num_streams or (HOSTED_STREAMS if self._hosted else 1),
            tuning=self._tuning,
            long=True,
            hosted=self._hosted,
            widens=self._hosted and self.num_streams is None,
        )

    def footprint(self, task: Task, m: int, rows: int) -> int:
        n, count, streams = task.size, task.kinds.total, self.preset.streams
        dense = (
            n <= MAX_DENSE or task.linear or (not task.is_plain and subproblem.is_dense(n, count))
        )
        # A stream's descent, its point and their constraints, and its rows of a round.
        stream = 60 + (30 + 6 * count) * n + 6 * n**2 * dense + self.preset.ticks(n) * (20 + 8 * n)
        # The table of minima and its fit, and the regression's sums with the metric.
        models = 8 * funnel.minima_needed(n) * (n + 100) + 12 * n**2 * samples.learns_metric(n)
        return streams * stream + models + (100 + 5 * count) * n + 3 * n**2 * dense
