"""The point of a polyhedron that is nearest to a given one.

This is Goldfarb and Idnani's dual method. It begins at the given point and takes on one violated
row at a time, so a row that depends on others needs no special care, and a solution can be carried
on after the polyhedron has shrunk.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._linalg.arrays import choose, contract, divide, put_row, take_row
from swa_jax._linalg.factors import cholesky, solve_lower

ROUNDINGS = 16  # A violation or an angle of fewer than these is taken for none.
LEAST_ANGLE = 0.2  # As a power of the precision. The normal equations then keep half of the digits.
PIVOTS_PER_SLOT = 6  # Two are usual. Only rounding can make the method cycle.


class Polyhedron(NamedTuple):
    """lower <= rows @ y <= upper, where each row may be violated by its `slack`."""

    rows: Array  # (count, size)
    lower: Array
    upper: Array
    slack: Array


class Foot(NamedTuple):
    """The nearest point on some rows. Each of those has a slot, and an empty slot holds zeros."""

    y: Array
    normals: Array  # Unit and outward, (slots, size).
    duals: Array  # The basis of their span for which duals @ normals.T is the identity.
    levels: Array  # normals @ y
    forces: Array  # The multipliers of the normals.
    sources: Array  # The number of each slot's row; -1 if it is empty.
    factors: Array  # A normal is this multiple of its row.

    def multipliers(self, count: int) -> Array:
        """Return the multipliers of the rows: positive at an upper bound, and negative at a lower
        one.
        """
        index = jnp.where(self.sources < 0, count, self.sources)
        return jnp.zeros(count, self.y.dtype).at[index].add(self.forces * self.factors, mode="drop")


class _Pivot(NamedTuple):
    foot: Foot
    row: Array  # That is being taken on; -1 if none is violated.
    side: Array  # 1 for its upper bound, and -1 for its lower.
    force: Array  # That it has gathered so far.
    passed: Array  # The rows that could not be taken on.
    left: Array  # Pivots.


def unbound(y: Array, count: int) -> Foot:
    """Return the given point, for a polyhedron of so many rows."""
    slots = min(count, len(y))
    basis, zeros = jnp.zeros((slots, len(y)), y.dtype), jnp.zeros(slots, y.dtype)
    return Foot(y, basis, basis, zeros, zeros, jnp.full(slots, -1, jnp.int32), zeros)


def guessed(polyhedron: Polyhedron, foot: Foot, sides: Array, first: int) -> Foot:
    """Return a foot on as many as it can of the rows that are likely to hold the nearest point.

    `foot` is unbound, and `sides` is 1 or -1 for the upper or lower bound of a likely row. Those
    that would pull, or that nearly depend on the row `first` and on earlier ones, are left out.
    That takes a few factorisations, where `nearest` would take a pivot for each row.
    """
    rows, lower, upper, _ = polyhedron
    slots, eps = len(foot.sources), jnp.finfo(rows.dtype).eps
    others = jnp.nonzero(sides.at[first].set(0), size=slots - 1, fill_value=-1)[0]
    sources = jnp.append(first, others).astype(jnp.int32)
    side = sides.at[first].set(1)[sources]
    factors = side * divide(1, jnp.sqrt(jnp.sum(rows[sources] ** 2, axis=1)))
    normals = factors[:, None] * rows[sources]
    levels = factors * jnp.where(side > 0, upper[sources], lower[sources])
    gram, excess = (
        contract("si,ti->st", normals, normals),
        contract("si,i->s", normals, foot.y) - levels,
    )

    def solve(factor: Array, b: Array) -> Array:
        return solve_lower(factor, solve_lower(factor, b), transposed=True)

    def prune(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        held, identity = loop[0], jnp.eye(slots, dtype=rows.dtype)
        factor = cholesky(
            jnp.where(held[:, None] & held[None], gram, identity) + slots * eps * identity
        )
        independent = jnp.diag(factor) > eps**LEAST_ANGLE
        pushes = solve(factor, jnp.where(held, excess, 0)[:, None])[:, 0] >= 0
        kept = held & jnp.where(independent.all(), pushes, independent)
        return kept, factor, jnp.any(kept != held)

    start = (sources >= 0) & (factors != 0) & jnp.isfinite(excess), gram, jnp.ones((), bool)
    held, factor, _ = jax.lax.while_loop(lambda loop: loop[2], prune, start)
    normals, levels, factors = choose(held, (normals, levels, factors), (0, 0, 0))
    y, forces, duals = foot.y, foot.forces, solve(factor, normals)
    for _ in range(2):
        move = contract("si,s->i", duals, contract("si,i->s", normals, y) - levels)
        y, forces = y - move, forces + contract("si,i->s", duals, move)
    forces, sources = jnp.maximum(forces, 0), jnp.where(held, sources, -1)
    return Foot(y, normals, duals, levels, forces, sources, factors)


def nearest(polyhedron: Polyhedron, foot: Foot, first: int | None = None) -> Foot:
    """If the polyhedron is empty, some rows stay violated.

    The rows that `foot` lies on must have the bounds that they had. The row `first` must be above
    its upper bound, and is then preferred to any others that could stand in for it.
    """
    rows, lower, upper, slack = polyhedron
    slots, noise = len(foot.sources), ROUNDINGS * jnp.finfo(rows.dtype).eps
    per_length = divide(1, jnp.sqrt(jnp.sum(rows**2, axis=1)))
    slot_numbers, row_numbers = (jnp.arange(size, dtype=jnp.int32) for size in (slots, len(rows)))

    def worst(y: Array, passed: Array) -> tuple[Array, Array]:
        values = contract("ij,j->i", rows, y)
        excess = (jnp.maximum(values - upper, lower - values) - slack) * per_length
        excess = jnp.where(passed, 0, excess)
        row = jnp.argmax(excess).astype(jnp.int32)
        side = jnp.where(take_row(values > upper, row), 1, -1).astype(y.dtype)
        return jnp.where(take_row(excess, row) > noise * jnp.sqrt(jnp.sum(y**2)), row, -1), side

    def pivot(state: _Pivot) -> _Pivot:
        foot, row, side = state[:3]
        own, scale, low, high = take_row((rows, per_length, lower, upper), row)
        factor = side * scale
        normal, level = factor * own, factor * jnp.where(side > 0, high, low)
        shares, free = _split(foot, normal)
        room, slot = jnp.sum(free**2), jnp.argmin(foot.sources)
        independent = room > (noise * (1 + jnp.sum(jnp.abs(shares)))) ** 2
        independent &= take_row(foot.sources, slot) < 0

        # Go on until this row holds, or until another has lost all its force.
        whole = jnp.where(independent, (jnp.sum(normal * foot.y) - level) / room, jnp.inf)
        until = jnp.where(shares > noise, foot.forces / shares, jnp.inf)
        length = jnp.minimum(whole, until.min())
        moves = jnp.isfinite(length)
        joins, length = moves & (whole <= length), jnp.where(moves, jnp.maximum(length, 0), 0)
        slot = jnp.where(joins, slot, jnp.argmin(until))
        here = moves & (slot_numbers == slot)

        def entered(old: Array, new: Array, blank: int = 0) -> Array:
            return jnp.where(here, jnp.where(joins, new, blank), old)

        dual = jnp.where(joins, divide(free, room), take_row(foot.duals, slot))
        overlaps = divide(contract("sj,j->s", foot.duals, dual), jnp.sum(dual**2))
        change = jnp.where(moves, jnp.where(joins, shares, overlaps), 0)
        duals = foot.duals - change[:, None] * dual[None]
        duals = jnp.where(here[:, None], jnp.where(joins, dual, 0)[None], duals)
        kept = jnp.where(moves, 0, take_row(foot.normals, slot))
        normals = put_row(foot.normals, slot, jnp.where(joins, normal, kept))
        levels = entered(foot.levels, level)
        y = foot.y - length * jnp.where(independent, free, 0)
        # A long way leaves errors of its own size, which the rows must not keep.
        y -= contract("sj,s->j", duals, contract("sj,j->s", normals, y) - levels)
        forces = entered(jnp.maximum(foot.forces - length * shares, 0), state.force + length)
        sources, factors = entered(foot.sources, row, -1), entered(foot.factors, factor)

        passed, pending = state.passed | (~moves & (row_numbers == row)), moves & ~joins
        following, following_side = worst(y, passed)
        return _Pivot(
            Foot(y, normals, duals, levels, forces, sources, factors),
            jnp.where(pending, row, following),
            jnp.where(pending, side, following_side),
            jnp.where(pending, state.force + length, 0),
            passed,
            state.left - 1,
        )

    none, most = jnp.zeros(len(rows), bool), jnp.int32(PIVOTS_PER_SLOT * (slots + 2))
    zero = jnp.zeros((), rows.dtype)
    row = worst(foot.y, none) if first is None else (jnp.int32(first), zero + 1)
    start = _Pivot(foot, *row, zero, none, most)
    return jax.lax.while_loop(lambda s: (s.row >= 0) & (s.left > 0), pivot, start).foot


def _split(foot: Foot, vector: Array) -> tuple[Array, Array]:
    """Return a vector's shares of the normals, and what is left.

    The second pass removes the first's errors.
    """
    shares = jnp.zeros_like(foot.forces)
    for _ in range(2):
        more = contract("sj,j->s", foot.duals, vector)
        shares, vector = shares + more, vector - contract("sj,s->j", foot.normals, more)
    return shares, vector
