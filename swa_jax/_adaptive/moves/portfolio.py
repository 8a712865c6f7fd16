"""The list of the moves, and the choice among them.

The next job goes to the move that is furthest behind the share that the bandit gives it.
"""

import functools
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._adaptive.bandit import Bandit
from swa_jax._adaptive.moves.hop import Hop
from swa_jax._adaptive.moves.move import Move, Proposal, Report
from swa_jax._adaptive.moves.probe import Probe
from swa_jax._adaptive.moves.redraw import Redraw
from swa_jax._adaptive.moves.start import Start
from swa_jax._adaptive.moves.swap import Swap
from swa_jax._adaptive.moves.walk import Walk
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose
from swa_jax._search.moves.move import Situation

# Each move's claim to evaluations before it has won anything. These are the weights after the first
# descents; see `policy.py`.
FOR_ADAPTIVE: dict[Any, float] = {
    Start: 1.3,
    Hop: 4.0,
    Probe: 4.0,  # Ten cost as much as one other descent, so most jobs are probes.
    Walk: 2.0,  # It seldom wins before it nears its bottom, so it cannot wait for wins.
    Redraw: 2.0,
    Swap: 2.0,
}
HEAD_START = 8.0  # Evaluations that each move counts as having had, about those of one descent.


def for_adaptive(whole: bool, several: bool) -> list[Any]:
    """Return its moves for a problem. One with a method `is_needed` may serve only some."""
    return [
        kind
        for kind in FOR_ADAPTIVE
        if not hasattr(kind, "is_needed") or kind.is_needed(whole, several)
    ]


class Portfolio(NamedTuple):
    """A move's number is its place here. `Start` is the first."""

    moves: tuple[Move, ...]
    bandit: Bandit

    @staticmethod
    def init(kinds: Collection[Any], x: Array) -> "Portfolio":
        """Return moves of these kinds that know nothing, for streams at the rows of x."""
        bandit = Bandit.init(len(kinds), x.dtype, HEAD_START)
        return Portfolio(tuple(kind.init(x) for kind in kinds), bandit)

    def forgotten(self, x: Array) -> "Portfolio":
        """Return the same moves as they were at first."""
        return Portfolio.init(tuple(map(type, self.moves)), x)

    def learn(self, report: Report, move: Array, spent: Array) -> "Portfolio":
        """Tell each move of its own streams, which have `spent` evaluations on this `move`."""
        moves = tuple(each.learn(report.of(number)) for number, each in enumerate(self.moves))
        wins = self._totals(report.ends.move, report.ends.won)
        return Portfolio(moves, self.bandit.learn(wins, 0)).charged(move, spent)

    def charged(self, move: Array, spent: Array) -> "Portfolio":
        """Return it after each stream has `spent` evaluations on this `move`."""
        return self._replace(bandit=self.bandit.learn(0, self._totals(move, spent)))

    def _totals(self, move: Array, amounts: Array) -> Array:
        made = move[:, None] == jnp.arange(len(self.moves), dtype=move.dtype)[None]
        return jnp.where(made, amounts[:, None], 0).sum(axis=0, dtype=self.bandit.costs.dtype)

    def only_starts(self, now: Array) -> "Portfolio":
        """Return one that, if `now`, proposes nothing but starts."""
        others = jnp.arange(len(self.moves)) > 0
        costs = jnp.where(now & others, jnp.inf, self.bandit.costs)
        return self._replace(bandit=self.bandit._replace(costs=costs))

    def propose(self, situation: Situation, weights: Mapping[Any, Any]) -> tuple[Array, Proposal]:
        """Return each stream's next move and its proposal, whose `weight` is the move's claim."""
        streams, dtype, offers = len(situation.words), self.bandit.costs.dtype, []
        luck = jnp.ones((len(self.moves), streams), dtype)
        if streams > 1:
            # They would all choose alike, so they draw lots. The odds are the claims to the fourth
            # power, or else a move whose descents are short would never catch up with its share.
            dice = noise.dice(noise.fold(situation.seed, 0), luck.shape, dtype)
            luck = jnp.sqrt(jnp.sqrt(-1 / jnp.log(dice)))
        for number, each in enumerate(self.moves):
            x, weight, *flags, bar = each.propose(situation)
            share = self.bandit.share(number, weights[type(each)] * weight)
            claim = luck[number] * share / self.bandit.costs[number]
            flags = (jnp.broadcast_to(flag, streams) for flag in flags)
            proposal = Proposal(x, claim, *flags, bar=jnp.full(streams, bar, dtype))
            offers.append((jnp.full(streams, number, jnp.int32), proposal))
        return functools.reduce(lambda a, b: choose(b[1].weight > a[1].weight, b, a), offers)
