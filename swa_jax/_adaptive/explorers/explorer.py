"""What an explorer is: a record that may take batches of samples, and may propose a landing.

A move chooses within a tick, so it must be cheap. An explorer has phases of its own, in which it
can afford linear algebra.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

import jax
from jax import Array

from swa_jax._adaptive.summary import Summary
from swa_jax._methods.minima import Minima
from swa_jax._methods.models.metric import Metric
from swa_jax._methods.points import Point
from swa_jax._methods.protocol import Task

Kind = TypeVar("Kind")


class Context(NamedTuple):
    """What an explorer may go by."""

    task: Task  # Its box is the window in which this round searches.
    best: Point
    spent: Array  # Points, as a float,
    evals: Array  # and evaluations.
    price: Array  # The evaluations that a gradient takes.
    round: Array  # The first has only the opening descent.
    seed: Array  # It is the same for `propose` and `learn` of one batch.
    minima: Minima
    summary: Summary
    metric: Metric | None


class Landing(NamedTuple):
    x: Array
    wanted: Array | bool = True


class Review(NamedTuple):
    """A phase that evaluates nothing. It comes after a round's samples and ticks, if it is due."""

    due: Callable[[Any, Context], Array]
    apply: Callable[[Any, Context], tuple[Any, Landing | None]]  # It returns the explorer too.
    stage: int = 1  # As in `Phase`. One that is seldom due has a stage of its own.


class Explorer:
    """A subclass is a `record`, and overrides what it needs."""

    size: ClassVar[int] = 0  # The fewest samples in a batch, or 0 if it takes none.
    gradients: ClassVar[bool] = True  # Whether its samples need them.

    @classmethod
    def init(cls, centre: Array) -> Self:
        """Return one that knows nothing, given a uniform point of the unit box."""
        return cls()

    @staticmethod
    def reviews(task: Task) -> dict[str, Review]:
        """Return its reviews by name, in their order."""
        return {}

    def weight(self, context: Context) -> Array:
        """Return its claim to evaluations before any wins. That of all the streams is 1."""
        raise NotImplementedError

    def planned(self, context: Context, samples: Array) -> Self:
        """Return it ready for a round in which it takes so many samples."""
        return self

    def propose(self, context: Context, size: int) -> Array:
        """Return a batch of points."""
        raise NotImplementedError

    def learn(self, context: Context, points: Point) -> Self:
        """Return it with what that batch has shown."""
        return self

    def after_descent(self, context: Context, won: Array, own: Array, travel: Array) -> Self:
        """Hear whether a descent from a landing, its `own` or another's, has `won`.

        `travel` is the way from its end back to the landing, in the unit box.
        """
        return self

    def replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)  # pyright: ignore[reportArgumentType]


@dataclass_transform(frozen_default=True)
def record(kind: type[Kind]) -> type[Kind]:
    """Make an explorer a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(kind))
