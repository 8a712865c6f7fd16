"""Which move a stream makes next: more often the one that has paid best per evaluation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.adaptive.jumps import NUM_MOVES, PROBE
from swa_jax._numerics.arrays import count, finite_or_zero

# In the order REDRAW, HOP, FRESH, PROBE. A probe costs a tenth of a descent.
# No chance falls below its floor, and FRESH's floor is what the convergence proof rests on.
FLOORS = (0.06, 0.2, 0.03, 0.45)
PRIORS = (1.0, 1.5, 0.7, 3.0)
PRIOR_REWARD = 0.15  # What each move is credited with before it has earned anything.
MEMORY = 0.997  # Per descent. Rewards are rare, so they must be remembered for long.
FLAT_MEMORY = 0.98  # Per tick.
# Where the variables hardly interact, one at a time is the way, so the probes' floor grows by this.
SPARSE, SPARSE_MEMORY = 10.0, 0.95


class Odds(NamedTuple):
    rewards: Array  # Recent, for each move.
    costs: Array  # Recent evaluations, for each move.
    flatness: Array  # The recent share of ticks that landed where there was no slope.
    sparsity: Array  # The recent share of probes that left most slopes at rest.
    loss: Array  # About the median amount by which a jump ends higher than it began.
    drought: Array  # Descents since the best minimum last improved.


def even(dtype: Any) -> Odds:
    none = jnp.zeros(NUM_MOVES, dtype)
    return Odds(none, none, none[0], none[0], none[0], jnp.zeros((), jnp.int32))


def book(odds: Odds, ended: Array, move: Array, reward: Array, cost: Array) -> Odds:
    """Enter the descents that have `ended`. All arguments have one entry per stream."""
    dtype = odds.costs.dtype
    made = (ended[None] & (move[None] == jnp.arange(NUM_MOVES)[:, None])).astype(dtype)
    earned, spent, descents, flat = (
        jnp.sum(made * each.astype(dtype)[None], axis=1)
        for each in (reward, cost, ended, cost == 1)
    )
    fade = MEMORY ** descents.sum()
    return odds._replace(
        rewards=fade * odds.rewards + earned,
        costs=fade * odds.costs + spent,
        flatness=FLAT_MEMORY * odds.flatness + (1 - FLAT_MEMORY) * flat.sum() / len(ended),
    )


def track(odds: Odds, ended: Array, record: Array, loss: Array) -> Odds:
    """Count the drought, and follow the median loss by small steps, which outliers cannot sway."""
    counts = ended & jnp.isfinite(loss) & (loss > 0)
    votes = jnp.sum(jnp.where(counts, jnp.sign(loss - odds.loss), 0))
    first = jnp.min(jnp.where(counts, loss, jnp.inf))
    return odds._replace(
        loss=jnp.where(odds.loss > 0, odds.loss * jnp.exp(votes / 5), finite_or_zero(first)),
        drought=jnp.where(record.any(), 0, odds.drought + count(ended)),
    )


def sound(odds: Odds, landed: Array, sparse: Array) -> Odds:
    """Enter the probes that have just `landed`."""
    probes, hits = (count(each).astype(odds.loss.dtype) for each in (landed, landed & sparse))
    share = hits / jnp.maximum(probes, 1)
    return odds._replace(sparsity=share + SPARSE_MEMORY**probes * (odds.sparsity - share))


def draw(odds: Odds, dice: Array) -> Array:
    """One move for each uniform number."""
    floors, priors = (jnp.asarray(each, dice.dtype) for each in (FLOORS, PRIORS))
    rates = priors * (odds.rewards + PRIOR_REWARD) / (odds.costs + odds.costs.mean() / 4 + 1)
    floors = floors.at[PROBE].add(SPARSE * odds.sparsity**2)
    edges = jnp.cumsum(floors + rates / rates.sum())
    return jnp.sum(dice[:, None] * edges[-1] > edges[None, :-1], axis=1, dtype=jnp.int32)
