"""The paper's baseline: the downstream operator alone."""

import dataclasses

import jax
from jax import Array

from swa_jax._checks import names_its_options, whole_number
from swa_jax._methods import population as populations
from swa_jax._methods.base import Task, static
from swa_jax._methods.population import Population, PopulationMethod
from swa_jax._operators.ledger import Ledger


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

    def least_cost(self, task: Task) -> int:
        return self.num_starts(task)

    def iterate(
        self, key: Array, population: Population, task: Task, ledger: Ledger, allowance: Array
    ) -> tuple[Population, Ledger]:
        flow, _ = populations.flow_downstream(population, task, ledger, None, allowance)
        # The line search has counted these points. Only their gradients are new.
        members = flow.point._replace(grad=task.objective.points(flow.point.x).grad)
        population = populations.offer(population._replace(members=members), members.x, members.fun)
        return population, ledger.enter(members, flow.evals.sum())
