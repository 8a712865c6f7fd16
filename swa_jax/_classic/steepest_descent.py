"""The paper's baseline: the downstream operator alone."""

import dataclasses

import jax
import jax.numpy as jnp

from swa_jax._checks import names_its_options, whole_number
from swa_jax._classic.population import Population, PopulationMethod, Step
from swa_jax._core.progress import Progress
from swa_jax._core.task import Batch, Task, static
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
    penetrates = False

    def __post_init__(self) -> None:
        size = whole_number("population_size", self.population_size, least=1)
        object.__setattr__(self, "population_size", size)

    def after_downstream(self, task: Task, progress: Progress, now: Population) -> Step:
        """Move each member to the trial that succeeded, which has been evaluated already."""
        tried = choose(now.flow.accepted, now.tried, now.members)
        idle = Batch(tried.x, jnp.zeros_like(now.flow.accepted))
        return progress.enter(tried), now._replace(tried=tried), idle
