"""What the tick asks of `policy.Thorough`: how a stream begins a descent, and how far it goes."""

from collections.abc import Mapping
from typing import Any, Protocol

from jax import Array

from swa_jax._adaptive.moves.move import Basin
from swa_jax._adaptive.moves.portfolio import Portfolio
from swa_jax._adaptive.streams.state import Job
from swa_jax._methods.local.descent import Descent
from swa_jax._methods.points import Point
from swa_jax._methods.progress import Progress
from swa_jax._methods.protocol import Task
from swa_jax._search.moves.move import Situation
from swa_jax._search.tuning import Tuning

HOPELESS = Tuning.hopeless


class Policy(Protocol):
    @property
    def serial(self) -> Array:
        """Whether a descent may begin only if no other is under way."""
        ...

    def weights(self, progress: Progress) -> Mapping[Any, Any]:
        """Return the weight of each kind of move."""
        ...

    def prepared(
        self, moves: Portfolio, situation: Situation, progress: Progress
    ) -> tuple[Portfolio, Situation]:
        """Return the moves and their situation as they are to be for the next proposal."""
        ...

    def restart(self, descent: Descent, now: Array, x: Array, job: Job, task: Task) -> Descent:
        """If `now`, begin a descent at x, for this job."""
        ...

    def step(
        self,
        descent: Descent,
        job: Job,
        point: Point,
        progress: Progress,
        task: Task,
        lowest_end: Array,
        margin: Array,
    ) -> tuple[Descent, Array]:
        """Advance one descent, and say whether it was stopped on its way to a known minimum."""
        ...

    def examined(
        self, old: Descent, new: Descent, job: Job, point: Point, converged: Array, task: Task
    ) -> tuple[Descent, Job, Basin | None]:
        """Return the descent and its job after any test of the basin in which it has ended."""
        ...
