"""How any move's landing is rounded where variables are whole numbers."""

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.moves.move import Proposal, Situation
from swa_jax._methods.protocol import Task
from swa_jax._numerics import noise


def rounded(proposal: Proposal, situation: Situation, flat: Array, task: Task) -> Array:
    """Return the landings with whole variables, of which those that are `flat` have no slope.

    They are rounded at random, so that short hops still get away. One that a move redraws and
    `keeps` always changes, and if it is flat it may be an index, whose neighbors are no likelier
    than the rest. Half of the redraws of real variables give way to one of a whole variable.
    """
    assert task.whole is not None
    box, origin, landing = task.box, situation.origin, proposal.x
    is_whole = task.whole[None] & (box.width > 0)[None]
    dice = noise.dice(noise.fold(situation.seed, 4), (3, *landing.shape), landing.dtype)
    redraws, moved = jnp.asarray(proposal.keeps)[:, None], landing != origin
    instead = redraws & ~jnp.any(moved & is_whole, axis=1, keepdims=True) & (dice[0, :, :1] < 0.5)
    lots = jnp.where(is_whole, dice[1], 0)
    drawn = instead & is_whole & (lots == lots.max(axis=1, keepdims=True))

    near = jnp.floor(landing + dice[2])
    near = jnp.where(redraws & (near == origin), origin + jnp.sign(landing - origin), near)
    other = box.lower[None] + jnp.floor(dice[2] * box.width[None])
    whole = jnp.where(drawn | (redraws & moved & flat), other + (other >= origin), near)
    return box.clip(jnp.where(instead & ~drawn, origin, jnp.where(is_whole, whole, landing)))
