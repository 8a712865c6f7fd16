"""The plan of a round on the front: the bandit shares the evaluations out among the moves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box
from swa_jax._core.progress import Progress
from swa_jax._fronts import blending, moves, pareto
from swa_jax._fronts.jobs import Job, Outcomes
from swa_jax._fronts.moves import Situation
from swa_jax._fronts.rows import Front
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose, contract, count, rows
from swa_jax._search.bandit import Bandit

# Each move's claim to evaluations before it has won anything, and about how many one job takes.
MOVES = {
    moves.blend: (8.0, 1.5),
    moves.redraw: (1.5, 2.5),
    moves.probe: (1.5, 2.5),
    moves.cross: (0.5, 1.0),
    moves.end: (0.6, 8.0),
    moves.visit: (0.4, 10.0),
    moves.hop: (1.0, 30.0),
    moves.start: (1.0, 30.0),
}
BLEND = 0
# Blends have this share of their claim once that share of the archive is filled.
SATED, DENSE = 0.1, 0.8
# A job wins its advance beyond the archive, up to a share of the front's extent. That much adds so
# much to its move's claim, which fades over so many evaluations.
MOST_ADVANCE, WIN, MEMORY = 0.05, 2.0, 1_000
TRIED = 192  # A gap where a blend failed is left alone for this many blends.
JOBS_PER_LANE = 8  # In one plan. Plans go stale as the front fills, and planning is dear.


class Planner(NamedTuple):
    bandit: Bandit
    tried: Array  # The places that the latest blends aimed at, newest first.

    @staticmethod
    def init(front: Front) -> "Planner":
        m, dtype = len(front.scale), front.scale.dtype
        return Planner(
            Bandit.init(len(MOVES), dtype, long=False), jnp.full((TRIED, m), jnp.nan, dtype)
        )

    def claims(self, front: Front) -> Array:
        claims = jnp.array([claim for claim, _ in MOVES.values()], front.scale.dtype)
        is_dense = count(front.kept.valid) > DENSE * len(front.kept.valid)
        return (
            (claims + WIN * self.bandit.wins)
            .at[BLEND]
            .set(claims[BLEND] * jnp.where(is_dense, SATED, 1))
        )

    def after(self, front: Front, outcomes: Outcomes, advances: Array) -> "Planner":
        """Return it after a round whose jobs have led so far beyond the archive."""
        work, size = front.work, num_jobs(front)
        made = (outcomes.move[:, None] == jnp.arange(len(MOVES))[None]).astype(advances.dtype)
        evals, wins = contract(
            "jk,km->jm", jnp.stack([outcomes.evals, jnp.minimum(advances / MOST_ADVANCE, 1)]), made
        )
        bandit = self.bandit.charged(evals, self.claims(front))
        bandit = bandit._replace(wins=bandit.wins * jnp.exp(-evals.sum() / MEMORY) + wins)

        aimed = (work.queue.move[:size] == BLEND) & (jnp.arange(size, dtype=jnp.int32) < work.begun)
        newest = jnp.argsort(~jnp.concatenate([aimed, jnp.ones(TRIED, bool)]))[:TRIED]
        return Planner(bandit, jnp.concatenate([work.queue.reference[:size], self.tried])[newest])

    def plan(self, seed: Array, front: Front, progress: Progress, placing: Array, box: Box) -> Job:
        """Return the queue of the next round."""
        kept, size, dtype = front.kept, num_jobs(front), front.scale.dtype
        filled, ideal = count(kept.valid), pareto.extent(kept.fun, kept.valid)[0]
        places, tried = (
            jnp.nan_to_num((fun - ideal[None]) / front.scale[None], nan=jnp.inf, posinf=jnp.inf)
            for fun in (kept.fun, self.tried)
        )
        blends = blending.choose_blends(seed, places, filled, tried, size)

        lots, dice = jnp.split(random_bits.dice(random_bits.fold(seed, 0), (9, size), dtype), [5])
        parent, other = (lots[:2] * filled).astype(jnp.int32)
        # Half of the parents are lonely points, beside the widest gaps.
        parent = jnp.where(
            lots[2] < 0.5, blends.first[(lots[0] ** 2 * size).astype(jnp.int32)], parent
        )
        words = random_bits.bits(random_bits.fold(seed, 2), (size, kept.x.shape[1]))
        situation = Situation(
            box, kept, front.scale, progress.best, placing, parent, other, words, dice
        )

        lengths = jnp.array([length for _, length in MOVES.values()], dtype)
        odds = self.bandit.odds(self.claims(front), size) / lengths
        edges = jnp.cumsum(odds.at[BLEND].set(0))
        drawn = 1 + count(lots[3, :, None] * edges[-1] > edges[None, 1:-1])
        # The blends come in order, as long as there are gaps for them.
        blends_next = lots[4] * odds.sum() < odds[BLEND]
        turn = jnp.maximum(jnp.cumsum(blends_next) - 1, 0)
        drawn = jnp.where(blends_next & (blends.room[turn] > 0), BLEND, drawn)
        queue = moves.blend(situation, rows(blends, turn))
        for number, move in list(enumerate(MOVES))[1:]:
            queue = choose(drawn == number, move(situation), queue)

        return queue._replace(
            x=choose(filled > 0, queue.x, box.from_unit(situation.uniform())),
            weights=pareto.without(front.level, queue.weights),
            fixed=queue.fixed & (filled > 0),
            move=drawn.astype(dtype),
        )


def num_jobs(front: Front) -> int:
    """Return the length of a plan."""
    return JOBS_PER_LANE * len(front.work.lanes.slot)
