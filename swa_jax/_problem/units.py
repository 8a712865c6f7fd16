"""A point as the user's own code takes and gives it, inside a method."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box
from swa_jax._problem.layout import Layout
from swa_jax._problem.logs import Logs
from swa_jax._problem.starts import leaves_like_bounds


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Units:
    box: Box  # As it is searched.
    logs: Logs | None
    layout: Layout = dataclasses.field(metadata={"static": True})

    def outward(self, x: Array) -> Any:
        """Return a point of the box as the user's pytree."""
        return self.layout.unravel(x if self.logs is None else self.logs.outward(x))

    def inward(self, name: str, tree: Any) -> Array:
        """Return the point of the box that is nearest to what a function gave. NaN stays NaN."""
        leaves = leaves_like_bounds(f"What {name} returns", tree, self.layout)
        for (label, leaf), shape in zip(leaves, self.layout.shapes, strict=True):
            if leaf.shape != shape:
                raise ValueError(
                    f"{label} has shape {leaf.shape}, but its bounds have shape {shape}. Let "
                    f"{name} return one point, shaped like x."
                )
        given = jnp.asarray(self.layout.ravel([leaf for _, leaf in leaves], self.box.lower.dtype))
        x = given if self.logs is None else self.logs.inward(self.logs.bounds.clip(given))
        if self.box.periodic:
            x = self.box.wrapped(jnp.where(jnp.asarray(self.box.mask), given, x))
        return jnp.where(jnp.isnan(given), jnp.nan, self.box.clip(x))
