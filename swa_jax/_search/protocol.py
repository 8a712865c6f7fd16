"""What the driver asks of every method: a tick and a review.

    while the batch has a wanted point:
        for each tick of the round, while the batch has a wanted point:
            points = the objective at the batch
            core, batch, entry of the log = tick(core, points, offer)
        search = review(search)

A tick that wants no further point ends the round early, and a review that wants none ends the run.
The runs of a batch go round together. So a tick without wanted points must change no result, and
nor may a review of a run that is done.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from swa_jax._core.points import Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import Batch, Task
from swa_jax._search.findings import Findings, Found


class Search(NamedTuple):
    """All that a method keeps."""

    batch: Batch  # The points of the next tick. Their number is always the same.
    core: Any  # What a tick reads or changes.
    offers: Any = None  # Each array has a row for each tick of the round,
    log: Any = None  # and so do these.
    memory: Any = None  # What only a review reads.


class Ticked(NamedTuple):
    """What a tick returns."""

    progress: Progress
    core: Any
    batch: Batch
    entry: Any = None  # Its row of the log.


class Method(abc.ABC):
    """A frozen dataclass of settings, registered as a pytree. It never holds the objective."""

    takes = frozenset({"several objectives"})  # What it takes beyond one objective in a box.
    polish: bool = True  # Whether a run that is done has made its answer stationary.
    has_idle_rows = True  # Whether most of its batches want only a few of their points.

    # Its sizes

    @abc.abstractmethod
    def points_at_once(self, task: Task) -> int:
        """Return the number of rows of its batch."""

    @abc.abstractmethod
    def round_ticks(self, task: Task) -> int:
        """Return the number of ticks between two reviews."""

    @abc.abstractmethod
    def step_ticks(self, task: Task) -> int:
        """Return the number of ticks in one `step`. A round that ends early counts in full."""

    @abc.abstractmethod
    def num_starts(self, task: Task) -> int:
        """Return how many starting points `init` needs. It gets more if `x0` holds more."""

    @abc.abstractmethod
    def footprint(self, task: Task, m: int, rows: int) -> int:
        """Return about how many numbers a run with so many objectives and weight vectors holds."""

    # The search

    def draw_starts(self, task: Task, u: Array, seed: Array) -> Array:
        """Return the starting points for these uniform points of the unit box."""
        return task.box.from_unit(u)

    @abc.abstractmethod
    def init(self, seed: Array, task: Task, starts: Point, progress: Progress) -> Search:
        """Return a search whose first ticks evaluate the starts, of which `x0` comes first."""

    @abc.abstractmethod
    def tick(
        self, task: Task, progress: Progress, core: Any, points: Point, wanted: Array, offer: Any
    ) -> Ticked:
        """Take the batch's points, which have been counted, and prepare the next batch."""

    @abc.abstractmethod
    def review(self, task: Task, progress: Progress, search: Search) -> tuple[Progress, Search]:
        """Learn from the round, empty the log, and prepare the next round."""

    @abc.abstractmethod
    def finish(self, search: Search, task: Task, progress: Progress) -> Found:
        """Return the answer so far."""

    # Stored runs

    @abc.abstractmethod
    def findings(self, search: Search) -> Findings:
        """Pick out what it has found. The arrays may have leading axes, and may be NumPy's."""

    @abc.abstractmethod
    def with_findings(
        self, search: Search, task: Task, progress: Progress, found: Findings
    ) -> Search:
        """Give a new search what an earlier one had found, so that `finish` reports the same."""

    def with_points(self, search: Search, points: Point) -> Search:
        """Take note of points that it has not asked for. They are counted and entered already."""
        return search

    def describe(self) -> str:
        """Return the name and the sizes, which a state must agree with."""
        sizes = [
            f"{field.name}={getattr(self, field.name)}"
            for field in dataclasses.fields(self)  # pyright: ignore[reportArgumentType]
            if field.metadata.get("static")
            and field.repr
            and isinstance(getattr(self, field.name), int)
        ]
        return f"{type(self).__name__}({', '.join(sizes)})"

    # The user's code

    @property
    def has_user_code(self) -> bool:
        """Whether it holds any. Only `draw_starts`, `init` and `own_part` may call that."""
        return False

    @property
    def unrolls(self) -> bool:
        """Whether a derivative can pass through its steps."""
        return False

    def check(self, task: Task) -> None:  # noqa: B027
        """Raise an error if the user's code does not suit the task."""

    def calls_objective(self, task: Task) -> bool:
        """Return whether the user's code calls the objective, which only a fused run allows."""
        return False

    def own_part(
        self, task: Task, progress: Progress, search: Search, value: Callable[[Array], Array] | None
    ) -> tuple[Progress, Search]:
        """Complete a review with the user's code. A fused run gives the objective as `value`."""
        return progress, search

    # Compilation

    @property
    @abc.abstractmethod
    def code_name(self) -> str:
        """All that `tick`, `review` and `finish` depend on, besides shapes and the task."""

    @property
    def has_branches(self) -> bool:
        """Whether its review skips work that is not due."""
        return True

    @property
    def hosted(self) -> bool:
        """Whether it is set up for an objective that Python evaluates."""
        return False
