"""The moves on a front. Each proposes a job for every place in the queue of a round.

A blend fills the front between two neighbors. The others explore: they may find its ends, other
pieces of it, and better basins.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.archive import Kept
from swa_jax._core.points import Box, Point
from swa_jax._fronts import jobs
from swa_jax._fronts.blending import Blends
from swa_jax._fronts.jobs import Job
from swa_jax._fronts.tchebycheff import best_for_each
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose, divide, peak
from swa_jax._search.moves import hop as hops

TOLERANCE = 1e-5  # As a share of the front's extent: far below the spacing of its points.
TICKS = 20  # A job near the front that needs more is better begun again from new neighbors.
LONGEST = 40, 10  # The ticks of a job in another basin, and more for each variable.
PINNED = 8  # Ticks in which a job keeps its place along the front, enough to reach the front.
# A job is given up if it predicts a decrease below this share of the depth by which it is
# dominated. The second is for one in another basin, which has further to go.
HASTE, PATIENT = 0.1, 2e-3
SAME = 1e-2  # Two neighbors agree in a variable if it has this share of their largest difference.
WIDTHS = 0.05, 0.3  # Of a hop, as shares of the box. They are log-uniform between these.
LIGHTEST = 1e-2  # The same for the weights of a sum, up to 1.


class Situation(NamedTuple):
    """What a move may go by. The arrays of indices and of random bits have a row for each job."""

    box: Box
    kept: Kept
    scale: Array
    best: Point  # The best point seen for each objective, which the archive may have refused.
    placing: Array  # A mask of the variables that only move a point along the front.
    parent: Array  # Two points of the archive.
    other: Array
    sum_weights: Array  # Of a sum of the objectives, for each job.
    words: Array  # Only one proposal is taken for each place, so all moves share these,
    dice: Array  # and these uniform numbers, (4, jobs).

    @property
    def ideal(self) -> Array:
        return choose(self.kept.valid, self.kept.fun, jnp.inf).min(axis=0)

    def uniform(self) -> Array:
        """Return a uniform number for each job and variable."""
        return random_bits.uniform(self.words, self.dice.dtype)

    def one_variable(self) -> Array:
        """Return a mask of one variable for each job, mostly one that varies along the front."""
        kept, u = self.kept, self.box.to_unit(self.kept.x)
        mean, n = jnp.sum(choose(kept.valid, u, 0), axis=0) / kept.valid.sum(), u.shape[1]
        variance = jnp.sum(choose(kept.valid, (u - mean[None]) ** 2, 0), axis=0)
        odds = jnp.cumsum(divide(variance, variance.sum()) + self.placing.astype(u.dtype) + 1 / n)
        picked = jnp.sum(self.dice[0, :, None] * odds[-1] > odds[None, :-1], axis=1)
        return jnp.arange(n)[None] == picked[:, None]

    def beside_parent(self, x: Array, **settings: Array | float) -> Job:
        """Return short jobs from x, which aim at the parent's place unless x is on the front."""
        usual = {"near": jnp.inf, "tolerance": TOLERANCE, "haste": HASTE, "ticks": TICKS}
        return jobs.queue(x, 1 / self.scale, self.kept.fun[self.parent], **usual | settings)

    def afar(self, x: Array) -> Job:
        """Return long jobs from x, each of which minimises a weighted sum of the objectives."""
        return jobs.queue(
            x,
            self.sum_weights,
            self.ideal,
            summed=True,
            tolerance=TOLERANCE,
            haste=PATIENT,
            ticks=LONGEST[0] + LONGEST[1] * x.shape[1],
        )


def random_weights(lots: Array, scale: Array) -> Array:
    """Return the weights of a sum for each row of these uniform numbers."""
    return LIGHTEST ** (lots - lots.min(axis=1, keepdims=True)) / scale[None]


