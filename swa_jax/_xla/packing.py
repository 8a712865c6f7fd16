"""Many small arrays as a few buffers. A call from Python costs time for each one that it passes."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from swa_jax._checks import is_traced

FEW = 6  # Unchanged arrays in a row. A slice for so few would cost a kernel of its own.
SMALL = 256  # Numbers. A larger array is updated in place, rather than copied with all the others.


class Packing:
    """The first buffers hold the small arrays of each dtype. Each large array follows as it is.

    Arrays may have leading axes beyond their shapes here, and then so do the buffers.
    """

    def __init__(self, leaves: Sequence[Any], most: int = SMALL, flags: Any = "int32") -> None:
        """An array is small with at `most` so many numbers. Bytes and booleans join the `flags`."""
        self._forms = [(leaf.shape, np.dtype(leaf.dtype)) for leaf in leaves]
        self._sizes = [math.prod(leaf.shape) for leaf in leaves]
        groups: dict[Any, list[int]] = {}
        for i, (_, dtype) in enumerate(self._forms):
            if self._sizes[i] <= most:
                is_word = dtype.kind in "iu" and dtype.itemsize <= 4
                joint = flags if dtype.itemsize == 1 else "int32" if is_word else dtype
                groups.setdefault(np.dtype(joint), []).append(i)
        self._groups, self.count = groups, len(groups)
        self._large = [i for i, size in enumerate(self._sizes) if size > most]
        # The buffer of each small array, and its offset there.
        self.places = {
            i: (number, end - self._sizes[i])
            for number, group in enumerate(groups.values())
            for i, end in zip(
                group, itertools.accumulate(self._sizes[i] for i in group), strict=True
            )
        }

    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        """Return the shapes of the buffers."""
        packs = [((sum(self._sizes[i] for i in g),), dtype) for dtype, g in self._groups.items()]
        return [
            jax.ShapeDtypeStruct(*form) for form in packs + [self._forms[i] for i in self._large]
        ]

    def pack(self, leaves: Sequence[Any]) -> list[Any]:
        """Return the buffers. Known values go through NumPy, which compiles nothing."""
        packs = [
            _joined([self._flat(i, leaves[i], dtype) for i in group])
            for dtype, group in self._groups.items()
        ]
        return packs + [leaves[i] for i in self._large]

    def _flat(self, i: int, leaf: Any, dtype: Any) -> Any:
        shape = *leaf.shape[: leaf.ndim - len(self._forms[i][0])], self._sizes[i]
        if not is_traced(leaf):
            return np.asarray(leaf).astype(dtype).reshape(shape)
        return lax.reshape(lax.convert_element_type(leaf, dtype), shape)

    def unpack(self, buffers: Sequence[Any]) -> list[Any]:
        leaves = dict(zip(self._large, buffers[self.count :], strict=True))
        for i, (number, start) in self.places.items():
            (shape, dtype), buffer, end = self._forms[i], buffers[number], start + self._sizes[i]
            shape = buffer.shape[:-1] + shape
            if isinstance(buffer, np.ndarray):
                leaves[i] = buffer[..., start:end].reshape(shape).astype(dtype)
            else:  # This is traced several times faster than indexing.
                part = lax.reshape(
                    lax.slice_in_dim(buffer, start, end, axis=buffer.ndim - 1), shape
                )
                leaves[i] = part if part.dtype == dtype else lax.convert_element_type(part, dtype)
        return [leaves[i] for i in range(len(leaves))]

    def spliced(self, buffers: Sequence[Any], old: Sequence[Any], new: Sequence[Any]) -> list[Any]:
        """Return the buffers that held the `old` arrays with the `new` ones in them, under a trace.

        A buffer in which nothing has changed stays itself.
        """
        packs = []
        for buffer, group in zip(buffers, self._groups.values(), strict=False):
            pieces = []
            for same, (*run,) in itertools.groupby(group, lambda i: new[i] is old[i]):
                start, end = self.places[run[0]][1], self.places[run[-1]][1] + self._sizes[run[-1]]
                if same and run == group:
                    pieces.append(buffer)
                elif not same or len(run) <= FEW:
                    pieces += [self._flat(i, new[i], buffer.dtype) for i in run]
                else:
                    pieces.append(lax.slice_in_dim(buffer, start, end, axis=buffer.ndim - 1))
            packs.append(_joined(pieces))
        return packs + [new[i] for i in self._large]


def _joined(pieces: list[Any]) -> Any:
    if len(pieces) == 1:
        return pieces[0]
    if is_traced(pieces):
        return lax.concatenate(pieces, pieces[0].ndim - 1)
    return np.concatenate(pieces, axis=-1)
