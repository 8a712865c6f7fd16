"""The search for one objective as a part of another method, as for fronts and for noise.

That method gives whole rounds to it. It has a progress of its own, which counts points from 0.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.confirmations import Confirmations
from swa_jax._core.points import Point
from swa_jax._core.progress import NEVER, Progress, unspent
from swa_jax._core.task import Batch, Task
from swa_jax._linalg.arrays import choose, count, rows
from swa_jax._search import beginning
from swa_jax._search.preset import Preset
from swa_jax._search.protocol import Search
from swa_jax._search.review import Memory, review
from swa_jax._search.state import POLISH, Core, Entry, Offer
from swa_jax._search.tick import tick
from swa_jax._xla.control import when


class Embedded(NamedTuple):
    """All but its offers and its log, which the driver holds."""

    progress: Progress
    batch: Batch
    core: Core
    memory: Memory

    @property
    def failures(self) -> Array:
        """The number of descents since the best minimum last improved."""
        assert self.memory.summary is not None
        return self.memory.summary.failures

    @property
    def is_over(self) -> Array:
        """Whether it has used up its budget or its patience."""
        return ~self.batch.wanted.any()

    def with_budget(self, points: Array) -> "Embedded":
        """Return it with so many more points to spend.

        One that was over wants no point, and so would get no tick. It repeats its best one.
        """
        progress = self.progress._replace(max_evals=self.progress.spent + points)
        wakes = self.is_over & (jnp.arange(len(self.batch.x)) == 0)
        job = self.core.evaluating
        sample = job._replace(move=POLISH, descends=False, uniform=False)
        core = self.core._replace(evaluating=choose(wakes, sample, job))
        batch = self.batch._replace(wanted=self.batch.wanted | wakes).within(points)
        return self._replace(progress=progress, batch=batch, core=core)

    def with_queue_like(self, other: "Embedded") -> "Embedded":
        """Return a new search with an empty queue as long as the other's, which had more starts."""
        queue = other.core.queue
        return self._replace(core=self.core._replace(queue=queue._replace(taken=queue.added)))

    def ticked(
        self, due: Array, task: Task, preset: Preset, points: Point, offer: Offer
    ) -> tuple["Embedded", Entry]:
        """If it is `due`, take a tick with the first of these points. Also return its entry."""

        def work(both: tuple[Embedded, Entry]) -> tuple[Embedded, Entry]:
            wanted = both[0].batch.wanted
            progress, own = both[0].progress.charge(count(wanted)), rows(points, slice(len(wanted)))
            new = tick(task, preset, progress, both[0].core, own, wanted, offer)
            return Embedded(new.progress, new.batch, new.core, both[0].memory), new.entry

        empty = beginning.empty_entry(task, preset, self.progress, self.batch.x)
        return when(due & ~self.is_over, work, (self, empty))

    def reviewed(
        self, task: Task, preset: Preset, offers: Offer, log: Entry
    ) -> tuple["Embedded", Offer]:
        """Return it after a round with this log, and the offers of the next."""
        search = Search(self.batch, self.core, offers, log, self.memory)
        progress, search = review(task, preset, self.progress, search)
        return Embedded(progress, search.batch, search.core, search.memory), search.offers


def begin(
    seed: Array, task: Task, preset: Preset, starts: Point, outer: Progress, patience: Any = NEVER
) -> tuple[Embedded, Offer, Entry]:
    """Return a search from these starts with its offers and its log. It still needs a budget."""
    one, no_target = jnp.int32(1), jnp.full((), -jnp.inf, starts.x.dtype)
    patience = jnp.asarray(patience, jnp.int32)
    progress = unspent(starts, one, one, no_target, patience, False, outer.tolerances)
    progress = progress._replace(confirmations=Confirmations.none(jnp.int32(NEVER), no_target))
    search = beginning.begin(task, preset, seed, starts.x, progress)
    return Embedded(progress, search.batch, search.core, search.memory), search.offers, search.log
