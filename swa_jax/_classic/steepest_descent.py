"""The paper's baseline: the downstream operator alone."""

import dataclasses
from typing import Any

import jax

from swa_jax._checks import names_its_options, whole_number
from swa_jax._classic.population import Iterations, Population, PopulationMethod
from swa_jax._core.points import Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import STARTS, Phase, Schedule, Task, Then, static
from swa_jax._linalg.arrays import choose


@jax.tree_util.register_dataclass
@names_its_options
@dataclasses.dataclass(frozen=True, kw_only=True)
class SteepestDescent(PopulationMethod):
    """Steepest descent with backtracking from random starts: the paper's SDM. It is local.

    Args:
        population_size: The number of starts. With several objectives it is not used: there is
            one start per weight vector.
        polish: As for `Classic`.
    """

    population_size: int = static(50)
    polish: bool = static(True)

    def __post_init__(self) -> None:
        size = whole_number("population_size", self.population_size, least=1)
        object.__setattr__(self, "population_size", size)

    def schedule(self, task: Task, value: Any = None) -> Schedule:
        return _Downstream(self, task).schedule()


class _Downstream(Iterations):
    """Its trials have gradients, since the one that succeeds is where the next search starts."""

    later_batches = 0

    def iteration(self, onward: Then) -> dict[str, Phase]:
        phases = self.line_search("move", gradients=True) | {"move": Phase(self.move, onward)}
        return phases | {"trial": phases["trial"]._replace(shares=STARTS)}

    def tell_trial(
        self, population: Population, progress: Progress, points: Point
    ) -> tuple[Population, Progress]:
        tried = population.flow.searching
        population, progress = super().tell_trial(population, progress, points)
        reached = choose(tried & population.flow.accepted, points, population.reached)
        return population._replace(reached=reached), progress

    def move(self, population: Population, progress: Progress) -> tuple[Population, Progress]:
        reached = population.reached
        return self.reviewed(
            population._replace(members=reached), progress.enter(reached), *reached[:2]
        )
