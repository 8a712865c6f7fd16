"""What a method reports: its answer, and all that a later search would need to go on from."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.archive import Kept
from swa_jax._core.constraints import Limits
from swa_jax._core.points import Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import Task
from swa_jax._descent import linearised
from swa_jax._linalg.arrays import contract, finite_or_zero


class Found(NamedTuple):
    """A method's answer, in flat vectors."""

    x: Array  # (n,) or (W, n)
    fun: Array  # () or (W, m)
    weights: Array | None
    stationarity: Array  # () or (W,)
    archive: Kept
    limits: Limits | None = None

    @staticmethod
    def with_archive(task: Task, progress: Progress, kept: Kept) -> "Found":
        """Return the answer for one objective: the best point, stationarity and multipliers."""
        best = progress.best
        box = task.reals(best.x).centred(best.x)
        x, grad, limits, known = best.x, best.grad, None, True
        if (own := best.constraints) is not None:
            grads = finite_or_zero(jnp.vstack([grad, own.grad]))
            x = linearised.onto_bounds(x, box.around(x), task.eps)
            given = jnp.zeros(1, grad.dtype), own.values, grads, task.kinds, box.around(x)
            multipliers = linearised.multipliers(x, *given, progress.tolerances, task.eps)
            known = best.feasible & ~jnp.isnan(grad).all()
            grad += contract("k,kn->n", multipliers, grads[1:])
            limits = Limits(own.violation, jnp.where(known, multipliers, jnp.nan))
        steepness = box.steepness(x, grad)
        stationarity = jnp.where(known & jnp.isfinite(steepness), steepness, jnp.nan)
        return Found(best.x, best.fun, None, stationarity, kept, limits)


class Findings(NamedTuple):
    """What a search has found besides the best point. It outlives a change to the search."""

    minima: Kept | None = None  # Best first.
    members: Point | None = None  # Of a population,
    optimizer: Any = None  # and their optax states.
    # With several objectives:
    archive: Kept | None = None
    rows: Any = None
    scale: Array | None = None  # The extent of the front.
    least_violation: Point | None = None  # A batch of one, the answer while none is feasible.
