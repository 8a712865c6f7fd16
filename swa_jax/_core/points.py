"""Points, and the box that holds them."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._linalg.arrays import along, choose, divide, finite_or_zero, peak, power_of_two_above

WIDE = 1e5  # In a range this many times wider than its window, a search loses sight of a point.


class Constraints(NamedTuple):
    """What the k constraints of a problem say of a point."""

    values: Array  # (k,)
    grad: Array  # (k, n)
    violation: Array  # The largest.
    excess: Array  # The same, but 0 within the tolerance, and infinite if the point has no value.
    surcharge: Array  # What a violation within the tolerance adds to each objective.


class Linear(NamedTuple):
    """Residuals, condensed to n that give the same changes of their sum of squares."""

    residuals: Array  # (n,)
    jacobian: Array  # (n, n); NaN where it was not computed.
    total: Array  # How many there were.
    sandwich: Array | None = None  # (2 n, n), with a robust loss. Only the covariance reads it.


class Point(NamedTuple):
    """An evaluated point, or a batch of them along a leading axis."""

    x: Array  # (n,)
    fun: Array  # () or (m,)
    grad: Array  # (n,) or (m, n); NaN where it was not computed.
    constraints: Constraints | None = None
    linear: Linear | None = None

    @property
    def feasible(self) -> Array:
        limits = self.constraints
        return jnp.ones((), bool) if limits is None else limits.excess == 0

    @property
    def violation(self) -> Array | None:
        return self.constraints and self.constraints.violation

    @property
    def value(self) -> Array:
        """NaN unless it is feasible."""
        return self.fun if self.constraints is None else choose(self.feasible, self.fun, jnp.nan)

    @property
    def merit(self) -> Array:
        """What another point must beat. Until it is feasible, that is its violation."""
        if (limits := self.constraints) is None:
            return self.fun
        excess = limits.excess if limits.excess.ndim == self.fun.ndim else limits.excess[..., None]
        return jnp.where(excess == 0, self.fun + limits.surcharge, excess)


def unevaluated(point: Point) -> Point:
    """Return the point, or the batch, with NaN for all but x. It is not feasible."""
    blank = jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), point)._replace(x=point.x)
    if (limits := blank.constraints) is None:
        return blank
    return blank._replace(constraints=limits._replace(excess=jnp.full_like(limits.excess, jnp.inf)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box:
    """Points keep the user's units, in which a start or a minimum near 0 has all its digits."""

    lower: Array  # (n,)
    upper: Array  # (n,)
    # A byte for each variable, if any is periodic. The two bounds of such a one are the same point.
    periodic: bytes | None = dataclasses.field(
        default=None, kw_only=True, metadata={"static": True}
    )

    def __iter__(self) -> Iterator[Any]:
        return iter((self.lower, self.upper))

    def with_sides(self, lower: Array, upper: Array) -> "Box":
        return Box(lower, upper, periodic=self.periodic)

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def per_width(self) -> Array:
        """1 / width, and 0 for a fixed variable."""
        return divide(1, self.width)

    def clip(self, x: Array) -> Array:
        """Return the nearest point of the box. NaN goes to the lower bound."""
        lower, upper = (jnp.broadcast_to(side, x.shape) for side in self)
        return jnp.where(x >= lower, jnp.where(x <= upper, x, upper), lower)

    def inset(self, share: Any) -> "Box":
        """Return the box without this share of each range at either end."""
        return self.with_sides(self.lower + share * self.width, self.upper - share * self.width)

    def reach(self, x: Any) -> Any:
        """Return 16 to 32 times max(|x|, 1) in each range that is far wider, and else infinity.

        Such a range, like 1e50 for "no bound", says nothing of the variable's scale. NumPy arrays
        stay in NumPy.
        """
        xp = x.__array_namespace__()
        size = power_of_two_above(xp.clip(abs(x), 1, xp.finfo(x.dtype).max / WIDE))
        wide = xp.broadcast_to(self.width, x.shape) / (16 * WIDE) > size
        if self.periodic:
            wide &= ~np.broadcast_to(self.mask, x.shape)
        return xp.where(wide, 16 * size, xp.inf)

    def within(self, reach: Any) -> "Box":
        """Return the window in which no variable is larger than this."""
        xp = reach.__array_namespace__()
        lower, upper = (xp.broadcast_to(side, reach.shape) for side in self)
        return self.with_sides(xp.maximum(lower, -reach), xp.minimum(upper, reach))

    def around(self, x: Any) -> "Box":
        return self.within(self.reach(x))

    @property
    def least(self) -> Any:
        """The point with the narrowest window."""
        return self.lower.__array_namespace__().clip(0 * self.lower, self.lower, self.upper)

    def blocks(self, x: Array, direction: Array) -> Array:
        """Return the variables that a bound stops from moving in this direction."""
        low, high = x <= along(self.lower, x), x >= along(self.upper, x)
        return (low & (direction <= 0)) | (high & (direction >= 0))

    def steepness(self, x: Array, grad: Array) -> Array:
        """Return the largest component of the gradient that no bound blocks."""
        return peak(jnp.where(self.blocks(x, -grad) | (self.width == 0), 0, grad))

    def separation(self, a: Array, b: Array) -> Array:
        """Return the largest difference in any variable, as a share of its range."""
        return peak(self.shortest((a - b) * along(self.per_width, a)))

    def agree(self, a: Array, b: Array, tolerance: float) -> Array:
        """Return whether two points differ by at most this share of their size, both in widths."""
        return self.separation(a, b) <= tolerance * peak(a * self.per_width)

    @property
    def mask(self) -> np.ndarray:
        """Of the periodic variables, if there are any."""
        return np.frombuffer(self.periodic or b"", bool)

    def shortest(self, step: Array) -> Array:
        """Return a step, in widths, that goes the shorter way round in each periodic variable."""
        return step - self._turns(jnp.round(step)) if self.periodic else step

    def nearest(self, x: Array, to: Array) -> Array:
        """Return x, moved by whole periods to be as near as it can to another point."""
        if not self.periodic:
            return x
        return x - self._turns(jnp.round((x - to) * along(self.per_width, x))) * along(
            self.width, x
        )

    def wrapped(self, x: Array) -> Array:
        """Return x, moved by whole periods into the box. One that is inside keeps every digit."""
        if not self.periodic:
            return x
        outside = along(jnp.asarray(self.mask), x) & (self.clip(x) != x) & ~jnp.isnan(x)
        moved = self.nearest(x, along(self.lower + self.width / 2, x))
        return jnp.where(outside, self.clip(moved), x)

    def centred(self, x: Array) -> "Box":
        """Return an ordinary box, in which x is at the middle of each periodic variable's range."""
        if not self.periodic:
            return self
        mask, half = jnp.asarray(self.mask), self.width / 2
        return Box(jnp.where(mask, x - half, self.lower), jnp.where(mask, x + half, self.upper))

    def _turns(self, counts: Array) -> Array:
        return jnp.where(np.broadcast_to(self.mask, counts.shape), counts, 0)

    def slope(self, grad: Array) -> Array:
        """Return a gradient per width of the box. Components that are not finite count as 0."""
        return finite_or_zero(grad * along(self.width, grad))

    def from_unit(self, u: Array) -> Array:
        return self.clip(along(self.lower, u) + u * along(self.width, u))

    def to_unit(self, x: Array) -> Array:
        return (x - along(self.lower, x)) * along(self.per_width, x)


def reflect(u: Array) -> Array:
    """Fold points back into the unit box, as in a mirror. Clipping would crowd the walls."""
    return jnp.abs(u - 2 * jnp.round(u / 2))
