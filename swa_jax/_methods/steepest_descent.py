"""The paper's baseline: the downstream operator alone."""

import dataclasses

import jax
from jax import Array

from swa_jax._checks import whole_number
from swa_jax._methods import population as populations
from swa_jax._methods.base import Found, Method, Task, static
from swa_jax._methods.population import Population
from swa_jax._operators.ledger import Ledger
from swa_jax._operators.point import Point


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class SteepestDescent(Method):
    """Steepest descent with backtracking from random starts: the paper's SDM. It is local.

    Args:
        population_size: The number of starts. With several objectives it is not used: there is
            one start per weight vector.
    """

    population_size: int = static(50)

    def __post_init__(self) -> None:
        size = whole_number("population_size", self.population_size, least=1)
        object.__setattr__(self, "population_size", size)

    def num_starts(self, task: Task) -> int:
        return populations.size(task, self.population_size)

    def init(self, key: Array, task: Task, starts: Point, ledger: Ledger) -> Population:
        return populations.start(task, starts, self.num_starts(task), None)

    def step(
        self, key: Array, search: Population, task: Task, ledger: Ledger
    ) -> tuple[Population, Ledger]:
        flow, _ = populations.flow_downstream(search, task, ledger, None, ledger.remaining)
        # The line search has counted these points. Only their gradients are new.
        members = flow.point._replace(grad=task.objective.points(flow.point.x).grad)
        search = populations.offer(search._replace(members=members), members.x, members.fun)
        return search, ledger.enter(members, flow.evals.sum())

    def done(self, search: Population, task: Task, ledger: Ledger) -> Array:
        return ledger.reached | (ledger.remaining < self.num_starts(task))

    def finish(self, search: Population, task: Task, ledger: Ledger) -> Found:
        return populations.report(search, task, ledger)
