"""A descent from a minimum with two of its variables exchanged, if several minima are wanted.

Where a model's terms are interchangeable, that leads to the same terms in another order. The
descent itself exchanges any other parameters of the two.
"""

import jax.numpy as jnp

from swa_jax._search.moves.move import Memoryless, Proposal, Situation


class Swap(Memoryless):
    def propose(self, situation: Situation) -> Proposal | None:
        if situation.progress.wanted_minima is None:
            return None
        box, origin, (which, further) = situation.box, situation.origin, situation.dice(2)
        n, u = origin.shape[1], box.to_unit(origin)
        first, places = (which * n).astype(jnp.int32), jnp.arange(n, dtype=jnp.int32)[None]
        second = (first + 1 + (further * (n - 1)).astype(jnp.int32)) % n
        sources = jnp.where(places == first, second, jnp.where(places == second, first, places))
        x = box.from_unit(jnp.take_along_axis(u, sources, axis=1))
        return Proposal(jnp.where(sources == places, origin, x), keeps=True)
