"""Points, the box that holds them, and row-wise operations on batches of them."""

from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


class Point(NamedTuple):
    """An evaluated point, or a batch of them along a leading axis."""

    x: Array  # (n,)
    fun: Array  # () or (m,)
    grad: Array  # (n,) or (m, n); NaN where it was not computed.


class Box(NamedTuple):
    lower: Array  # (n,)
    upper: Array  # (n,)

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def per_width(self) -> Array:
        """1 / width, and 0 for a fixed variable."""
        return divide(1, self.width)

    def clip(self, x: Array) -> Array:
        """The nearest point of the box. NaN goes to the lower bound, so it is never evaluated."""
        lower, upper = (jnp.broadcast_to(side, x.shape) for side in self)
        return jnp.where(x >= lower, jnp.where(x <= upper, x, upper), lower)

    def blocks(self, x: Array, direction: Array) -> Array:
        """The variables that a bound stops from moving in this direction."""
        low, high = x <= along(self.lower, x), x >= along(self.upper, x)
        return (low & (direction <= 0)) | (high & (direction >= 0))

    def steepness(self, x: Array, grad: Array) -> Array:
        """The largest component of the gradient that no bound blocks."""
        held = self.blocks(x, -grad) | (self.width == 0)
        return jnp.max(jnp.where(held, 0, jnp.abs(grad)))

    def from_unit(self, u: Array) -> Array:
        return self.clip(along(self.lower, u) + u * along(self.width, u))

    def to_unit(self, x: Array) -> Array:
        return (x - along(self.lower, x)) * along(self.per_width, x)

    def sample(self, key: Array, count: int) -> Array:
        return self.from_unit(jax.random.uniform(key, (count, len(self.lower)), self.lower.dtype))


class Landscape(Protocol):
    """An objective over the flat vectors of a box."""

    @property
    def box(self) -> Box: ...
    @property
    def eps(self) -> float: ...
    def value(self, x: Array) -> Array: ...
    def point(self, x: Array) -> Point: ...


def along(vector: Array, batch: Array) -> Array:
    """Broadcast a vector along the last axis of a batch."""
    return jnp.broadcast_to(vector, batch.shape)


def divide(a: Array | float, b: Array) -> Array:
    """a / b, and 0 where b is 0. Its derivative is finite there too."""
    return jnp.where(b != 0, a / jnp.where(b != 0, b, 1), 0)


def comparable(fun: Array) -> Array:
    """Values that sort safely: NaN and both infinities come last."""
    return jnp.where(jnp.isfinite(fun), fun, jnp.inf)


def finite_or_zero(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def choose(mask: Array, new: Tree, old: Any) -> Tree:
    """`new` where the mask holds and `old` elsewhere. The mask covers the leading axes."""

    def leaf(a: Any, b: Any) -> Array:
        extra = max(jnp.ndim(a), jnp.ndim(b)) - mask.ndim
        return jnp.where(mask.reshape(mask.shape + (1,) * extra), a, b)

    return jax.tree.map(leaf, new, old)


def rows(tree: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def contract(subscripts: str, *arrays: Array) -> Array:
    """`einsum` at full precision: a GPU's default float32 product is coarser."""
    return jnp.einsum(subscripts, *arrays, precision="highest")


def dot(a: Array, b: Array) -> Array:
    """Along the last axis. On a CPU this is many times faster than a sum of products."""
    return contract("...i,...i->...", a, b)


def reflect(u: Array) -> Array:
    """Fold points back into the unit box, as in a mirror. Clipping would crowd the walls."""
    return jnp.abs(u - 2 * jnp.round(u / 2))
