"""How the budget is shared among the three arms: more to whatever has paid lately."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.adaptive.weather import Sky

STREAMS, RAIN, CLOUD = range(3)
BONUS = 5.0  # An arm that has just improved the best value gets this many more shares.
FADE = 3.0  # The bonus falls with this power of the evaluations spent.
WET, DRY = 3.5, 0.1  # The rain's share while it sees a bowl, and while it does not.
STORM = 6.0  # Drops per variable by which the rain has usually told what it can.
# The cloud's share grows where there is no slope, and where its raw samples rival the minima.
FLAT, RIVAL = 2.0, 3.0
LATE = 150.0  # Evaluations per variable before the cloud gets half of its share.


class Shares(NamedTuple):
    owed: Array  # Evaluations due to each arm, which it spends in whole batches.
    credit: Array  # 1 for an arm that has just improved the best value; it fades.


def start(dtype: Any) -> Shares:
    return Shares(jnp.zeros(3, dtype), jnp.zeros(3, dtype))


def deal(shares: Shares, evals: Array, sky: Sky, flatness: Array, spent: Array) -> Shares:
    """Share out `evals` more evaluations, when `spent` have been spent."""
    n, dtype = len(sky.rain.centre), shares.owed.dtype
    rain = jnp.where(sky.funnel, WET, DRY) / (
        1 + (sky.rain.fallen / (STORM * (min(n, 1_000) + 5))) ** 2
    )
    # The cloud learns more slowly at large n, which matters only if there is a slope to use.
    cloud = min(1, 12 / n) / (1 + LATE * n / spent.astype(dtype)) + flatness
    cloud *= 1 + FLAT * flatness + RIVAL * sky.rivalry
    weights = jnp.stack([1, rain, cloud]).astype(dtype)
    # The rain gets no bonus: it improves the best value easily at first, and that predicts little.
    weights *= 1 + BONUS * shares.credit.at[RAIN].set(0)
    return shares._replace(owed=shares.owed + evals.astype(dtype) * weights / weights.sum())


def settle(shares: Shares, used: Array, won: Array, before: Array, after: Array) -> Shares:
    """Book a step that took the count of evaluations from `before` to `after`."""
    dtype = shares.owed.dtype
    fade = (before.astype(dtype) / (after.astype(dtype) + 1)) ** FADE
    return Shares(shares.owed - used.astype(dtype), jnp.where(won, 1, shares.credit * fade))
