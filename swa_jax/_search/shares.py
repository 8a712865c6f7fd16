"""How a long search applies the bandit: the shares of its moves, and who gets the next round.

A round goes either to the descents or to one move's samples. A point with finite differences costs
several evaluations, and it is those that are shared.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._search.bandit import Bandit, fading
from swa_jax._search.moves.move import Situation
from swa_jax._search.preset import Preset
from swa_jax._search.state import Entry

CERTAIN = 1e20  # Odds beside which all others vanish.


def odds(
    preset: Preset,
    bandit: Bandit,
    log: Entry,
    weights: Array,
    samples: np.ndarray,
    situation: Situation,
) -> tuple[Bandit, Array]:
    """Return the bandit after this log, and each move's odds in the next round.

    Of the moves that take `samples`, the one that is owed the most gets it, if that is half of what
    it costs and no descent is awaited.
    """
    assert log.awaited is not None
    # What the search waits for is not the bandit's choice. A move that paid for the polish of each
    # of its wins would get the fewer tries the better it did.
    log = log._replace(evaluated=log.evaluated & ~log.awaited)
    bandit, shares = with_wins(preset, bandit, log, weights, samples, situation)

    numbers, price = np.arange(len(weights)), situation.progress.price.astype(weights.dtype)
    costs = jnp.where(np.isin(numbers, preset.having("by_values")), 1, price)
    had = bandit.totals(log.move, log.evaluated)
    bandit = bandit.charged(costs * had, shares)
    most = preset.tuning.most_credit * situation.samples * price
    # Samples that have just shown themselves useless do not keep the credit of their old share.
    highest = jnp.where(samples & (had > 0), most * shares / shares.sum(), most)
    bandit = bandit._replace(credit=jnp.clip(bandit.credit, -most, highest))

    owed = bandit.credit / costs + situation.samples * shares / shares.sum()  # After that round.
    owed = jnp.where(samples & (weights > 0), owed, 0)
    gets = (numbers == jnp.argmax(owed)) & (owed >= situation.samples / 2) & ~situation.awaits
    for_descents = bandit.odds(jnp.where(samples, 0, shares), situation.samples * price)
    return bandit, jnp.where(gets, CERTAIN, for_descents)


def with_wins(
    preset: Preset,
    bandit: Bandit,
    log: Entry,
    weights: Array,
    samples: np.ndarray,
    situation: Situation,
) -> tuple[Bandit, Array]:
    """Return the bandit with the wins of this log, and each move's share, up to a common factor.

    The descents divide the weight 1 among them by their claims. They, and each move that takes
    samples, get several times their weight for a while after a win. Any of them may win many times
    in a row, and must not starve the others.
    """
    assert bandit.won_at is not None
    tuning, spent, new = preset.tuning, situation.spent, bandit.with_wins(log)
    won = new.wins > bandit.wins
    won_at = jnp.where(jnp.where(samples, won, jnp.any(won & ~samples)), spent, bandit.won_at)

    claims = jnp.where(samples, 0, new.claims(weights, tuning))
    together = 1 if situation.progress.wanted_minima is None else tuning.collecting
    shares = jnp.where(samples, weights, together * claims / claims.sum())
    return new._replace(won_at=won_at), shares * (1 + tuning.recent * fading(won_at, spent))
