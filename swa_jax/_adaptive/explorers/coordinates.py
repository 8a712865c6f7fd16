"""A random search along the axes, by values alone, in which each variable has its own step length.

It is for runs without gradients, where steps, cusps and fine ripples mislead the differences. Each
point of a batch changes one variable. The next batch begins from all the changes that have paid.
"""

import jax.numpy as jnp
from jax import Array

from swa_jax._adaptive.explorers.explorer import Context, Explorer, record
from swa_jax._methods.constraints import ranked
from swa_jax._methods.points import Point, reflect
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import along, choose, comparable, count

WEIGHT = 1.5  # A descent's step takes n + 1 calls, so this gets more of them than the streams do.
# Evaluations per variable before it has half of its weight, since a few descents come first. So
# many of its own in vain halve it again, as in a valley that is not along an axis.
LATE = 50.0
LONGEST = 0.3  # Of the box. A length that has shrunk to nothing begins again from here.
SPREAD = 5.0  # A step is up to this many times longer or shorter than its variable's length.
SHRINK = 0.93  # For each step in vain. Any faster, and fine ripples trap it.
ANYWHERE = 0.1  # The share of the steps that ignore the length, and go to a uniform value.


@record
class Coordinates(Explorer):
    origin: Array  # In the user's units.
    merit: Array  # That of the best point when the origin was chosen.
    lengths: Array  # As shares of the box.
    following: Array  # The variable that the next batch changes first.
    in_vain: Array  # Samples since the last that improved the best point.

    size = 16
    gradients = False

    @classmethod
    def init(cls, centre: Array) -> "Coordinates":
        never, zero = jnp.full((), jnp.inf, centre.dtype), jnp.zeros((), jnp.int32)
        return cls(centre, never, jnp.full_like(centre, LONGEST), zero, zero)

    def weight(self, context: Context) -> Array:
        usual, in_vain = LATE * context.task.size, self.in_vain.astype(self.merit.dtype)
        weight = WEIGHT / (1 + usual / context.evals) / (1 + (in_vain / usual) ** 2)
        return jnp.where(context.price > 1, weight, 0)

    def planned(self, context: Context, samples: Array) -> "Coordinates":
        """Go to the best point, unless that is still the one that the origin was made from."""
        best = context.best
        origin = jnp.where(best.merit == self.merit, self.origin, best.x)
        return self.replace(origin=context.task.box.clip(origin), merit=best.merit)

    def propose(self, context: Context, size: int) -> Array:
        """The first row is the origin itself, by which the others are judged."""
        task, n, dtype = context.task, len(self.origin), self.origin.dtype
        kind, u, sign = noise.dice(context.seed, (3, size, 1), dtype)
        step = jnp.where(sign < 0.5, -1, 1) * SPREAD ** (2 * u - 1) * self.lengths[None]
        unit = jnp.where(kind < ANYWHERE, u, reflect(task.box.to_unit(self.origin)[None] + step))
        rows = jnp.arange(size, dtype=jnp.int32)[:, None]
        changed = (rows > 0) & ((self.following + rows - 1) % n == jnp.arange(n)[None])
        return jnp.where(changed, task.box.from_unit(unit), self.origin[None])

    def learn(self, context: Context, points: Point) -> "Coordinates":
        (x, fun), task, best = (points.x, comparable(ranked(points))), context.task, context.best
        changed = x != x[:1]
        tried = jnp.where(changed, fun[:, None], jnp.inf)
        paid = tried.min(axis=0) < fun[0]
        merged = jnp.where(paid, jnp.take_along_axis(x, tried.argmin(axis=0)[None], 0)[0], x[0])

        shrunk = self.lengths * SHRINK ** count(changed, 0).astype(x.dtype)
        least = task.eps**0.6  # A cusp needs more than the half of the digits that a bowl does.
        if task.whole is not None:
            least = jnp.where(task.whole, task.box.per_width / 2, least)
        shrunk = jnp.where(shrunk < least, LONGEST, shrunk)
        lengths = jnp.where(paid, jnp.abs(merged - x[0]) * task.box.per_width, shrunk)
        holds_best = jnp.all(x == along(best.x, x), axis=1).any()
        following = (self.following + len(x) - 1) % len(merged)
        in_vain = jnp.where(best.merit < self.merit, 0, self.in_vain + len(x))
        origin = choose(holds_best, merged, best.x)
        return Coordinates(origin, best.merit, lengths, following, in_vain)
