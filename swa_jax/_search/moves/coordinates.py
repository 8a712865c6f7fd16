"""A random search along the axes, by values alone, in which each variable has its own step length.

It is for runs without gradients, where steps, cusps and fine ripples mislead the differences. Each
point of a round changes one variable. The next round begins from all the changes that have paid.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.constraints import ranked
from swa_jax._core.points import Point, reflect
from swa_jax._linalg.arrays import along, choose, comparable, count
from swa_jax._search.moves.move import Proposal, Situation
from swa_jax._search.state import Entry
from swa_jax._search.tuning import Tuning

# Evaluations per variable before it has half of its weight, since a few descents come first. So
# many of its own in vain halve it again, as in a valley that is not along an axis.
LATE = 50.0
LONGEST = 0.3  # Of the box. A length that has shrunk to nothing begins again from here.
SPREAD = 5.0  # A step is up to this many times longer or shorter than its variable's length.
SHRINK = 0.93  # For each step in vain. Any faster, and fine ripples trap it.
ANYWHERE = 0.1  # The share of the steps that ignore the length, and go to a uniform value.


class Coordinates(NamedTuple):
    origin: Array  # In the user's units.
    merit: Array  # That of the best point when the origin was chosen.
    lengths: Array  # As shares of the box.
    following: Array  # The variable that the next round changes first.
    in_vain: Array  # Samples since the last that improved the best point.

    by_values = True

    @classmethod
    def init(cls, x: Array, tuning: Tuning) -> "Coordinates":
        never, zero = jnp.full((), jnp.inf, x.dtype), jnp.zeros((), jnp.int32)
        return cls(x, never, jnp.full_like(x, LONGEST), zero, zero)

    def learn(self, log: Entry, situation: Situation) -> "Coordinates":
        """Go to the best point, unless that is still the one that the origin was made from."""
        best = situation.progress.best
        origin = situation.box.clip(jnp.where(best.merit == self.merit, self.origin, best.x))
        waiting = self._replace(origin=origin, merit=best.merit)
        return choose(
            log.evaluated.any(), self._updated(log.samples(situation.samples), situation), waiting
        )

    def _updated(self, points: Point, situation: Situation) -> "Coordinates":
        x, fun, task, box = points.x, comparable(ranked(points)), situation.task, situation.box
        changed, best = x != x[:1], situation.progress.best
        tried = jnp.where(changed, fun[:, None], jnp.inf)
        paid = tried.min(axis=0) < fun[0]
        merged = jnp.where(paid, jnp.take_along_axis(x, tried.argmin(axis=0)[None], 0)[0], x[0])

        shrunk = self.lengths * SHRINK ** count(changed, 0).astype(x.dtype)
        least = task.eps**0.6  # A cusp needs more than the half of the digits that a bowl does.
        if task.integers is not None:
            least = jnp.where(task.integers, box.per_width / 2, least)
        shrunk = jnp.where(shrunk < least, LONGEST, shrunk)
        holds_best = jnp.all(x == along(best.x, x), axis=1).any()
        return Coordinates(
            origin=choose(holds_best, merged, best.x),
            merit=best.merit,
            lengths=jnp.where(paid, jnp.abs(merged - x[0]) * box.per_width, shrunk),
            following=(self.following + len(x) - 1) % len(merged),
            in_vain=jnp.where(best.merit < self.merit, 0, self.in_vain + len(x)),
        )

    def propose(self, situation: Situation) -> Proposal:
        """Change one variable in each row.

        The first row is the origin itself, by which the others are judged.
        """
        box, n, (kind, u, sign) = situation.box, len(self.origin), situation.dice(3)
        step = jnp.where(sign < 0.5, -1, 1) * SPREAD ** (2 * u - 1) * self.lengths[None]
        unit = jnp.where(kind < ANYWHERE, u, reflect(box.to_unit(self.origin)[None] + step))
        rows = jnp.arange(len(u), dtype=jnp.int32)[:, None]
        changed = (rows > 0) & ((self.following + rows - 1) % n == jnp.arange(n)[None])
        x = jnp.where(changed, box.from_unit(unit), self.origin[None])

        usual, in_vain = LATE * n, self.in_vain.astype(x.dtype)
        weight = 1 / (1 + usual / situation.evals) / (1 + (in_vain / usual) ** 2)
        return Proposal(x, jnp.where(situation.progress.price > 1, weight, 0), descends=False)
