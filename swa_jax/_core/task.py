"""What a method knows of the problem, and the batches of points that it asks for."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.constraints import Kinds
from swa_jax._core.points import Box
from swa_jax._linalg.arrays import along, choose, count


def static(default: Any = dataclasses.MISSING) -> Any:
    """Return a dataclass field that sets sizes or structure, and so is not traced."""
    return dataclasses.field(default=default, metadata={"static": True})


def values_shape(
    objectives: int, kinds: Kinds, linear: bool, n: int, robust: bool
) -> tuple[int, ...]:
    """Return the shape of a point's objectives, followed by its constraints and its `Linear`."""
    size = objectives + kinds.total + linear * (n + 1 + 2 * n * robust)
    return () if size == 1 else (size,)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """All that a method knows of the problem."""

    box: Box
    weights: Array | None  # (W, m), with several objectives.
    eps: float = static()  # The precision of the coarsest dtype among variables and values.
    # Whether the user gave only a count, which leaves a method free to move the weights.
    spread: bool = static(False)
    # `ravel` and `unravel` for the user's pytree, if the method has code of the user's.
    layout: Any = static(None)
    kinds: Kinds = static(Kinds())
    integers: Any = None  # A mask of the variables that are whole numbers, if any are.
    linear: bool = static(False)  # Each point brings its condensed residuals.
    noisy: bool = static(False)  # Each value is a mean of samples.
    wide: bool = static(True)  # Some range may be so wide that the search needs windows.
    # The search ignores these. They are for the result, and for the user's code in a method.
    robust: bool = static(False)  # A point's `Linear` has a sandwich.
    absolute_sigma: bool = static(False)  # The residuals have the variance 1.
    infinite: Box | None = None  # Masks of the bounds that stand for infinity, if any may.
    units: Any = None  # Converts a point to the user's pytree and units, and back.

    @property
    def size(self) -> int:
        return self.box.lower.shape[-1]

    @property
    def num_objectives(self) -> int:
        return 1 if self.weights is None else self.weights.shape[-1]

    @property
    def values(self) -> tuple[int, ...]:
        return values_shape(self.num_objectives, self.kinds, self.linear, self.size, self.robust)

    def within(self, box: Box) -> "Task":
        return dataclasses.replace(self, box=box)

    def reals(self, x: Array) -> Box:
        """Return the box with each integer variable fixed as it is in x."""
        if self.integers is None:
            return self.box
        return choose(self.integers, self.box.with_sides(x, x), self.box)

    @property
    def is_plain(self) -> bool:
        """Whether every point of the box is allowed."""
        return self.integers is None and not self.kinds.total

    def rounded(self, x: Array) -> Array:
        if self.integers is None:
            return x
        nearest = jnp.where(jnp.abs(x) <= 0.5, 0, jnp.round(x))  # Never -0.
        return jnp.where(along(self.integers, x), nearest, x)


class Batch(NamedTuple):
    """Points to evaluate. One that is not `wanted` is not counted, and its value is NaN.

    It must repeat a point that was evaluated before, since a device may compute all rows.
    """

    x: Array  # (size, n)
    wanted: Array
    # With noise, each value is a mean of so many samples. Equal seeds give them equal keys.
    seeds: Any = None  # (size, 2)
    samples: Any = None  # (size,)
    sloped: Any = None  # Whether its points need gradients, if that changes from tick to tick.

    def padded(self, size: int) -> "Batch":
        """Return it with so many rows. The new ones repeat the last, and are not wanted."""

        def pad(a: Array) -> Array:
            return jnp.concatenate([a, jnp.broadcast_to(a[-1:], (size - len(a), *a.shape[1:]))])

        rows = jax.tree.map(pad, self._replace(sloped=None))
        return rows._replace(
            wanted=jnp.pad(self.wanted, (0, size - len(self.x))), sloped=self.sloped
        )

    def idle_at(self, known: Array) -> "Batch":
        """Return it with a `known` point in each row that is not wanted."""
        return self._replace(x=choose(self.wanted, self.x, known[None]))

    def within(self, most: Array) -> "Batch":
        """Return it with no more than so many points wanted."""
        return self._replace(
            wanted=self.wanted & (jnp.cumsum(self.wanted, dtype=jnp.int32) <= most)
        )

    @property
    def cost(self) -> Array:
        """The points that are wanted, or with noise their samples."""
        if self.samples is None:
            return count(self.wanted)
        return jnp.sum(jnp.where(self.wanted, self.samples, 0), dtype=jnp.int32)
