"""How the proposals of the moves become the offers of a round, one row for each stream and tick."""

import jax.numpy as jnp
from jax import Array

from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import along, choose
from swa_jax._search import claims
from swa_jax._search.moves import rounding
from swa_jax._search.moves.move import Move, Proposal, Situation
from swa_jax._search.preset import Preset
from swa_jax._search.state import MOVE, Job, Offer


def proposals(preset: Preset, moves: tuple[Move, ...], situation: Situation) -> dict[int, Proposal]:
    """Return the proposal of each move that is in use and has one, by its number."""
    made = {i: move.propose(situation) for i, move in enumerate(moves) if preset.uses(i)}
    return {number: proposal for number, proposal in made.items() if proposal is not None}


def weights(preset: Preset, proposals: dict[int, Proposal], situation: Situation) -> Array:
    """Return the weight of each move for the next round, which is 0 if it has no proposal."""
    own = {number: preset.weights[number] * each.weight for number, each in proposals.items()}
    if preset.long:
        descending = {number: each for number, each in own.items() if proposals[number].descends}
        own |= claims.shared(descending, proposals, situation)
    return jnp.array([own.get(i, 0) for i in range(len(preset.moves))], situation.origin.dtype)


def drawn(
    preset: Preset,
    proposals: dict[int, Proposal],
    odds: Array,
    situation: Situation,
    awaited: Array,
    flat: Array,
) -> Offer:
    """Return an offer for each row, from a move that is drawn with these odds.

    A row whose stream is `awaited` gets no sample. `flat` marks the variables in which its
    descent has no slope.
    """
    edges, total = {}, jnp.zeros(len(awaited), odds.dtype)
    for number, proposal in proposals.items():
        edges[number] = total
        total += odds[number] if proposal.descends else jnp.where(awaited, 0, odds[number])
    lot = total * random_bits.dice(random_bits.fold(situation.seed, 0), total.shape, total.dtype)
    (offer, keeps), *others = (_as_offer(preset, *each, situation) for each in proposals.items())
    for edge, other in zip(list(edges.values())[1:], others, strict=True):
        offer, keeps = choose(lot > edge, other, (offer, keeps))
    return _finished(offer, keeps, situation, flat)


def first(preset: Preset, proposal: Proposal, situation: Situation) -> Offer:
    """Return the offers of the first round, which has only one move."""
    offer, keeps = _as_offer(preset, preset.first, proposal, situation)
    return _finished(offer, keeps, situation, jnp.zeros_like(offer.relative))


def _as_offer(
    preset: Preset, number: int, proposal: Proposal, situation: Situation
) -> tuple[Offer, Array]:
    """Return the offer with whole points and no steps as yet, and the flag `keeps` of each row."""
    x = proposal.x

    def each(flag: Array | bool) -> Array:
        return jnp.full(len(x), flag)

    job = Job(
        move=jnp.full(len(x), number, MOVE),
        descends=each(proposal.descends),
        uniform=each(proposal.uniform),
        independent=each(proposal.independent),
        reach=along(situation.reach if proposal.reach is None else proposal.reach, x),
        bar=jnp.full(len(x), proposal.bar, x.dtype) if preset.long else None,
    )
    return Offer(job, x, jnp.full(x.shape, proposal.follows), None), each(proposal.keeps)


def _finished(offer: Offer, keeps: Array, situation: Situation, flat: Array) -> Offer:
    """Round the integer variables, and write those that follow the best point as steps from it."""
    task, origin, x, pinned = situation.task, situation.origin, offer.x, None
    if task.integers is not None:
        near = jnp.all(offer.job.reach == along(situation.reach, x), axis=1)
        near &= offer.job.descends | (offer.job.bar is None)
        x = choose(near, rounding.rounded(x, keeps, situation, flat), task.rounded(x))
        pinned = keeps[:, None] & (x != origin)
    relative = jnp.where(keeps[:, None], x == origin, offer.relative)
    if situation.progress and situation.progress.wanted_minima is not None:
        relative = jnp.zeros_like(relative)  # Their origin is any of the minima.
    return Offer(offer.job, jnp.where(relative, x - origin, x), relative, pinned)
