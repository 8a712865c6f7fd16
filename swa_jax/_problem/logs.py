"""Variables that are searched by their logarithm. A method sees only the logarithm."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from swa_jax._checks import is_traced
from swa_jax._core.points import Box


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Logs:
    """Converts arrays of shape (..., n). Known values go through NumPy, which compiles nothing."""

    bounds: Box  # In the user's units,
    box: Box  # and as searched.
    marks: bytes = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(marks: bytes, bounds: Box) -> "Logs":
        return Logs(bounds, Box(*(_logarithms(marks, side) for side in bounds)), marks)

    @property
    def mask(self) -> np.ndarray:
        return np.frombuffer(self.marks, bool)

    def inward(self, x: Any) -> Any:
        """Return the user's point in the units that are searched.

        A point within the bounds stays within the box, and any other stays outside.
        """
        xp = jnp if is_traced((self, x)) else np
        y, inside = _logarithms(self.marks, x), (self.bounds.lower <= x) & (x <= self.bounds.upper)
        return xp.where(inside, xp.clip(y, *self.box), xp.nan).astype(x.dtype)

    def outward(self, y: Any) -> Any:
        """Return a point of the box in the user's units.

        A point on a wall of the box is exactly on the user's bound.
        """
        if not is_traced((self, y)):
            return self._exact(np, np.asarray(y))
        exact = Logs._exact(stop_gradient(self), jnp, stop_gradient(y))
        mask = np.broadcast_to(self.mask, y.shape)
        one = jnp.exp(jnp.where(mask, y - stop_gradient(y), 0))  # It has the derivatives of exp.
        return jnp.where(mask, exact * one, y)

    def stretch(self, x: Any) -> Any:
        """Return dx / dy at the user's point x."""
        return (jnp if is_traced(x) else np).where(np.broadcast_to(self.mask, x.shape), x, 1)

    def _exact(self, xp: Any, y: Any) -> Any:
        mask, lower, upper, low, high = (
            xp.broadcast_to(each, y.shape) for each in (self.mask, *self.bounds, *self.box)
        )
        x = xp.clip(xp.exp(xp.where(mask, y, 0)), lower, upper)
        return xp.where(mask, xp.where(y == low, lower, xp.where(y == high, upper, x)), y)


def _logarithms(marks: bytes, x: Any) -> Any:
    xp, mask = jnp if is_traced(x) else np, np.broadcast_to(np.frombuffer(marks, bool), x.shape)
    with np.errstate(all="ignore"):
        return xp.where(mask, xp.log(xp.where(mask, x, 1)), x)
