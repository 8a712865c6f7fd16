"""A step in which some variables move by whole numbers.

They are rounded one at a time, and after each the model is solved again for the rest, as in
Babai's rounding. So the others make up for each rounding, and the constraints still hold.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._linalg import polyhedra
from swa_jax._linalg.arrays import choose, contract, divide
from swa_jax._linalg.polyhedra import Foot, Polyhedron

STAY, ROUND, FORCE = range(3)
# A forced step, which the model does not advise, waits until the real variables predict less than
# this share of what all of them do.
SPENT = 0.1

# The model's value at a foot, in two parts: without the penalty, and the penalty.
Judge = Callable[[Foot], tuple[Array, Array]]


class Lattice(NamedTuple):
    spacing: Array  # One integer step of each variable, and 0 for a real one.
    untried: Array  # A mask of those that may be forced.

    def rounded(self, d: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return bounds that fix each integer variable at the nearest step."""
        nearest = jnp.round(divide(d, self.spacing)) * self.spacing
        return choose(self.spacing > 0, (nearest, nearest), (lower, upper))


class _Dive(NamedTuple):
    foot: Foot
    lower: Array  # The bounds of the variables.
    upper: Array
    open: Array  # The integer variables that are not yet fixed.


def search(
    lattice: Lattice, polyhedron: Polyhedron, relaxed: Foot, judge: Judge, present: Array
) -> tuple[Foot, Array]:
    """Return the best step, and a mask of the variable that it forces, if any.

    The first rows of the polyhedron are the variables. If the model sees no integer move that pays,
    the likeliest is made all the same: only a move can show that the curvature is too high.
    """
    spacing, n = lattice.spacing, len(lattice.spacing)
    index, rows, noise = jnp.arange(n), polyhedron.rows[:n], jnp.finfo(spacing.dtype).eps ** 0.5
    start = _Dive(relaxed, polyhedron.lower[:n], polyhedron.upper[:n], spacing > 0)
    start = start._replace(open=start.open & (start.lower < start.upper))

    def steps(foot: Foot) -> Array:
        return divide(contract("ij,j->i", rows, foot.y), spacing)

    def fixed(dive: _Dive, mask: Array, count: Array) -> _Dive:
        lower, upper = (jnp.where(mask, count * spacing, side) for side in dive[1:3])
        low, high = polyhedron.lower.at[:n].set(lower), polyhedron.upper.at[:n].set(upper)
        foot = polyhedra.nearest(polyhedron._replace(lower=low, upper=high), dive.foot)
        return _Dive(foot, lower, upper, dive.open & ~mask)

    wish = steps(relaxed)
    likeliest = jnp.where(start.open & lattice.untried & (jnp.abs(wish) > noise), jnp.abs(wish), 0)
    forced = (index == jnp.argmax(likeliest)) & (likeliest > 0)

    def descend(kind: Array) -> Foot:
        def fix_one(loop: tuple[_Dive, Array]) -> tuple[_Dive, Array]:
            dive, first = loop
            count = steps(dive.foot)
            nearest = jnp.round(count)
            between = dive.open & (jnp.abs(count - nearest) > noise)
            # The surest goes first, so that the most pliant are left to make up for the others.
            tied = contract("ij,sj->is", rows, dive.foot.duals)
            tied *= contract("ij,sj->is", rows, dive.foot.normals)
            spread = divide(jnp.sum(rows**2 * (1 + noise), axis=1) - tied.sum(axis=1), spacing**2)
            surest = jnp.argmin(jnp.where(between, spread, jnp.inf))
            mask = jnp.where(between.any(), index == surest, dive.open)
            other = nearest + jnp.sign(count - nearest)
            mask = jnp.where(first & (kind == FORCE), forced, mask)
            nearest = jnp.where(first & (kind == FORCE), jnp.sign(wish), nearest)
            mask, nearest = choose(kind == STAY, (dive.open, 0), (mask, nearest))
            free = between.any() & (kind != STAY) & ~(first & (kind == FORCE))

            def side(loop: tuple[Array, _Dive, Array]) -> tuple[Array, _Dive, Array]:
                """Try the nearest integer value, and the other side if that breaks a constraint."""
                tried, best, _ = loop
                new = fixed(dive, mask, jnp.where(tried == 0, nearest, other))
                cost, penalty = judge(new.foot)
                best = choose((tried == 0) | (cost + penalty < sum(judge(best.foot))), new, best)
                return tried + 1, best, (tried == 0) & free & (penalty > judge(dive.foot)[1])

            sides = jax.lax.while_loop(lambda s: s[2], side, (jnp.int32(0), dive, yes))
            return sides[1], ~yes

        return jax.lax.while_loop(lambda loop: loop[0].open.any(), fix_one, (start, yes))[0].foot

    def attempt(loop: tuple[Array, Foot, Array]) -> tuple[Array, Foot, Array]:
        kind, best, _ = loop
        foot = descend(kind)
        (cost, penalty), before = judge(foot), judge(best)
        pays = (cost + penalty < sum(before)) & (jnp.abs(steps(foot)).max() > 0.5)
        takes = jnp.where(kind == FORCE, penalty <= before[1], (kind == STAY) | pays)
        spent = present - sum(before) < SPENT * (present - sum(judge(relaxed)))
        goes_on = (kind == STAY) | ((kind == ROUND) & ~pays & spent & forced.any())
        following = jnp.where(goes_on, kind + 1, FORCE + 1)
        return following, choose(takes, foot, best), forced & takes & (kind == FORCE)

    yes = jnp.ones((), bool)
    first = jnp.int32(STAY), relaxed, jnp.zeros(n, bool)
    return jax.lax.while_loop(lambda loop: loop[0] <= FORCE, attempt, first)[1:]
