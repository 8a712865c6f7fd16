"""What the streams do for a user who wants all the best minima."""

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods import collection
from swa_jax._methods.moves.move import Ends
from swa_jax._methods.progress import Progress
from swa_jax._methods.protocol import Task
from swa_jax._numerics.arrays import rounding


def collect(ends: Ends, progress: Progress, task: Task) -> tuple[Ends, Progress]:
    """Enter the minima in the run's collection. A descent that has added to it has won."""
    held, best = progress.collection, progress.best
    if held is None:
        return ends, progress
    assert progress.confirmations is not None
    # Minima of 0 have no rounding of their own, so the height of the landscape lends them one.
    tie = 4 * rounding(jnp.abs(best.fun) + progress.confirmations.height(best.fun), task.eps)

    def enter(loop: tuple[Array, Array, collection.Collection]) -> tuple:
        waiting, won, held = loop
        lane = jnp.argmax(waiting)
        held, gained = collection.admit(held, ends.x[lane], ends.fun[lane], tie, task.box)
        return waiting.at[lane].set(False), won.at[lane].set(gained), held

    waiting = jnp.isfinite(ends.fun) & (ends.fun <= held.bar + tie)
    first = waiting, jnp.zeros_like(waiting), held
    _, won, held = jax.lax.while_loop(lambda loop: loop[0].any(), enter, first)
    since = jnp.where(won.any(), progress.num_evals, progress.patience.since)
    progress = progress._replace(collection=held, patience=progress.patience._replace(since=since))
    return ends._replace(won=ends.won | won, returned=ends.returned & ~won), progress
