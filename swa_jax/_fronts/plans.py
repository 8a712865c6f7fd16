"""The jobs of one round on the front: blends that fill it, and jobs that explore beyond it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.archive import Kept
from swa_jax._core.points import Box, Point, reflect
from swa_jax._fronts import blending, jobs
from swa_jax._fronts.jobs import Job
from swa_jax._fronts.tchebycheff import best_for_each
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose, divide, rows

EXPLORE_EVERY = 4  # Blends mostly succeed, so they get the other three jobs.
DENSE = 0.8  # Once this share of the archive is filled, the two kinds change places.
TOLERANCE = 1e-5  # As a share of the front's extent: far below the spacing of its points.
TICKS = 20  # A job that needs more is better begun again from new neighbors.
PINNED = 8  # Ticks in which a job keeps its place along the front, enough to reach the front.
HASTE = 0.1  # Of the depth by which it is dominated. A job that promises less is given up.
# A job that explores is a redraw up to the first share, a run to an end up to the second, a visit
# from another basin up to the third, and else a hop. Redraws mostly cost one evaluation.
REDRAWS, ENDS, VISITS = 0.85, 0.92, 0.95
NEAREST = 0.05  # An approach to an end leaves at least this share of the way.


TRIED = 192  # A gap where a blend failed is left alone for this many blends.
BLEND = 0


class Planner(NamedTuple):
    tried: Array  # The places that the latest blends aimed at, newest first.

    @staticmethod
    def init(like: Array) -> "Planner":
        return Planner(jnp.full((TRIED, len(like)), jnp.nan, like.dtype))

    def after(self, work: jobs.Work) -> "Planner":
        size = 8 * len(work.lanes.slot)
        aimed = (work.queue.move[:size] == BLEND) & (jnp.arange(size, dtype=jnp.int32) < work.begun)
        newest = jnp.argsort(~jnp.concatenate([aimed, jnp.ones(TRIED, bool)]))[:TRIED]
        return Planner(jnp.concatenate([work.queue.reference[:size], self.tried])[newest])


def plan(
    seed: Array,
    kept: Kept,
    best: Point,
    scale: Array,
    tried: Array,
    placing: Array,
    box: Box,
    count: int,
) -> Job:
    """Return a queue of `count` jobs, and which of them are blends.

    `best` has the best point seen for each objective, which the archive may have refused.
    """
    filled, low = kept.valid.sum(), choose(kept.valid, kept.fun, jnp.inf).min(axis=0)
    places, tried = (
        jnp.nan_to_num((f - low[None]) / scale[None], nan=jnp.inf, posinf=jnp.inf)
        for f in (kept.fun, tried)
    )
    first, second, share, room = blending.choose_blends(seed, places, filled, tried, count)
    x, fun = (a[first] + share[:, None] * (a[second] - a[first]) for a in (kept.x, kept.fun))
    apart = jnp.max(jnp.abs(kept.x[second] - kept.x[first]) * box.per_width[None], axis=1)
    blends = jobs.queue(
        box.clip(x),
        1 / scale,
        fun,
        near=jnp.where(share < 0, jnp.inf, room / 2),
        radius=apart / 2,
        tolerance=TOLERANCE + 1e-3 * room,
        haste=1e-2,
        move=BLEND,
        pinned=PINNED,
        ticks=TICKS,
    )
    index = jnp.arange(count)
    wanted = ((index + 1) % EXPLORE_EVERY != 0) ^ (filled > DENSE * len(kept.valid))
    turn = jnp.maximum(jnp.cumsum(wanted) - 1, 0)
    is_blend = wanted & (room[turn] > 0)
    exploring = _exploring(random_bits.fold(seed, 0), kept, best, first, scale, low, placing, box)
    return choose(is_blend, rows(blends, turn), exploring)


def _exploring(
    seed: Array,
    kept: Kept,
    best: Point,
    lonely: Array,
    scale: Array,
    low: Array,
    placing: Array,
    box: Box,
) -> Job:
    """Return jobs that may find what blends cannot: ends, other pieces and better basins."""
    (count,), (n, m), dtype = lonely.shape, (kept.x.shape[1], len(scale)), kept.x.dtype
    dice = random_bits.dice(random_bits.fold(seed, 0), (9, count), dtype)
    filled = kept.valid.sum()
    # While the front has few points, the costlier kinds are as common as the first.
    kind = jnp.where(filled < 4 * m, 0.7 + 0.3 * dice[0], dice[0])
    parent, other = (dice[1:3] * filled).astype(jnp.int32)
    parent = jnp.where(dice[3] < 0.5, lonely[(dice[1] ** 2 * count).astype(jnp.int32)], parent)
    u, words = box.to_unit(kept.x), random_bits.bits(seed, (count, n))

    # Change one variable, most often one that varies along the front: to another point's value,
    # or to a random one, which is often a bound, since fronts tend to end there.
    mean = jnp.sum(choose(kept.valid, u, 0), axis=0) / filled
    variance = jnp.sum(choose(kept.valid, (u - mean[None]) ** 2, 0), axis=0)
    odds = jnp.cumsum(divide(variance, variance.sum()) + placing.astype(dtype) + 1 / n)
    picked = jnp.sum(dice[4, :, None] * odds[-1] > odds[None, :-1], axis=1)
    anew = box.from_unit(jnp.clip(1.3 * random_bits.uniform(words, dtype) - 0.15, 0, 1))
    anew = choose(dice[8] < 0.4, kept.x[other], anew)
    redrawn = jnp.where(jnp.arange(n)[None] == picked[:, None], anew, kept.x[parent])
    redraws = jobs.queue(
        redrawn,
        1 / scale,
        kept.fun[parent],
        near=jnp.inf,
        tolerance=TOLERANCE,
        haste=HASTE,
        pinned=PINNED,
        ticks=TICKS,
    )

    # Minimise one objective, or all but one, from the best point for that.
    one = jnp.arange(m)[None] == (dice[5, :, None] * m).astype(jnp.int32)
    weights = (one ^ (dice[6, :, None] < 0.5)) / scale[None]
    ends = jobs.queue(
        kept.x[best_for_each(weights, low, kept.blanked().fun)],
        weights,
        low,
        near=jnp.where(jnp.sum(weights > 0, axis=1) == 1, jnp.inf, 0),
        tolerance=TOLERANCE**2,
        ticks=TICKS,
    )

    # An end that lies decades beyond the archive passes for a penalty, until points lead up to it.
    aim = jnp.argmax(one, axis=1)
    last = best_for_each(jnp.eye(m, dtype=dtype), low, kept.blanked().fun)[aim]
    short = (low - best.fun > TOLERANCE * jnp.minimum(scale, jnp.abs(low)))[aim]
    toward = best.x[aim] + NEAREST ** dice[7, :, None] * (kept.x[last] - best.x[aim])
    approaches = redraws._replace(x=box.clip(toward), reference=kept.fun[last])
    ends = choose(short & (dice[8] < 0.5), approaches, ends)

    # Aim at another point's place from this one's basin, or from a hop away.
    hopped = box.from_unit(
        reflect(u[other] + 0.5 * 0.03 ** dice[7, :, None] * random_bits.bell(words, dtype))
    )
    hop = kind > VISITS
    visits = jobs.queue(
        choose(hop, hopped, kept.x[parent]),
        1 / scale,
        kept.fun[other],
        tolerance=10 * TOLERANCE,
        haste=HASTE / 3,
        ticks=TICKS,
    )
    return choose(kind < REDRAWS, redraws, choose(kind < ENDS, ends, visits))
