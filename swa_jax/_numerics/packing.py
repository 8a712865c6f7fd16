"""Many small arrays as a few buffers. A call from Python costs time for each one that it passes."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

SMALL = 256  # Numbers. A larger array is updated in place, rather than copied with all the others.


class Packing:
    """The first buffers hold the small arrays of each dtype. Each large array follows as it is."""

    def __init__(self, leaves: Sequence[Any]) -> None:
        self._forms = [(leaf.shape, np.dtype(leaf.dtype)) for leaf in leaves]
        self._sizes = [math.prod(leaf.shape) for leaf in leaves]
        groups: dict[Any, list[int]] = {}
        for i, (_, dtype) in enumerate(self._forms):
            if self._sizes[i] <= SMALL:
                groups.setdefault(
                    np.dtype("int32") if dtype.kind in "biu" and dtype.itemsize <= 4 else dtype, []
                ).append(i)
        self._groups, self.count = groups, len(groups)
        self._large = [i for i, size in enumerate(self._sizes) if size > SMALL]
        # The buffer of each small array, and its offset there.
        self.places = {
            i: (number, end - self._sizes[i])
            for number, group in enumerate(groups.values())
            for i, end in zip(
                group, itertools.accumulate(self._sizes[i] for i in group), strict=True
            )
        }

    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        """Of the buffers."""
        packs = [((sum(self._sizes[i] for i in g),), dtype) for dtype, g in self._groups.items()]
        return [
            jax.ShapeDtypeStruct(*form) for form in packs + [self._forms[i] for i in self._large]
        ]

    def pack(self, leaves: Sequence[Any]) -> list[Any]:
        """On the host."""
        packs = [
            np.concatenate([np.asarray(leaves[i]).astype(dtype).ravel() for i in group])
            for dtype, group in self._groups.items()
        ]
        return packs + [leaves[i] for i in self._large]

    def parts(self, leaves: Sequence[Any]) -> list[list[Any]]:
        """Under a trace: for each buffer, the arrays to concatenate along its first axis."""
        packs = [
            [jnp.ravel(leaves[i].astype(dtype)) for i in group]
            for dtype, group in self._groups.items()
        ]
        return packs + [[leaves[i]] for i in self._large]

    def unpack(self, buffers: Sequence[Any]) -> list[Any]:
        leaves = dict(zip(self._large, buffers[self.count :], strict=True))
        for i, (number, start) in self.places.items():
            (shape, dtype), buffer, end = self._forms[i], buffers[number], start + self._sizes[i]
            if isinstance(buffer, np.ndarray):
                leaves[i] = buffer[start:end].reshape(shape).astype(dtype)
            else:  # This is traced several times faster than indexing.
                part = lax.reshape(lax.slice(buffer, (start,), (end,)), shape)
                leaves[i] = part if part.dtype == dtype else lax.convert_element_type(part, dtype)
        return [leaves[i] for i in range(len(leaves))]

    def read(self, buffers: Sequence[Any], i: int) -> np.ndarray:
        """Return a copy of one array, on the host."""
        if i not in self.places:
            return np.array(buffers[self.count + self._large.index(i)])
        (number, start), (shape, dtype) = self.places[i], self._forms[i]
        return (
            np.asarray(buffers[number])[start : start + self._sizes[i]].reshape(shape).astype(dtype)
        )

    def repack(self, buffers: Sequence[Any], old: Sequence[Any], new: Sequence[Any]) -> list[Any]:
        """Under a trace: the buffers that held the `old` arrays, with the `new` ones in them."""
        packs = []
        for buffer, group in zip(buffers, self._groups.values(), strict=False):
            changed, index, end = [], np.arange(len(buffer), dtype=np.int32), len(buffer)
            for i in (i for i in group if new[i] is not old[i]):
                start, size = self.places[i][1], self._sizes[i]
                changed.append(jnp.ravel(new[i].astype(buffer.dtype)))
                index[start : start + size], end = np.arange(end, end + size), end + size
            if changed:
                buffer = jnp.concatenate([buffer, *changed]).at[index].get(mode="promise_in_bounds")
            packs.append(buffer)
        return packs + [new[i] for i in self._large]


def packers(tree: Any) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """Under a trace: return functions from such a pytree to its buffers, and back."""
    leaves, structure = jax.tree.flatten(tree)
    packing = Packing(leaves)
    return (
        lambda tree: list(map(jnp.concatenate, packing.parts(jax.tree.leaves(tree)))),
        lambda buffers: jax.tree.unflatten(structure, packing.unpack(buffers)),
    )