def blend(situation: Situation, blends: Blends) -> Job:
    """Begin between two neighbors. A smooth front passes there, so this costs one evaluation."""
    kept, box, (first, second, share, room) = situation.kept, situation.box, blends
    x, fun = (a[first] + share[:, None] * (a[second] - a[first]) for a in (kept.x, kept.fun))
    apart = jnp.abs(kept.x[second] - kept.x[first]) * box.per_width[None]
    return jobs.queue(
        box.clip(x),
        1 / situation.scale,
        fun,
        fixed=apart < SAME * peak(apart)[:, None],
        near=jnp.where(share < 0, jnp.inf, room / 2),
        radius=peak(apart) / 2,
        tolerance=TOLERANCE + 2e-2 * room,
        haste=1e-2,
        pinned=PINNED,
        ticks=TICKS,
    )


def redraw(situation: Situation) -> Job:
    """Change one variable, and let all others follow.

    It gets another point's value or a random one, which is often a bound, since fronts end there.
    """
    points = situation.kept.x
    anew = situation.box.from_unit(jnp.clip(1.3 * situation.uniform() - 0.15, 0, 1))
    anew = choose(situation.dice[1] < 0.4, points[situation.other], anew)
    x = jnp.where(situation.one_variable(), anew, points[situation.parent])
    return situation.beside_parent(x, pinned=PINNED)


def probe(situation: Situation) -> Job:
    """Draw one variable anew, and descend in that alone. Cusps in the others then cost nothing."""
    drawn, anew = situation.one_variable(), situation.box.from_unit(situation.uniform())
    x = jnp.where(drawn, anew, situation.kept.x[situation.parent])
    return situation.beside_parent(x, fixed=~drawn, tolerance=100 * TOLERANCE, radius=0.02)


def cross(situation: Situation) -> Job:
    """Take some variables from another point, which spreads the finds of one part of the front."""
    points, n = situation.kept.x, situation.words.shape[1]
    lots = situation.uniform()
    taken = (lots < 0.5 * n ** -situation.dice[0, :, None]) | (
        lots == lots.min(axis=1, keepdims=True)
    )
    x = jnp.where(taken, points[situation.other], points[situation.parent])
    return situation.beside_parent(x, fixed=True)


def end(situation: Situation) -> Job:
    """Minimise one objective, or all but one, from the best point for that."""
    kept, scale, best, dice = situation.kept, situation.scale, situation.best, situation.dice
    m, ideal, aim = len(scale), situation.ideal, (dice[0] * len(scale)).astype(jnp.int32)
    weights = ((jnp.arange(m)[None] == aim[:, None]) ^ (dice[1, :, None] < 0.5)) / scale[None]
    ends = jobs.queue(
        kept.x[best_for_each(weights, ideal, kept.blanked().fun)],
        weights,
        ideal,
        near=jnp.where(jnp.sum(weights > 0, axis=1) == 1, jnp.inf, 0),
        tolerance=TOLERANCE**2,
        ticks=TICKS,
    )

    # An end that lies decades beyond the archive passes for a penalty, until points lead up to it.
    # An approach leaves at least a twentieth of the way.
    last = jnp.argmin(choose(kept.valid, kept.fun, jnp.inf), axis=0)[aim]
    is_short = (ideal - best.fun > TOLERANCE * jnp.minimum(scale, jnp.abs(ideal)))[aim]
    toward = best.x[aim] + 0.05 ** dice[2, :, None] * (kept.x[last] - best.x[aim])
    approaches = situation._replace(parent=last).beside_parent(
        situation.box.clip(toward), pinned=PINNED
    )
    return choose(is_short & (dice[3] < 0.5), approaches, ends)


def visit(situation: Situation) -> Job:
    """Aim at the parent's place from the basin of another point."""
    x = situation.kept.x[situation.other]
    return situation.beside_parent(x, near=0, tolerance=10 * TOLERANCE, haste=HASTE / 3)


def hop(situation: Situation) -> Job:
    """Descend from a bell-shaped step away from the parent, as in basin hopping."""
    width = WIDTHS[1] * (WIDTHS[0] / WIDTHS[1]) ** situation.dice[0, :, None]
    parents = situation.kept.x[situation.parent]
    return situation.afar(hops.hop(parents, width, situation.words, situation.box))


def start(situation: Situation) -> Job:
    """Descend from a uniform point, drawn a random share of the way toward a point of the front."""
    anywhere, known = (
        situation.box.from_unit(situation.uniform()),
        situation.kept.x[situation.other],
    )
    return situation.afar(anywhere + situation.dice[0, :, None] * (known - anywhere))
