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
from swa_jax._classic import optax_step
from swa_jax._classic.iteration import Printed, Updates
from swa_jax._classic.population import PopulationMethod
from swa_jax._core.points import Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import Findings, Schedule, Task, static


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

    @property
    def has_user_code(self) -> bool:
        return self.downstream is not None

    def calls_objective(self, task: Task) -> bool:
        return self.downstream is not None and optax_step.calls_objective(self.downstream, task)

    def flow_footprint(self, task: Task) -> int:
        # An update holds the old state and the new.
        return 0 if self.downstream is None else 2 * optax_step.state_size(self.downstream, task)

    def first_flow(self, task: Task, members: Point, progress: Progress) -> Any:
        if (downstream := self.downstream) is None:
            return super().first_flow(task, members, progress)
        states = jax.vmap(lambda x: optax_step.init(downstream, task, x))(members.x)
        return _updates(states, members)

    def with_findings(self, search: Any, task: Task, progress: Progress, found: Findings) -> Any:
        search = super().with_findings(search, task, progress, found)
        if found.optimizer is None:
            return search
        return search._replace(flow=_updates(found.optimizer, search.members))

    def schedule(self, task: Task, value: Callable[[Array], Array] | None = None) -> Schedule:
        return Printed(self, task, value).schedule()


def _updates(states: Any, members: Point) -> Updates:
    return Updates(states, jnp.ones(len(members.x), bool), jnp.int32(0))
