"""What the streams do for a user who wants all the best minima."""

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods import collection
from swa_jax._methods.adaptive.rain import Rain
from swa_jax._methods.adaptive.streams import Stream
from swa_jax._methods.ledger import Ledger
from swa_jax._methods.local import descent as descents
from swa_jax._methods.protocol import Task
from swa_jax._numerics.arrays import rounding


def collect(streams: Stream, ledger: Ledger, rain: Rain, task: Task) -> tuple[Stream, Ledger]:
    """Stop the descents that have come to a minimum that is held, and enter all that have ended."""
    held, descent, best = ledger.collection, streams.descent, ledger.best
    assert held is not None
    known = jax.vmap(lambda x, fun: held.holds(x, fun, task.box))(descent.x, descent.fun)
    descent = descents.halt(descent, known & best.feasible)
    # Minima of 0 have no rounding of their own, so the height of the landscape lends them one.
    height = jnp.where(rain.unit > 0, jnp.abs(rain.level - best.fun), 0)
    tie = 4 * rounding(jnp.abs(best.fun) + height, task.eps)

    def enter(carry: tuple[Array, Ledger]) -> tuple[Array, Ledger]:
        waiting, ledger = carry
        assert ledger.collection is not None
        lane = jnp.argmax(waiting)
        minimum = descent.x[lane], descent.fun[lane]
        new, gained = collection.admit(ledger.collection, *minimum, tie, task.box)
        since = jnp.where(gained, ledger.num_evals, ledger.patience.since)
        patience = ledger.patience._replace(since=since)
        return waiting.at[lane].set(False), ledger._replace(collection=new, patience=patience)

    ended = descent.settled & jnp.isfinite(descent.fun) & (descent.fun <= held.bar + tie)
    _, ledger = jax.lax.while_loop(lambda c: c[0].any(), enter, (ended & best.feasible, ledger))
    return streams._replace(descent=descent), ledger
