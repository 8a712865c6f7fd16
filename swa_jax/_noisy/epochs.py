"""How the samples are shared out, and what the comparisons have shown."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._core.points import Point
from swa_jax._core.progress import SURE, Progress, part
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose, finite_or_zero
from swa_jax._noisy import refinement
from swa_jax._noisy.blocks import Blocks, excess
from swa_jax._noisy.hazards import Hazards, is_uneven

# The turns of an epoch. Four candidates each have one, and the measurement takes what is left.
SEARCH, EVOLUTION, SCREENING, BEST, RUNNER_UP, CENTRE, INCUMBENT, MEASURE = range(8)
# Their shares: while the search leads, while CMA-ES does, where no noise has shown, so that half
# go to look for a rare event, and where only the averaging can be trusted.
SHARES = (
    (0.28, 0.15, 0.06, 0.07, 0.06, 0.05, 0.24),
    (0.10, 0.52, 0.02, 0.04, 0.03, 0.10, 0.10),
    (0.45, 0.00, 0.00, 0.02, 0.01, 0.00, 0.02),
    (0.08, 0.70, 0.01, 0.02, 0.01, 0.02, 0.03),
)
# An epoch needs some samples for each turn. Fast growth leaves most of them to the last epoch.
SHORTEST, GROWTH = 400, 3


class Epoch(NamedTuple):
    seed: Array  # It changes with each batch of fresh keys.
    turn: Array
    ends: Array  # The count of samples at which each turn must end.
    gained: Array  # The incumbent has surely become better.
    fooled: Array  # The best on the fixed keys is surely not the best.
    strayed: Array  # The centre of CMA-ES is surely worse than the incumbent.
    cma_leads: Array  # It made the last sure gain, or the incumbent has no slope to trust.
    averages: Array  # The averaging takes the place of CMA-ES.
    hazards: Hazards  # As seen in all epochs so far.

    def size(self, turn: Array | int) -> Array:
        """Return the samples of a turn, which may be any but the first."""
        return self.ends[turn] - self.ends[turn - 1]


def before_all(seed: Array, hazards: Hazards) -> Epoch:
    no, ends = jnp.zeros((), bool), jnp.zeros(MEASURE + 1, jnp.int32)
    return Epoch(seed, jnp.int32(SEARCH), ends, no, no, no, no, no, hazards)


def following(epoch: Epoch, progress: Progress) -> Epoch:
    """Return the next epoch. The last one ends with the budget."""
    ends, spent = (
        progress.max_evals // jnp.asarray(GROWTH ** np.arange(19), jnp.int32),
        progress.spent,
    )
    end = jnp.where((ends >= SHORTEST) & (ends // 2 >= spent), ends, ends[0]).min()
    # While no noise has shown, most samples are kept for the time after a rare event does.
    third = (progress.max_evals - spent) // GROWTH
    end = jnp.where(
        (progress.error == 0) & (third >= SHORTEST), jnp.minimum(end, spent + third), end
    )
    cma_leads = epoch.cma_leads | ~finite_or_zero(progress.best.grad).any()
    hazards = epoch.hazards
    kind = jnp.select(
        [hazards.misleading, hazards.suspected, progress.error == 0], [3, 1, 2], cma_leads
    )
    shares = jnp.asarray(np.cumsum(SHARES, axis=1), jnp.float32)[kind]
    ends = jnp.append(spent + part(end - spent, shares), end)
    new = before_all(random_bits.fold(epoch.seed, 1), hazards)
    return new._replace(ends=ends, cma_leads=cma_leads, averages=hazards.suspected)


def compare(
    epoch: Epoch, blocks: Blocks, found: Point, refined: Point, incumbent: Point
) -> tuple[Epoch, Array]:
    """Return the epoch and the new incumbent. In its own turn, that is what was `found`."""
    turn, own = epoch.turn, epoch.turn == INCUMBENT
    hazards, averaged = epoch.hazards, epoch.averages & epoch.hazards.misleading

    def judged(a: Point, b: Point) -> tuple[Array, Array, Array, Array]:
        """Return a's excess, its error, whether their noise is uneven, and if a is then safer."""
        more, error = excess(blocks, a, b)
        uneven = is_uneven(blocks, a.fun, b.fun) & jnp.isfinite(more) & (hazards.jump == 0)
        error = jnp.where(hazards.misleading, hazards.widened(error, blocks), error)
        return more, error, uneven, blocks.error(a.fun) < blocks.error(b.fun)

    # Where the noise is uneven, a low mean at the noisier point may be luck, so the other is kept.
    harm, error, strays, quieter = judged(refined, found)
    stands = jnp.where(strays, quieter, refinement.stands(blocks, found, refined, harm, error))
    rival = choose(jnp.where(averaged, (harm < -SURE * error) & ~strays, stands), refined, found)
    incumbent = choose(own, found, incumbent)
    behind, doubt, uneven, quieter = judged(rival, incumbent)
    better, worse = behind < -SURE * doubt, behind > SURE * doubt
    # If CMA-ES leads, it has averaged far more samples than a comparison does.
    favoured = jnp.where(turn == CENTRE, (behind < jnp.inf) & ~worse, better)
    wins = jnp.where(uneven, quieter, jnp.where(epoch.cma_leads, favoured, behind < 0))
    # So has the averaging, and under such noise only a clear gain may overrule it.
    clearly = (behind < -refinement.DOUBT * doubt) & ~uneven
    overrules = jnp.where(turn == CENTRE, favoured | (uneven & quieter), clearly)
    wins = own | jnp.where(averaged, overrules, wins)
    wins |= jnp.isnan(behind) & (turn == BEST)  # If nothing was measured, the search knows best.
    misled = own & (harm > refinement.DOUBT * error) & jnp.isfinite(harm)
    return epoch._replace(
        hazards=hazards._replace(uneven=hazards.uneven | uneven | strays),
        gained=epoch.gained | better,
        fooled=epoch.fooled | jnp.where(turn == BEST, worse, better & ~own),
        strayed=epoch.strayed | (worse & (turn == CENTRE)),
        cma_leads=misled | jnp.where(better, turn == CENTRE, epoch.cma_leads),
    ), jnp.where(wins, rival.x[0], incumbent.x[0])
