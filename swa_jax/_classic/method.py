"""The Simulated Water-stream Algorithm, as printed."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from swa_jax._checks import is_traced, names_its_options, whole_number
from swa_jax._classic import line_search, neighbors, optax_step, penetration
from swa_jax._classic.optax_step import Updates
from swa_jax._classic.population import DOWNSTREAM, Population, PopulationMethod, Step, subproblems
from swa_jax._core.points import Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import Batch, Task, static
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose
from swa_jax._search.findings import Findings
from swa_jax._search.protocol import Search
from swa_jax._xla.control import when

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
    downstream: Any = static(None)
    polish: bool = static(True)
    penetrates = True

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
        if not isinstance(self.downstream, optax.GradientTransformation | optax.MultiSteps | None):
            raise TypeError(
                "downstream must be an optax transformation such as optax.adam(0.01), "
                f"not {self.downstream!r}."
            )

    def after_downstream(self, task: Task, progress: Progress, now: Population) -> Step:
        if self.downstream is None:
            reached = line_search.reached(now.flow, now.members, task.box)
            moves = jnp.ones(len(reached.x), bool)
        else:
            reached, moves = choose(now.flow.paid, now.tried, now.members), now.flow.paid
        progress, seed = progress.enter(reached), random_bits.fold(now.seed, 1)
        x = self._penetrated(task, progress, seed, now.members.x, reached)
        now = now._replace(seed=seed, reached=reached._replace(grad=None))
        return progress, now, Batch(choose(moves, x, now.members.x), moves)

    def _penetrated(
        self, task: Task, progress: Progress, seed: Array, x: Array, reached: Point
    ) -> Array:
        """Step 2.2: return where each member lands, which has flowed from x to `reached`."""
        goals, size = subproblems(task, progress), len(x)
        if task.weights is None:
            matrix = neighbors.ring(size, self.num_neighbors)
        else:
            matrix = neighbors.nearest(task.weights, min(self.num_neighbors, size - 1))
        r1, r3 = random_bits.dice(random_bits.fold(seed, 0), (2, size), x.dtype)
        # Each member judges its neighbors under its own weight vector.
        theirs = jax.vmap(goals.value, in_axes=1, out_axes=1)(reached.fun[matrix])
        rate = penetration.learning_rate(reached.x - x, r1)
        learned = penetration.cooperate(reached.x, goals.value(reached.fun), matrix, theirs, rate)
        chance, dice = (
            jnp.asarray(self.perturbation, x.dtype),
            random_bits.dice(seed, x.shape, x.dtype),
        )
        perturbed = penetration.perturb(reached.x, task.box, chance, dice)
        return task.box.clip(choose(r3 > CONTINGENCY, learned, perturbed))

    # The rest is for an optax transformation as the downstream operator. It takes one tick.

    @property
    def has_user_code(self) -> bool:
        return self.downstream is not None

    @property
    def unrolls(self) -> bool:
        return self.has_user_code

    def calls_objective(self, task: Task) -> bool:
        return self.downstream is not None and optax_step.calls_objective(self.downstream, task)

    def round_ticks(self, task: Task) -> int:
        return super().round_ticks(task) if self.downstream is None else 1

    def footprint(self, task: Task, m: int, rows: int) -> int:
        # An update holds the old state and the new.
        each = 0 if self.downstream is None else 2 * optax_step.state_size(self.downstream, task)
        return super().footprint(task, m, rows) + (rows or self.population_size) * each

    def first_flow(self, task: Task, progress: Progress, members: Point) -> Any:
        if (downstream := self.downstream) is None:
            return super().first_flow(task, progress, members)
        states = jax.vmap(lambda x: optax_step.init(downstream, task, x))(members.x)
        return Updates(states, jnp.ones(len(members.x), bool))

    def begin_downstream(
        self, task: Task, progress: Progress, now: Population
    ) -> tuple[Any, Batch]:
        if self.downstream is None:
            return super().begin_downstream(task, progress, now)
        return now.flow, Batch(
            now.members.x, jnp.ones_like(now.flow.paid)
        )  # `own_part` moves them.

    def own_part(
        self, task: Task, progress: Progress, search: Search, value: Callable[[Array], Array] | None
    ) -> tuple[Progress, Search]:
        def updated(old: tuple[Progress, Search]) -> tuple[Progress, Search]:
            now, goals = search.core, subproblems(task, progress)
            budget = self.allowance(task, progress) + len(now.members.x)
            given = self.downstream, task, goals, now.members, now.flow.states, value
            x, flow, trials = optax_step.update_all(*given, budget)
            batch = search.batch._replace(x=x, wanted=flow.paid)
            return progress.charge(trials), Search(batch, now._replace(flow=flow))

        is_due = (search.core.stage == DOWNSTREAM) & search.batch.wanted.any()
        return when(is_due, updated, (progress, search))

    def tell_downstream(
        self, task: Task, progress: Progress, now: Population, points: Point
    ) -> tuple[Any, Batch]:
        if self.downstream is None:
            return super().tell_downstream(task, progress, now, points)
        return now.flow, Batch(points.x, jnp.zeros_like(now.flow.paid))

    def with_findings(
        self, search: Search, task: Task, progress: Progress, found: Findings
    ) -> Search:
        search = super().with_findings(search, task, progress, found)
        if found.optimizer is None:
            return search
        flow = Updates(found.optimizer, jnp.ones_like(search.batch.wanted))
        return search._replace(core=search.core._replace(flow=flow))
