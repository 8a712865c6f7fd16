"""The part of a very wide box in which the search works for a time.

The search goes by turns through the window on its best point, the whole box, and windows of random
size. An ordinary box is its own only window.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.ledger import Ledger
from swa_jax._methods.points import Box
from swa_jax._methods.windows import between, is_whole, misfits
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import comparable

SHORTEST = 300  # Points for a turn away from the best point. A turn at it has twice as many.
TURNS = 12  # A budget of fewer such turns has shorter ones, so that each kind of window gets some.
FLAT = 0.3  # With this share of landings on no slope, the box hides its features.


class Window(NamedTuple):
    reach: Array  # Of each variable; infinite for its whole range.
    turn: Array  # Even at the best point, and else at the whole box or a random window.
    best: Array  # The best value when it opened.
    end: Array  # The count of points at which its turn is over.


def first(reach: Array) -> Window:
    zero = jnp.zeros((), jnp.int32)
    return Window(reach, zero, jnp.full_like(reach[0], jnp.inf), zero + 2 * SHORTEST)


def is_due(window: Window, box: Box, ledger: Ledger, flatness: Array) -> Array:
    """Whether to open another. The whole box stays for as long as it suits the best point."""
    suits = is_whole(window.reach) & is_whole(box.reach(ledger.best.x)) & (flatness < FLAT)
    end = jnp.where(window.turn == 0, jnp.minimum(window.end, 2 * _shortest(ledger)), window.end)
    expired = (ledger.spent >= end) & ~suits & ~is_whole(box.reach(box.least))
    return (expired | _misfits(window, box, ledger)) & (ledger.remaining > 0) & ~ledger.reached


def following(seed: Array, window: Window, box: Box, ledger: Ledger) -> Window:
    turn = window.turn + jnp.where(_misfits(window, box, ledger), window.turn % 2, 1)
    share, away = noise.dice(seed, (), box.lower.dtype) ** 2, turn % 2 == 1
    random = between(box, share)
    reach = jnp.where(away, jnp.where(turn % 4 == 1, jnp.inf, random), box.reach(ledger.best.x))
    length = jnp.maximum(ledger.spent // 2, _shortest(ledger)) * jnp.where(away, 1, 2)
    end = ledger.spent + jnp.minimum(length, ledger.remaining)
    return Window(reach, turn, comparable(ledger.best.standing), end)


def _shortest(ledger: Ledger) -> Array:
    return jnp.minimum(SHORTEST, ledger.budget // TURNS)


def _misfits(window: Window, box: Box, ledger: Ledger) -> Array:
    """Whether it has found a best point that is near its edge, or far too small for it."""
    found = comparable(ledger.best.standing) < window.best
    return found & misfits(window.reach, ledger.best.x, box)
