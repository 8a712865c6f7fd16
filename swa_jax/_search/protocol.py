"""What the driver asks of a search that is made of ticks and reviews.

    while any run is live:
        for each offer of the round:
            points = the objective at the batch
            core, batch, entry of the log = tick(core, points, offer)
        memory, offers = review(memory, log)

A run is live while its batch has a wanted point. Once it has none, a tick must change no result,
and nor may any review but the first. So a run's result does not depend on how long the others of
its batch go on.
"""

import abc
from typing import Any, NamedTuple

from jax import Array

from swa_jax._core.points import Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import Batch, Method, Task


class Search(NamedTuple):
    """All that such a method keeps."""

    batch: Batch  # The points of the next tick. `wanted` has an entry for each.
    core: Any  # What a tick changes.
    offers: Any  # Each array has a row for each tick of the round,
    log: Any  # and so do these.
    memory: Any  # What only a review reads.


class Ticked(NamedTuple):
    """What a tick returns."""

    progress: Progress
    core: Any
    batch: Batch
    entry: Any  # Its row of the log.


class Engine(Method):
    """A method whose `init` returns a `Search`. Its first ticks evaluate the starts."""

    @property
    @abc.abstractmethod
    def step_ticks(self) -> int:
        """The ticks of a round, as `step` and `callback` count them."""

    @property
    @abc.abstractmethod
    def has_branches(self) -> bool:
        """Whether its review skips work that is not due."""

    @property
    @abc.abstractmethod
    def code_name(self) -> str:
        """All that `tick`, `review` and `finish` depend on, besides shapes and the task."""

    @abc.abstractmethod
    def tick(
        self, task: Task, progress: Progress, core: Any, points: Point, wanted: Array, offer: Any
    ) -> Ticked:
        """Take the batch's points, which have been counted, and prepare the next batch."""

    @abc.abstractmethod
    def review(self, task: Task, progress: Progress, search: Search) -> tuple[Progress, Search]:
        """Learn from the log, empty it, and make the offers of the next round."""

    def own_offers(self, task: Task, progress: Progress, search: Search) -> Any:
        """Return the offers with those of the user's code. Only this and `init` may call that."""
        return search.offers
