"""The search for one objective as phases, so that it can run inside those for fronts and noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.minima import Minima
from swa_jax._core.points import Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import DONE, STARTS, Batch, Phase, Task
from swa_jax._linalg.arrays import put_row, take_row
from swa_jax._search import protocol
from swa_jax._search.adaptive import Adaptive
from swa_jax._search.review import Memory

BY_VALUES = "tick by values"
ROUNDS = 2  # Of the engine, in one of the outer search. That takes stock after each of its own.


class Search(NamedTuple):
    engine: protocol.Search
    tick: Array  # The number of the next one in its round.
    rounds: Array  # Those of the engine since the outer search took stock.

    @property
    def memory(self) -> Memory:
        return self.engine.memory

    @property
    def minima(self) -> Minima:
        return self.memory.minima

    @property
    def failures(self) -> Array:
        """The descents since the best minimum last improved."""
        assert self.memory.summary is not None
        return self.memory.summary.failures

    @property
    def is_over(self) -> Array:
        """Whether it has used up its budget or its patience. More budget lets it go on."""
        return ~jnp.any(self.engine.batch.wanted)


def start(seed: Array, task: Task, method: Adaptive, starts: Point, progress: Progress) -> Search:
    """Return a search that is about to evaluate these starts, once it has a budget."""
    engine = method.init(seed, task, starts, progress._replace(max_evals=progress.price))
    return Search(engine, jnp.int32(0), jnp.int32(0))


class Rounds(NamedTuple):
    task: Task
    method: Adaptive

    def phases(self) -> dict[str, Phase]:
        """Return them. A round begins with "plan", and leads back to that or else to DONE."""
        ticks, size = self.method.preset.ticks(self.task.size), self.method.preset.streams

        def next_tick(if_so: Callable[[Search], Array]) -> dict[str, Any]:
            """Return the ways to a tick under this condition."""
            ways: dict[str, Any] = {}
            if self.method.hosted:
                ways[BY_VALUES] = lambda search, _: if_so(search) & ~search.engine.batch.sloped
            return ways | {"tick": lambda search, _: if_so(search)}

        onward = next_tick(lambda search: (search.tick < ticks) & ~search.is_over)
        tick = Phase(
            self.tell, onward | {"review": None}, self.ask, size, shares=STARTS, loop="tick"
        )
        first = next_tick(lambda _: jnp.ones((), bool)) | {"tick": None}
        phases = {"plan": Phase(self.plan, first), "tick": tick}
        if self.method.hosted:
            phases[BY_VALUES] = tick._replace(gradients=False)
        onward = next_tick(lambda search: (search.rounds < ROUNDS) & ~search.is_over)
        onward |= {DONE: lambda search, _: search.is_over, "plan": None}
        return phases | {"review": Phase(self.review, onward, loop="tick")}

    def plan(self, search: Search, progress: Progress) -> tuple[Search, Progress]:
        return search._replace(rounds=jnp.zeros_like(search.rounds)), progress

    def ask(self, search: Search, progress: Progress) -> tuple[Search, Batch]:
        batch = search.engine.batch
        batch = batch._replace(wanted=batch.wanted & (progress.remaining > 0))
        engine = search.engine._replace(batch=batch)
        return search._replace(engine=engine), Batch(batch.x, batch.wanted)

    def tell(self, search: Search, progress: Progress, points: Point) -> tuple[Search, Progress]:
        engine, wanted = search.engine, jnp.asarray(search.engine.batch.wanted)
        given = engine.core, points, wanted, take_row(engine.offers, search.tick)
        progress, core, batch, entry = self.method.tick(self.task, progress, *given)
        log = put_row(engine.log, search.tick, entry)
        engine = engine._replace(batch=batch, core=core, log=log)
        return search._replace(engine=engine, tick=search.tick + 1), progress

    def review(self, search: Search, progress: Progress) -> tuple[Search, Progress]:
        progress, engine = self.method.review(self.task, progress, search.engine)
        return Search(engine, jnp.zeros_like(search.tick), search.rounds + 1), progress
