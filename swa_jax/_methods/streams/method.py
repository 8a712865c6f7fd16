"""`Streams`: its settings, and its one phase."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._checks import names_its_options, whole_number
from swa_jax._methods.archive import SIZE
from swa_jax._methods.local import subproblem
from swa_jax._methods.models.bowl import MAX_BY_VALUES
from swa_jax._methods.moves.move import Situation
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
from swa_jax._methods.streams.custom import Custom
from swa_jax._methods.streams.policy import Policy
from swa_jax._methods.streams.state import Search
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose, comparable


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
        sample: `sample(key)` returns a starting point, in your units and shaped like x. It replaces
            nine in ten of the uniform starts.
        hop: `hop(key, x)` returns a point from which to descend, given the best one so far. It
            replaces the built-in hops. Both are JAX functions. A point outside the box is brought
            back into it, and one with NaN gives way to the built-in move.
    """

    num_streams: int = static(1)
    sample: Callable[[Array], Any] | None = static(None)
    hop: Callable[[Array, Any], Any] | None = static(None)
    takes = frozenset(
        {"constraints", "integer variables", "residuals", "confirmations"}
        | {"infinite bounds", "periodic variables"}
    )
    round_ticks = 32  # A few descents.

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
    def _policy(self) -> Policy:
        return Custom(self.sample, self.hop) if self.has_user_code else Policy()

    def check(self, task: Task) -> None:
        def landings(task: Task, seed: Array) -> Array | None:
            x = task.box.lower[None]
            situation = Situation(task.box, x, noise.bits(seed, x.shape), seed)
            return self._policy.landings(jnp.zeros(1, jnp.int32), situation, task)

        if self.has_user_code:
            jax.eval_shape(landings, task, np.zeros(2, np.uint32))

    def describe(self) -> str:
        own = [name for name in ("sample", "hop") if getattr(self, name) is not None]
        return super().describe() + f" with your {' and '.join(own)}" * bool(own)

    def footprint(self, task: Task, m: int, rows: int) -> int:
        n, count = task.size, task.kinds.total
        dense = n <= MAX_BY_VALUES or task.linear
        dense |= not task.is_plain and subproblem.is_dense(n, count)
        # A stream's descent, its point and their constraints; the table, the bowl and the best.
        stream = 60 + (30 + 6 * count) * n + 6 * n**2 * dense
        return self.num_streams * stream + 150 + (3 * SIZE + 20 + 5 * count) * n + 3 * n**2 * dense

    def num_starts(self, task: Task) -> int:
        return 1

    def draw_starts(self, task: Task, u: Array, seed: Array) -> Array:
        x = (task.box.around(task.box.least) if task.wide else task.box).from_unit(u)
        if self.sample is None or not len(x):
            return x
        own = Custom(self.sample, None).samples(seed, len(x), task)
        return choose(jnp.isnan(own).any(axis=1), x, own)

    def init(self, seed: Array, task: Task, starts: Point, progress: Progress) -> Search:
        return state.start(seed, task, starts.x, progress, self.num_streams)

    def schedule(self, task: Task, value: Any = None) -> Schedule:
        then = {TICK: lambda search, _: search.streams.active.any(), DONE: None}
        tell = functools.partial(tick.tell, task, self._policy)
        phase = Phase(tell, then, tick.ask, self.num_streams)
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
