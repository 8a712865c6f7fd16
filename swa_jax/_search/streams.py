"""`Streams`: the preset of the engine for short runs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._checks import names_its_options, whole_number
from swa_jax._core.archive import SIZE
from swa_jax._core.progress import Progress
from swa_jax._core.task import Task, static
from swa_jax._descent import subproblem
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose
from swa_jax._models.bowl import MAX_BY_VALUES
from swa_jax._search.method import WithPreset
from swa_jax._search.moves import own
from swa_jax._search.moves.by_size import StartBySize
from swa_jax._search.moves.hop import Hop
from swa_jax._search.moves.own import OwnHop, OwnStart
from swa_jax._search.moves.redraw import Redraw
from swa_jax._search.moves.regression import Regression
from swa_jax._search.moves.start import Start
from swa_jax._search.preset import Preset
from swa_jax._search.protocol import Search
from swa_jax._search.tuning import Tuning

# Each move's claim to evaluations before it has won anything. A short run cannot wait to learn, so
# it bets on starts.
MOVES: dict[Any, float] = {
    Start: 8.0,
    Hop: 0.25,
    Redraw: 0.75,
    Regression: 30.0,  # It claims this only until its samples show whether there is a bowl.
    StartBySize: 5.0,
    OwnStart: 0.0,
    OwnHop: 0.0,
}


@jax.tree_util.register_dataclass
@names_its_options
@dataclasses.dataclass(frozen=True, kw_only=True)
class Streams(WithPreset):
    """Local descents from starts that it learns to choose. It is the default for short runs.

    The search is two small programs with no branch, so it compiles quickly, and the runs of a
    batch step together. It takes one objective without noise.

    Args:
        num_streams: How many descents run side by side. One spends the fewest evaluations. More
            fill a GPU with a single run, or give `ask` more points at a time.
        sample: `sample(key)` returns a starting point, in your units and shaped like x. It replaces
            nine in ten of the uniform starts.
        hop: `hop(key, x)` returns a point from which to descend, given the best one so far. It
            replaces the built-in hops. Both are JAX functions. A point outside the box is brought
            back into it, and one with NaN gives way to the built-in move.
    """

    num_streams: int = static(1)
    sample: Callable[[Array], Any] | None = static(None)
    hop: Callable[[Array, Any], Any] | None = static(None)
    _tuning: Tuning = dataclasses.field(default=Tuning(), repr=False, metadata={"static": True})
    takes = frozenset(
        {"constraints", "integer variables", "residuals", "confirmations"}
        | {"infinite bounds", "periodic variables"}
    )

    def __post_init__(self) -> None:
        count = whole_number("num_streams", self.num_streams, least=1)
        object.__setattr__(self, "num_streams", count)
        for name, form in (("sample", "sample(key)"), ("hop", "hop(key, x)")):
            if not ((given := getattr(self, name)) is None or callable(given)):
                raise TypeError(
                    f"{name} must be a function {form} that returns a point, not "
                    f"{type(given).__name__}. For points that you have, use x0."
                )

    @property
    def has_user_code(self) -> bool:
        return self.sample is not None or self.hop is not None

    @property
    def preset(self) -> Preset:
        """A user's hop is as good a bet as a start. What the user has replaced gets no weight."""
        weights, first = dict(MOVES), Start
        if self.sample is not None:
            share, first = self._tuning.uniform_share, OwnStart
            weights |= {kind: share * MOVES[kind] for kind in (Start, StartBySize)}
            weights |= {OwnStart: (1 - share) * MOVES[Start], Regression: 0.0}
        if self.hop is not None:
            weights |= {OwnHop: MOVES[Start], Hop: 0.0, Redraw: 0.0}
        return Preset(
            moves=tuple(weights),
            weights=tuple(weights.values()),
            first=list(weights).index(first),
            streams=self.num_streams,
            tuning=self._tuning,
        )

    def check(self, task: Task) -> None:
        def points(task: Task, seed: Array) -> dict[int, Array]:
            return self._own_points(task, seed, 1, task.box.lower)

        if self.has_user_code:
            jax.eval_shape(points, task, np.zeros(2, np.uint32))

    def describe(self) -> str:
        given = [name for name in ("sample", "hop") if getattr(self, name) is not None]
        return super().describe() + (f" with your {' and '.join(given)}" if given else "")

    def footprint(self, task: Task, m: int, rows: int) -> int:
        n, count = task.size, task.kinds.total
        dense = n <= MAX_BY_VALUES or task.linear
        dense |= not task.is_plain and subproblem.is_dense(n, count)
        # A stream's descent, its point and their constraints; the table, the bowl and the best.
        stream = 60 + (30 + 6 * count) * n + 6 * n**2 * dense
        stream += self.preset.ticks(n) * (12 + 5 * n)  # Its offers and its log.
        return self.num_streams * stream + 150 + (3 * SIZE + 20 + 5 * count) * n + 3 * n**2 * dense

    def draw_starts(self, task: Task, u: Array, seed: Array) -> Array:
        x = super().draw_starts(task, u, seed)
        if self.sample is None or not len(x):
            return x
        drawn = own.samples(self.sample, seed, len(x), task)
        return choose(jnp.isnan(drawn).any(axis=1), x, drawn)

    def own_part(
        self, task: Task, progress: Progress, search: Search, value: Any
    ) -> tuple[Progress, Search]:
        offers, best, seed = search.offers, progress.best.x, random_bits.fold(search.memory.seed, 6)
        for move, points in self._own_points(task, seed, offers.job.move.size, best).items():
            offers = own.replaced(offers, move, points, task, best)
        return progress, search._replace(offers=offers)

    def _own_points(self, task: Task, seed: Array, count: int, best: Array) -> dict[int, Array]:
        """Return so many points from each of the user's functions, by the number of its move."""
        points, number = {}, list(MOVES).index
        if self.sample is not None:
            points[number(OwnStart)] = own.samples(
                self.sample, random_bits.fold(seed, 0), count, task
            )
        if self.hop is not None:
            points[number(OwnHop)] = own.hops(
                self.hop, random_bits.fold(seed, 1), count, task, best
            )
        return points
