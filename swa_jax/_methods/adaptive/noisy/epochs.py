"""How the samples are shared out, and what the duels have shown."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._methods.adaptive.noisy import refinement
from swa_jax._methods.adaptive.noisy.blocks import Blocks, excess
from swa_jax._methods.ledger import SURE, Ledger, part
from swa_jax._methods.points import Point
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose, finite_or_zero

# The turns of an epoch. Four candidates each have one, and the measurement takes what is left.
SEARCH, SWARM, HEAT, BEST, RUNNER_UP, CENTRE, CHAMPION, MEASURE = range(8)
# Their shares: while the search leads, while the cloud does, and where no noise has shown.
SHARES = (
    (0.28, 0.15, 0.06, 0.07, 0.06, 0.05, 0.24),
    (0.10, 0.52, 0.02, 0.04, 0.03, 0.10, 0.10),
    (0.90, 0.00, 0.00, 0.02, 0.01, 0.00, 0.02),
)
SHORTEST, GROWTH = 400, 3


class Epoch(NamedTuple):
    seed: Array  # It changes with each batch of fresh keys.
    turn: Array
    ends: Array  # The count of samples at which each turn must end.
    gained: Array  # The champion has surely become better.
    fooled: Array  # The best on the fixed keys is surely not the best.
    strayed: Array  # The cloud's centre is surely worse than the champion.
    cloud_leads: Array  # It made the last sure gain, or the champion has no slope to trust.

    def size(self, turn: Array | int) -> Array:
        """Of any turn but the first."""
        return self.ends[turn] - self.ends[turn - 1]


def before_all(seed: Array) -> Epoch:
    no = jnp.zeros((), bool)
    return Epoch(seed, jnp.int32(SEARCH), jnp.zeros(MEASURE + 1, jnp.int32), no, no, no, no)


def following(epoch: Epoch, ledger: Ledger) -> Epoch:
    """The last one ends with the budget."""
    ends, spent = ledger.max_evals // jnp.asarray(GROWTH ** np.arange(19), jnp.int32), ledger.spent
    end = jnp.where((ends >= SHORTEST) & (ends // 2 >= spent), ends, ends[0]).min()
    cloud_leads = epoch.cloud_leads | ~finite_or_zero(ledger.best.grad).any()
    kind = jnp.where(ledger.error == 0, 2, cloud_leads)
    shares = jnp.asarray(np.cumsum(SHARES, axis=1), jnp.float32)[kind]
    ends = jnp.append(spent + part(end - spent, shares), end)
    return before_all(noise.fold(epoch.seed, 1))._replace(ends=ends, cloud_leads=cloud_leads)


def duel(
    epoch: Epoch, blocks: Blocks, found: Point, refined: Point, champion: Point
) -> tuple[Epoch, Array]:
    """Also returns the new champion. In its own turn, the champion is what was `found`."""
    turn, own = epoch.turn, epoch.turn == CHAMPION
    harm, error = excess(blocks, refined, found)
    rival = choose(refinement.stands(blocks, found, refined, harm, error), refined, found)
    champion = choose(own, found, champion)
    behind, doubt = excess(blocks, rival, champion)
    better, worse = behind < -SURE * doubt, behind > SURE * doubt
    # A cloud that leads has averaged far more samples than a duel does.
    favoured = jnp.where(turn == CENTRE, (behind < jnp.inf) & ~worse, better)
    wins = own | jnp.where(epoch.cloud_leads, favoured, behind < 0)
    wins |= jnp.isnan(behind) & (turn == BEST)  # If nothing was measured, the search knows best.
    misled = own & (harm > refinement.DOUBT * error) & jnp.isfinite(harm)
    return epoch._replace(
        gained=epoch.gained | better,
        fooled=epoch.fooled | jnp.where(turn == BEST, worse, better & ~own),
        strayed=epoch.strayed | (worse & (turn == CENTRE)),
        cloud_leads=misled | jnp.where(better, turn == CENTRE, epoch.cloud_leads),
    ), jnp.where(wins, rival.x[0], champion.x[0])
