"""How any move's point is rounded where variables are integers."""

import jax.numpy as jnp
from jax import Array

from swa_jax._linalg import random_bits
from swa_jax._search.moves.move import Situation


def rounded(x: Array, keeps: Array, situation: Situation, flat: Array) -> Array:
    """Return the points with integer variables, of which those that are `flat` have no slope.

    They are rounded at random, so that short hops still get away. One that a move redraws and
    `keeps` always changes, and if it is flat it may be an index, whose neighbors are no likelier
    than the rest. Half of the redraws of real variables give way to one of an integer variable.
    """
    box, origin, integers = situation.box, situation.origin, situation.task.integers
    assert integers is not None
    is_integer = integers[None] & (box.width > 0)[None]
    dice = random_bits.dice(random_bits.fold(situation.seed, 4), (3, *x.shape), x.dtype)
    redraws, moved = keeps[:, None], x != origin
    instead = redraws & ~jnp.any(moved & is_integer, axis=1, keepdims=True) & (dice[0, :, :1] < 0.5)
    lots = jnp.where(is_integer, dice[1], 0)
    drawn = instead & is_integer & (lots == lots.max(axis=1, keepdims=True))
    near = jnp.floor(x + dice[2])
    near = jnp.where(redraws & (near == origin), origin + jnp.sign(x - origin), near)
    other = box.lower[None] + jnp.floor(dice[2] * box.width[None])
    values = jnp.where(drawn | (redraws & moved & flat), other + (other >= origin), near)
    return box.clip(jnp.where(instead & ~drawn, origin, jnp.where(is_integer, values, x)))
