"""One iteration of the printed algorithm: downstream (Step 2.1), then penetration (Step 2.2)."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._classic import line_search, neighbors, optax_step, penetration
from swa_jax._classic.population import Iterations, Population, subproblems
from swa_jax._core.points import Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import STARTS, Batch, Phase, Then
from swa_jax._fronts.tchebycheff import Subproblems
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose, count

# Step 2.2: the chance that a member is perturbed instead of learning from its neighbors.
CONTINGENCY = 0.1


class Updates(NamedTuple):
    """The downstream operator's state, where it is an optax transformation."""

    states: Any
    paid: Array  # The members whose update the budget covers.
    trials: Array  # What their line searches cost, and those of the others within the budget.


@dataclasses.dataclass(frozen=True)
class Printed(Iterations):
    value: Callable[[Array], Array] | None
    later_batches = 1

    def iteration(self, onward: Then) -> dict[str, Phase]:
        if self.method.downstream is None:
            downstream = self.line_search("reach", gradients=False)
            downstream["reach"] = Phase(self.reach, {"penetration": None})
        else:
            then: Then = {"penetration": None}
            update = Phase(self.tell_update, then, self.ask_update, self.size, gradients=False)
            downstream = {"downstream": update}
        last = Phase(self.select, onward, self.penetrate, self.size, shares=STARTS)
        return downstream | {"penetration": last}

    def reach(self, population: Population, progress: Progress) -> tuple[Population, Progress]:
        reached = line_search.reached(population.flow, population.members, self.task.box)
        return population._replace(reached=reached), progress.enter(reached)

    def ask_update(self, population: Population, progress: Progress) -> tuple[Population, Batch]:
        def update(goal: Subproblems, member: Point, state: Any) -> tuple[Array, Any, Array]:
            downstream = self.method.downstream
            return optax_step.update(downstream, self.task, goal, member, state, self.value)

        x, states, trials = jax.vmap(update, in_axes=(Subproblems(0, None), 0, 0))(
            subproblems(self.task, progress), population.members, population.flow.states
        )
        # An optax line search cannot be cut short. A sequential program would run out of budget
        # at some member, so the work of that member and of the later ones is thrown away.
        cost, allowance = jnp.cumsum(trials + 2), self.allowance(progress) + self.size
        paid = cost <= allowance
        flow = Updates(states, paid, jnp.minimum(cost[-1], allowance) - 2 * count(paid))
        return population._replace(flow=flow), Batch(choose(paid, x, population.members.x), paid)

    def tell_update(
        self, population: Population, progress: Progress, points: Point
    ) -> tuple[Population, Progress]:
        reached = choose(population.flow.paid, points, population.members)
        progress = progress.charge(population.flow.trials).enter(reached)
        return population._replace(reached=reached), progress

    def penetrate(self, population: Population, progress: Progress) -> tuple[Population, Batch]:
        task, reached, x = self.task, population.reached, population.members.x
        seed, goals = random_bits.fold(population.seed, 1), subproblems(task, progress)
        if task.weights is None:
            matrix = neighbors.ring(self.size, self.method.num_neighbors)
        else:
            matrix = neighbors.nearest(task.weights, min(self.method.num_neighbors, self.size - 1))
        r1, r3 = random_bits.dice(random_bits.fold(seed, 0), (2, len(x)), x.dtype)
        # Each member judges its neighbors under its own weight vector.
        theirs = jax.vmap(goals.value, in_axes=1, out_axes=1)(reached.fun[matrix])
        rate = penetration.learning_rate(reached.x - x, r1)
        learned = penetration.cooperate(reached.x, goals.value(reached.fun), matrix, theirs, rate)
        chance, dice = (
            jnp.asarray(self.method.perturbation, x.dtype),
            random_bits.dice(seed, x.shape, x.dtype),
        )
        perturbed = penetration.perturb(reached.x, task.box, chance, dice)
        batch = Batch(task.box.clip(choose(r3 > CONTINGENCY, learned, perturbed)))
        if self.method.downstream is not None:
            batch = Batch(choose(population.flow.paid, batch.x, x), population.flow.paid)
        return population._replace(seed=seed), batch

    def select(
        self, population: Population, progress: Progress, landed: Point
    ) -> tuple[Population, Progress]:
        """Move each member to where it landed, if that is better than where it began."""
        progress, members, reached = progress.enter(landed), population.members, population.reached
        goals = subproblems(self.task, progress)
        members = choose(goals.value(landed.fun) < goals.value(members.fun), landed, members)
        x, fun = jnp.concatenate([reached.x, landed.x]), jnp.concatenate([reached.fun, landed.fun])
        return self.reviewed(population._replace(members=members), progress, x, fun)
