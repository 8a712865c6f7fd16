"""A descent from a bell-shaped step away from the best point, as in basin hopping."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box, reflect
from swa_jax._linalg import random_bits
from swa_jax._search.moves.move import Proposal, Situation
from swa_jax._search.state import Entry
from swa_jax._search.tuning import Tuning


class Hop(NamedTuple):
    width: Array  # As a share of the box.

    @classmethod
    def init(cls, x: Array, tuning: Tuning) -> "Hop":
        return cls(jnp.full((), tuning.hop_width, x.dtype))

    def learn(self, log: Entry, situation: Situation) -> "Hop":
        width = adapted(self.width, log.won | log.returned, log.ended, situation.tuning)
        return self._replace(width=width)

    def propose(self, situation: Situation) -> Proposal:
        return Proposal(
            hop(situation.origin, self.width, situation.words, situation.box), follows=True
        )


def adapted(width: Array, wider: Array, ended: Array, tuning: Tuning) -> Array:
    """Return the width times the geometric mean of the factors that these ends call for."""
    changes = jnp.where(wider, math.log(tuning.wider), math.log(tuning.narrower))
    total, ends = (jnp.sum(jnp.where(ended, each, 0), dtype=width.dtype) for each in (changes, 1))
    return jnp.clip(width * jnp.exp(total / jnp.maximum(ends, 1)), *tuning.hop_widths)


def hop(x: Array, width: Array | float, words: Array, box: Box) -> Array:
    """Return x after a bell-shaped step of this width, for these random bits."""
    u = box.to_unit(x) + width * random_bits.bell(words, x.dtype)
    return box.from_unit(reflect(box.shortest(u - 0.5) + 0.5 if box.periodic else u))
