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
    moves.blend: (2.0, 2.0),
    moves.redraw: (2.0, 3.0),
    moves.probe: (2.5, 2.0),
    moves.cross: (1.0, 1.0),
    moves.end: (0.5, 10.0),
    moves.visit: (0.3, 12.0),
    moves.hop: (2.5, 40.0),
    moves.start: (2.0, 40.0),
}
BLEND = 0  # Its place among those.
# A descent in another basin is dear, and the cheap moves soon have nothing left to find. So the
# claims of these grow with the square of the run's age, up to a limit. The age is 1 after so many
# points, and more for each variable.
LATE, YOUNG, OLDEST = (moves.hop, moves.start), (2_000, 250), 3.0
# A job wins as far as it leads beyond the archive, less what is too fine for that to keep. This
# share of the front's extent is a whole win, and the most.
WHOLE_WIN = 0.05
MEMORY = 1_000  # Evaluations, over which wins fade.
# The wins decide up to this share of the evaluations, and half of that if they add up to the second
# number. With more, a move that only spreads the finds of others would starve those.
BY_WINS, FEW_WINS = 0.65, 1.0
TRIED = 192  # A gap where a blend failed is left alone for this many blends.
JOBS_PER_STREAM = 8  # In one plan. Plans go stale as the front fills, and planning is dear.


class Planner(NamedTuple):
    bandit: Bandit
    tried: Array  # The places that the latest blends aimed at, newest first.

    @staticmethod
    def init(front: Front) -> "Planner":
        m, dtype = len(front.scale), front.scale.dtype
        return Planner(
            Bandit.init(len(MOVES), dtype, long=False), jnp.full((TRIED, m), jnp.nan, dtype)
        )

    def claims(self, progress: Progress) -> Array:
        """Return each move's share of the evaluations, up to a common factor."""
        wins, n = self.bandit.wins, progress.best.x.shape[1]
        age = jnp.minimum(progress.spent.astype(wins.dtype) / (YOUNG[0] + YOUNG[1] * n), OLDEST)
        usual = [claim * (age**2 if move in LATE else 1) for move, (claim, _) in MOVES.items()]
        usual = jnp.array(usual, wins.dtype)
        return (1 - BY_WINS) * usual / usual.sum() + BY_WINS * wins / (wins.sum() + FEW_WINS)

    def after(
        self, front: Front, progress: Progress, outcomes: Outcomes, advances: Array
    ) -> "Planner":
        """Return it after a round whose jobs have led so far beyond the archive."""
        work, size = front.work, num_jobs(front)
        wins = jnp.clip((advances - pareto.least_gain(*front.kept.fun.shape)) / WHOLE_WIN, 0, 1)
        made = (outcomes.move[:, None] == jnp.arange(len(MOVES))[None]).astype(advances.dtype)
        evals, wins = contract("jk,km->jm", jnp.stack([outcomes.evals, wins]), made)
        bandit = self.bandit.charged(evals, self.claims(progress))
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
        # In most pairs one is a lonely point, beside one of the widest gaps.
        lonely = blends.first[(lots[0] ** 2 * size).astype(jnp.int32)]
        parent = jnp.where(lots[2] < 0.4, lonely, parent)
        other = jnp.where(lots[2] > 0.7, lonely, other)
        words = random_bits.bits(random_bits.fold(seed, 2), (size, kept.x.shape[1]))
        weights = random_bits.dice(random_bits.fold(seed, 3), (size, len(ideal)), dtype)
        situation = Situation(
            box=box,
            kept=kept,
            scale=front.scale,
            best=progress.best,
            placing=placing,
            parent=parent,
            other=other,
            sum_weights=moves.random_weights(weights, front.scale),
            words=words,
            dice=dice,
        )

        lengths = jnp.array([length for _, length in MOVES.values()], dtype)
        odds = self.bandit.odds(self.claims(progress), size) / lengths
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
    return JOBS_PER_STREAM * len(front.work.streams.slot)
