"""The Simulated Water-stream Algorithm, as printed."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from swa_jax._checks import is_traced, names_its_options, whole_number
from swa_jax._methods import population as populations
from swa_jax._methods.base import Task, static
from swa_jax._methods.population import Population, PopulationMethod
from swa_jax._operators import neighbors, optax_step, penetration
from swa_jax._operators.ledger import Ledger
from swa_jax._operators.point import Point, choose
from swa_jax._operators.tchebycheff import Subproblems

# Step 2.2: the chance that a member is perturbed instead of learning from its neighbors.
CONTINGENCY = 0.1


@jax.tree_util.register_dataclass
@names_its_options
@dataclasses.dataclass(frozen=True, kw_only=True)
class Classic(PopulationMethod):
    """The paper's algorithm. Each step, every member flows downstream and then penetrates.

    A member moves to the point that it reaches only if that is better than where it began.

    Args:
        population_size: The number of members, N. With several objectives it is not used:
            there is one member per weight vector.
        num_neighbors: The number of neighbors that a member learns from, K.
        perturbation: The chance p that Eq. 7 draws a coordinate anew. It is traced.
        downstream: An optax transformation for Step 2.1, in place of steepest descent with
            backtracking. It may need `value`, `grad` and `value_fn`, as `optax.lbfgs()` does.
        polish: Whether to spend the last evaluations on making the answer stationary, which a
            derivative needs. The paper has no such step.
    """

    population_size: int = static(50)
    num_neighbors: int = static(5)
    perturbation: float | Array = 0.1
    downstream: optax.GradientTransformation | None = static(None)
    polish: bool = static(True)

    def __post_init__(self) -> None:
        for name, least in (("population_size", 2), ("num_neighbors", 1)):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least=least))
        if self.num_neighbors >= self.population_size:
            raise ValueError(
                f"num_neighbors = {self.num_neighbors} needs a larger population_size than "
                f"{self.population_size}. Lower num_neighbors or raise population_size."
            )
        # JAX also builds this class from tracers and placeholders, which cannot be checked.
        chance: Any = self.perturbation
        known = isinstance(chance, int | float | np.ndarray | np.generic | jax.Array)
        if known and not is_traced(chance):
            chance = np.asarray(chance)
            if not np.all((chance >= 0) & (chance <= 1)):
                raise ValueError(f"perturbation is a probability: give 0 to 1, not {chance}.")
        if not isinstance(self.downstream, optax.GradientTransformation | None):
            raise TypeError(
                "downstream must be an optax transformation such as optax.adam(0.01), "
                f"not {self.downstream!r}."
            )

    @property
    def unrolls(self) -> bool:
        return self.downstream is not None

    def least_cost(self, task: Task) -> int:
        return 2 * self.num_starts(task)

    def init(self, key: Array, task: Task, starts: Point, ledger: Ledger) -> Population:
        population, size = super().init(key, task, starts, ledger), self.num_starts(task)
        if task.weights is None:
            matrix = neighbors.ring(size, self.num_neighbors)
        else:
            matrix = neighbors.nearest(task.weights, min(self.num_neighbors, size - 1))
        if (downstream := self.downstream) is not None:
            states = jax.vmap(lambda x: optax_step.init(downstream, task.objective, x))
            population = population._replace(optimizer=states(population.members.x))
        return population._replace(neighbors=matrix)

    def iterate(
        self, key: Array, population: Population, task: Task, ledger: Ledger, allowance: Array
    ) -> tuple[Population, Ledger]:
        assert population.neighbors is not None
        members, objective, size = population.members, task.objective, self.num_starts(task)

        flow, optimizer = populations.flow_downstream(
            population, task, ledger, self.downstream, allowance - size
        )
        # An optax line search cannot be cut short. A sequential program would run out of budget
        # at some member, so the work of that member and of the later ones is thrown away.
        cost = jnp.cumsum(flow.evals + 1)
        paid = (cost <= allowance) | (self.downstream is None)
        spent = jnp.minimum(cost[-1], allowance)
        reached = choose(paid, flow.point, members)
        ledger = ledger.enter(reached, spent - paid.sum())

        goals = populations.subproblems(task, ledger)
        x = self._penetrate(key, members.x, reached, population.neighbors, goals, task)
        landed = choose(paid, objective.points(objective.box.clip(x)), members)
        ledger = ledger.enter(landed, paid.sum())

        goals = populations.subproblems(task, ledger)
        members = choose(goals.value(landed.fun) < goals.value(members.fun), landed, members)
        population = populations.offer(
            population._replace(members=members, optimizer=optimizer),
            jnp.concatenate([reached.x, landed.x]),
            jnp.concatenate([reached.fun, landed.fun]),
        )
        return population, ledger

    def _penetrate(
        self, key: Array, x: Array, reached: Point, matrix: Array, goals: Subproblems, task: Task
    ) -> Array:
        """Step 2.2, from the points that were `reached` by flowing down from `x`."""
        dice_key, redraw_key = jax.random.split(key)
        r1, r3 = jax.random.uniform(dice_key, (2, len(x)), x.dtype)
        # Each member judges its neighbors under its own weight vector.
        theirs = jax.vmap(goals.value, in_axes=1, out_axes=1)(reached.fun[matrix])
        rate = penetration.learning_rate(reached.x - x, r1)
        learned = penetration.cooperate(reached.x, goals.value(reached.fun), matrix, theirs, rate)
        dice = jax.random.uniform(redraw_key, x.shape, x.dtype)
        chance = jnp.asarray(self.perturbation, x.dtype)
        perturbed = penetration.perturb(reached.x, task.objective.box, chance, dice)
        return choose(r3 > CONTINGENCY, learned, perturbed)
