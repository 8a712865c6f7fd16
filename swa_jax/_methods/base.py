"""What the loop asks of a method."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._objective import Objective
from swa_jax._operators.archive import Kept, best_distinct
from swa_jax._operators.ledger import Ledger
from swa_jax._operators.point import Point


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """What is to be solved."""

    objective: Objective
    weights: Array | None  # (W, m), with several objectives.
    # Whether the user gave only a count, which leaves a method free to move the weights.
    spread: bool = dataclasses.field(metadata={"static": True})


class Found(NamedTuple):
    """A method's answer, in flat vectors."""

    x: Array  # (n,) or (W, n)
    fun: Array  # () or (W, m)
    weights: Array | None
    stationarity: Array  # () or (W,)
    archive: Kept
    polished: Array

    @staticmethod
    def of_one(task: Task, ledger: Ledger, x: Array, fun: Array, polished: Array) -> "Found":
        """The answer for one objective, with an archive chosen from the points `x`."""
        best, box = ledger.best, task.objective.box
        kept = best_distinct(jnp.vstack([best.x, x]), jnp.append(best.fun, fun), box)
        return Found(best.x, best.fun, None, box.steepness(best.x, best.grad), kept, polished)


def static(default: Any) -> Any:
    """A dataclass field that sets sizes or structure, and so is not traced."""
    return dataclasses.field(default=default, metadata={"static": True})


class Method(abc.ABC):
    """A frozen dataclass of settings, registered as a pytree. Its own state is the `search`."""

    @property
    def unrolls(self) -> bool:
        """Whether `step` can be differentiated."""
        return False

    @abc.abstractmethod
    def footprint(self, objective: Objective, rows: int) -> int:
        """About the bytes that a run with so many weight vectors needs, the objective's apart."""

    @abc.abstractmethod
    def num_starts(self, task: Task) -> int:
        """How many starting points `init` needs. It gets more if `x0` holds more."""

    def batch_size(self, task: Task) -> int:
        """The most points that it evaluates at once."""
        return self.num_starts(task)

    @abc.abstractmethod
    def init(self, key: Array, task: Task, starts: Point, ledger: Ledger) -> Any:
        """Build the search from evaluated points, of which `x0` comes first."""

    @abc.abstractmethod
    def step(self, key: Array, search: Any, task: Task, ledger: Ledger) -> tuple[Any, Ledger]:
        """Do one round within the budget, and enter every evaluation in the ledger."""

    @abc.abstractmethod
    def done(self, search: Any, task: Task, ledger: Ledger) -> Array:
        """Whether the run is over."""

    @abc.abstractmethod
    def finish(self, search: Any, task: Task, ledger: Ledger) -> Found:
        """Read the answer, without evaluating anything."""

    def describe(self) -> str:
        """The name and the sizes: what a state must agree with."""
        sizes = [
            f"{field.name}={getattr(self, field.name)}"
            for field in dataclasses.fields(self)  # pyright: ignore[reportArgumentType]
            if field.metadata.get("static") and isinstance(getattr(self, field.name), int)
        ]
        return f"{type(self).__name__}({', '.join(sizes)})"
