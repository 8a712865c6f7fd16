"""How the budget is shared among the three arms: more to whatever has paid lately."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.adaptive.rain import Rain
from swa_jax._numerics.arrays import rounding

STREAMS, RAIN, CLOUD = range(3)
BONUS = 5.0  # An arm that has just improved the best value gets this many more shares.
FADE = 3.0  # The bonus falls with this power of the evaluations spent.
WET, DRY = 3.5, 0.1  # The rain's share while it sees a bowl, and while it does not.
STORM = 6.0  # Drops per variable by which the rain has usually told what it can.
# Constraints push minima off the bottoms of their ripples, which blurs the water table.
LONG_STORM = 50.0
# The cloud's share grows where there is no slope, and where its raw samples rival the minima.
FLAT, RIVAL = 2.0, 3.0
LATE = 150.0  # Evaluations per variable before the cloud gets half of its share.


class Shares(NamedTuple):
    owed: Array  # Evaluations due to each arm, which it spends in whole batches.
    credit: Array  # 1 for an arm that has just improved the best value; it fades.
    won: Array  # The arms that have improved it in this round.
    best: Array  # The best value when an arm was last credited.
    dealt_at: Array  # The count of points when this round began.
    funnel: Array  # Whether the rain last saw a bowl.
    rivalry: Array  # The share of the minima that the cloud's last sample beat.


def start(dtype: Any) -> Shares:
    none = jnp.zeros(3, dtype)
    return Shares(none, none, none > 0, none[0], none[0], none[0] == 0, none[0])


def deal(
    shares: Shares, evals: Array, rain: Rain, flatness: Array, spent: Array, plain: bool = True
) -> Shares:
    """Share out `evals` more evaluations, when `spent` have been spent."""
    n, dtype = len(rain.centre), shares.owed.dtype
    spent = spent.astype(dtype)
    credit = jnp.where(shares.won, 1, shares.credit * (shares.dealt_at / (spent + 1)) ** FADE)
    storm = (STORM if plain else LONG_STORM) * (min(n, 1_000) + 5)
    wet = jnp.where(shares.funnel, WET, DRY) / (1 + (rain.fallen / storm) ** 2)
    # The cloud learns more slowly at large n, which matters only if there is a slope to use.
    cloud = min(1, 12 / n) / (1 + LATE * n / spent) + flatness
    cloud *= 1 + FLAT * flatness + RIVAL * shares.rivalry
    weights = jnp.stack([jnp.ones_like(wet), wet, cloud]) * (1 + BONUS * credit)
    owed = shares.owed + evals.astype(dtype) * weights / weights.sum()
    return shares._replace(owed=owed, credit=credit, won=jnp.zeros(3, bool), dealt_at=spent)


def spend(shares: Shares, sizes: tuple[int, ...], allowance: Array) -> tuple[Shares, Array]:
    """The whole batches that each arm is owed, as far as the allowance goes."""
    turns = {}
    for arm in (RAIN, CLOUD, STREAMS):
        turns[arm] = jnp.clip(allowance, 0, shares.owed[arm].astype(jnp.int32)) // sizes[arm]
        allowance -= turns[arm] * sizes[arm]
    each = jnp.stack([turns[arm] for arm in range(3)])
    used = each * jnp.asarray(sizes, jnp.int32)
    return shares._replace(owed=shares.owed - used.astype(shares.owed.dtype)), each


def reward(shares: Shares, arm: Array | int, best: Array, eps: float) -> Shares:
    """Credit an arm with any fall of the best value since the last call.

    The rain gets none: it improves the best value easily at first, and that predicts little.
    """
    won = (best < shares.best - 100 * rounding(shares.best, eps)) & (arm != RAIN)
    won &= jnp.arange(3, dtype=jnp.int32) == arm
    return shares._replace(won=shares.won | won, best=best)
