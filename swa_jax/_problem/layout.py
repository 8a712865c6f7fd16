"""How the user's pytree of variables maps to one vector."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from swa_jax._checks import is_traced


class Layout(NamedTuple):
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    @staticmethod
    def of(tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return Layout(structure, *zip(*((leaf.shape, leaf.dtype) for leaf in leaves), strict=True))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def each_variable(self, values: Iterable[Any]) -> np.ndarray:
        """Return a value for each variable, given one for each leaf."""
        return np.repeat(list(values), [*map(math.prod, self.shapes)])

    def ravel(self, tree: Any, dtype: Any, leading: tuple[int, ...] = ()) -> Any:
        """Flatten the tree to shape (*leading, n).

        Known values go through NumPy, which compiles nothing.
        """
        xp, tree = (jnp, tree) if is_traced(tree) else (np, jax.device_get(tree))
        columns = [
            xp.asarray(leaf).astype(dtype).reshape(*leading, math.prod(shape))
            for leaf, shape in zip(jax.tree.leaves(tree), self.shapes, strict=True)
        ]
        return xp.concatenate(columns, axis=-1)

    def unravel(self, x: Any) -> Any:
        """Convert shape (..., n) to the user's pytree, with the same leading axes."""
        ends = itertools.accumulate(map(math.prod, self.shapes))
        leaves = [
            x[..., end - math.prod(shape) : end].reshape(x.shape[:-1] + shape).astype(dtype)
            for end, shape, dtype in zip(ends, self.shapes, self.dtypes, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)
