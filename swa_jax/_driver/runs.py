"""How the runs of a batch lie in its arrays, and which of its inputs they share."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from swa_jax._checks import is_key, is_traced
from swa_jax._xla.lanes import batch_last


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RunAxis:
    """The axis of the runs: the first, or the last for the sake of a CPU's vectors.

    A lone run goes without one.
    """

    size: int = 1
    axis: int | None = None

    @property
    def lanes(self) -> bool:
        return self.axis == -1

    def each(self, function: Callable[[Any, Any], Any], shared: Any, own: Any) -> Any:
        """Return `function(shared, own)` for each run. Only the arrays of `own` have the axis."""
        if self.axis is None:
            return function(shared, own)
        if self.lanes:
            return batch_last(function, shared, own)
        return jax.vmap(function, (None, 0))(shared, own)

    def in_turn(self, function: Callable[[Any, Any], Any], shared: Any, own: Any) -> Any:
        """Return the same, but from a loop over the runs."""
        if self.axis is None:
            return function(shared, own)
        return self.inward(jax.lax.map(functools.partial(function, shared), self.outward(own)))

    def inward(self, tree: Any) -> Any:
        """Return arrays that have the runs first with this axis instead. NumPy stays NumPy."""
        if self.axis is None:
            return jax.tree.map(lambda a: a[0], tree)
        return jax.tree.map(lambda a: _moved(a, 0, self.axis), tree)

    def outward(self, tree: Any) -> Any:
        """Return the arrays with the runs first."""
        if self.axis is None:
            return jax.tree.map(lambda a: a[None], tree)
        return jax.tree.map(lambda a: _moved(a, self.axis, 0), tree)


def _moved(array: Any, old: Any, new: Any) -> Any:
    order = list(range(array.ndim))
    axis = order.pop(old)
    order.insert(new % array.ndim, axis)
    return array.transpose(order)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Shared:
    """A pytree without the leaves that differ among the runs. Those are each run's `own`."""

    leaves: list[Any]  # None for each of those.
    structure: Any = dataclasses.field(metadata={"static": True})
    # A random key cannot pass through NumPy, so a run has its data. These are the kinds of key.
    key_kinds: tuple[Any, ...] = dataclasses.field(metadata={"static": True})

    @staticmethod
    def split(stacked: Any, first: Any) -> tuple["Shared", list[Any]]:
        """Return the shared part, and the leaves that have an axis more than in the `first` run."""
        leaves, structure = jax.tree.flatten(stacked)
        differs = [
            np.ndim(a) > np.ndim(b) for a, b in zip(leaves, jax.tree.leaves(first), strict=True)
        ]
        own = [leaf for leaf, stack in zip(leaves, differs, strict=True) if stack]
        shared = [None if stack else leaf for leaf, stack in zip(leaves, differs, strict=True)]
        kinds = tuple(jax.random.key_impl(leaf) if is_key(leaf) else None for leaf in own)
        own = [jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in own]
        own = [leaf if is_traced(leaf) else np.asarray(leaf) for leaf in own]
        own = [leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False) for leaf in own]
        return Shared(shared, structure, kinds), own

    @staticmethod
    def whole(tree: Any) -> "Shared":
        return Shared(*jax.tree.flatten(tree), ())

    def joined(self, own: list[Any]) -> Any:
        """Return the pytree of the run, or of the runs, that these leaves belong to."""
        rest = (
            leaf if kind is None else jax.random.wrap_key_data(leaf, impl=kind)
            for leaf, kind in zip(own, self.key_kinds, strict=True)
        )
        return self.structure.unflatten([next(rest) if a is None else a for a in self.leaves])
