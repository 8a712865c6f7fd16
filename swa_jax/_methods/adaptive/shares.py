"""How the budget is shared among the arms: more to whatever has paid lately."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.adaptive.odds import Odds
from swa_jax._methods.adaptive.sky import Sky
from swa_jax._methods.protocol import Task
from swa_jax._numerics.arrays import rounding

STREAMS, RAIN, CLOUD, SHOWER = range(4)
BONUS = 5.0  # An arm that has just improved the best value gets this many more shares.
FADE = 3.0  # The bonus falls with this power of the evaluations spent.
WET, DRY = 3.5, 0.1  # The storm's share while it sees a bowl, and while it does not.
STORM = 6.0  # Drops per variable by which the rain has usually told what it can.
# A skew funnel blurs the water table, and so do constraints, which push minima off their ripples.
SKEW_STORM, LONG_STORM = 30.0, 50.0
POUR = 5.0  # The showers' share just after a bowl has paid. At other times they have none.
SHORTEST_SHOWER = 48  # Each ends in a descent, which fewer drops would not be worth.
# The cloud's share grows where there is no slope, and where its raw samples rival the minima.
FLAT, RIVAL = 2.0, 3.0
SPARSE = 8.0  # It shrinks by this where the variables hardly interact.
LATE = 150.0  # Evaluations per variable before the cloud gets half of its share.


class Shares(NamedTuple):
    owed: Array  # Evaluations due to each arm, which it spends in whole batches.
    credit: Array  # 1 for an arm that has just improved the best value; it fades.
    won: Array  # The arms that have improved it in this round.
    best: Array  # The best value when an arm was last credited.
    dealt_at: Array  # The count of points when this round began.
    drops: Array  # All that the storm has had.
    rivalry: Array  # The share of the minima that the cloud's last sample beat.


def start(dtype: Any) -> Shares:
    none = jnp.zeros(4, dtype)
    return Shares(none, none, none > 0, none[0], none[0], none[0], none[0])


def spent_storm(shares: Shares, sky: Sky, task: Task) -> Array:
    """The storm's drops, as a share of those by which it has usually told what it can."""
    skew = sky.metric is not None and sky.metric.changes > 0
    each = LONG_STORM if task.kinds.total else jnp.where(skew, SKEW_STORM, STORM)
    return shares.drops / (each * (min(task.size, 1_000) + 5))


def deal(shares: Shares, evals: Array, sky: Sky, odds: Odds, spent: Array, task: Task) -> Shares:
    """Share out `evals` more evaluations, when `spent` have been spent."""
    n, dtype = task.size, shares.owed.dtype
    spent, flatness = spent.astype(dtype), odds.flatness
    credit = jnp.where(shares.won, 1, shares.credit * (shares.dealt_at / (spent + 1)) ** FADE)
    wet = jnp.where(sky.storm.sound, WET, DRY) / (1 + spent_storm(shares, sky, task) ** 2)
    # The cloud learns more slowly at large n, which matters only if there is a slope to use.
    cloud = min(1, 12 / n) / (1 + LATE * n / spent) + flatness
    cloud *= (1 + FLAT * flatness + RIVAL * shares.rivalry) / (1 + SPARSE * odds.sparsity**2)
    weights = jnp.stack([jnp.ones_like(wet), wet, cloud]) * (1 + BONUS * credit[:SHOWER])
    weights = jnp.append(weights, POUR * credit[SHOWER])
    owed = shares.owed + evals.astype(dtype) * weights / weights.sum()
    return shares._replace(owed=owed, credit=credit, won=jnp.zeros(4, bool), dealt_at=spent)


def spend(shares: Shares, sizes: tuple[int, ...], allowance: Array) -> tuple[Shares, Array]:
    """The whole batches that each arm is owed, as far as the allowance goes. One rain must wait."""
    local = shares.owed[SHOWER] > jnp.maximum(shares.owed[RAIN], SHORTEST_SHOWER)
    owed, turns = shares.owed.astype(jnp.int32).at[jnp.where(local, RAIN, SHOWER)].set(0), {}
    for arm in (RAIN, SHOWER, CLOUD, STREAMS):
        turns[arm] = jnp.clip(allowance, 0, owed[arm]) // sizes[arm]
        allowance -= turns[arm] * sizes[arm]
    each = jnp.stack([turns[arm] for arm in range(4)])
    used = (each * jnp.asarray(sizes, jnp.int32)).astype(shares.owed.dtype)
    return shares._replace(owed=shares.owed - used, drops=shares.drops + used[RAIN]), each


def gained(shares: Shares, best: Array, eps: float) -> Array:
    """Whether the best value has fallen since the last reward."""
    return best < shares.best - 100 * rounding(shares.best, eps)


def reward(shares: Shares, arms: dict[int, Array | bool], best: Array, eps: float) -> Shares:
    """Credit those of these arms whose flag is set with any such fall.

    The storm gets none: it improves the best value easily at first, and that predicts little.
    """
    won = gained(shares, best, eps) & jnp.array([arms.get(arm, False) for arm in range(4)])
    return shares._replace(won=shares.won | won, best=best)
