"""The policy of `Streams` for a user who has starting points or hops of their own."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods.moves.hop import Hop
from swa_jax._methods.moves.move import Situation
from swa_jax._methods.moves.portfolio import FOR_STREAMS
from swa_jax._methods.moves.redraw import Redraw
from swa_jax._methods.moves.regression import Regression
from swa_jax._methods.moves.start import Start
from swa_jax._methods.progress import Progress
from swa_jax._methods.protocol import Task
from swa_jax._methods.streams.policy import Policy
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose

UNIFORM = 0.1  # The share of the starts that ignore `sample`, which may never reach the minimum.


@dataclasses.dataclass(frozen=True)
class Custom(Policy):
    sample: Callable[..., Any] | None
    hop: Callable[..., Any] | None

    def weights(self, progress: Progress) -> Mapping[Any, Any]:
        """A user's hop is as good a bet as a start. What the user has replaced gets no weight."""
        weights = dict(FOR_STREAMS)
        if self.sample is not None:
            weights[Regression] = 0.0
        if self.hop is not None:
            weights |= {Hop: weights[Start], Redraw: 0.0}
        return weights

    def landings(self, move: Array, situation: Situation, task: Task) -> Array:
        seed, origin, kinds = noise.fold(situation.seed, 6), situation.origin, list(FOR_STREAMS)
        x = jnp.full_like(origin, jnp.nan)
        if self.sample is not None:
            dice = noise.dice(seed, move.shape, origin.dtype)
            starts = (move == kinds.index(Start)) & (dice >= UNIFORM)
            x = choose(starts, self.samples(noise.fold(seed, 0), len(x), task), x)
        if self.hop is not None:
            hop = self.hop

            def one(key: Array, x: Array) -> Array:
                return task.units.inward("hop", hop(key, task.units.outward(x)))

            hops = jax.vmap(one)(_keys(noise.fold(seed, 1), len(x)), origin)
            x = choose(move == kinds.index(Hop), hops, x)
        return x

    def samples(self, seed: Array, count: int, task: Task) -> Array:
        """Return so many of the user's starting points. Any may hold NaN."""
        sample = self.sample
        assert sample is not None
        return jax.vmap(lambda key: task.units.inward("sample", sample(key)))(_keys(seed, count))


def _keys(seed: Array, count: int) -> Array:
    return jax.random.wrap_key_data(noise.bits(seed, (count, 2)), impl="threefry2x32")
