"""The choice among the moves: each gets evaluations in proportion to its weight plus its wins.

A win is a new best minimum. The next job goes to the move that is furthest behind its share, so
long descents and single samples are treated alike.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.moves.hop import Hop
from swa_jax._methods.moves.move import Move, Proposal, Report, Situation
from swa_jax._methods.moves.redraw import Redraw
from swa_jax._methods.moves.regression import Regression
from swa_jax._methods.moves.start import Start
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose

MOVES = Start, Regression, Redraw, Hop
START = MOVES.index(Start)
POLISH = len(MOVES)  # The "move" of a descent from the best point itself.
WIN = 2.0  # The weight that a win adds. Three give a move as much as starts have at first.
HEAD_START = 8.0  # Evaluations that each move counts as having had, about those of one descent.


class Bandit(NamedTuple):
    moves: tuple[Move, ...]
    wins: Array
    costs: Array  # The evaluations that each has had.

    @staticmethod
    def init(x: Array) -> "Bandit":
        """Return a bandit that knows nothing, for points like x."""
        zeros = jnp.zeros(len(MOVES), x.dtype)
        return Bandit(tuple(move.init(x) for move in MOVES), zeros, zeros + HEAD_START)

    def learn(self, move: Array, spent: Array, report: Report) -> "Bandit":
        """Tell each move of its own streams. `spent` marks those that had an evaluation."""
        moves = []
        for number, each in enumerate(self.moves):
            own = move == number
            moves.append(each.learn(report.of(own)))
        made = move[:, None] == jnp.arange(len(MOVES), dtype=move.dtype)[None]
        wins, costs = (
            jnp.sum(made & mask[:, None], axis=0, dtype=self.costs.dtype)
            for mask in (report.won, spent)
        )
        return Bandit(tuple(moves), self.wins + wins, self.costs + costs)

    def propose(self, situation: Situation, seed: Array) -> tuple[Array, Proposal]:
        """Return each stream's next move and its proposal, whose `weight` is the move's claim."""
        streams, dtype, offers = len(situation.words), self.costs.dtype, []
        # Several streams would all choose alike, so they draw lots, with the claims as odds.
        dice = noise.dice(seed, (len(MOVES), streams), dtype)
        luck = -1 / jnp.log(dice) if streams > 1 else jnp.ones_like(dice)
        for number, each in enumerate(self.moves):
            x, weight, *flags = each.propose(situation)
            share = jnp.where(weight > 0, weight + WIN * self.wins[number], 0)
            claim = luck[number] * share / self.costs[number]
            proposal = Proposal(x, claim, *(jnp.broadcast_to(flag, streams) for flag in flags))
            offers.append((jnp.full(streams, number, jnp.int32), proposal))
        return functools.reduce(lambda a, b: choose(b[1].weight > a[1].weight, b, a), offers)
