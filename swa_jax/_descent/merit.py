"""A stream's descent under constraints, with a value and a gain that the search can compare.

They are of the kind of the best point's merit: the penalised objective, or until a feasible point
is known, the violation.
"""

import jax.numpy as jnp

from swa_jax._core.points import Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import Task
from swa_jax._descent import constrained
from swa_jax._descent.constrained import Constrained
from swa_jax._descent.descent import Descent
from swa_jax._descent.minimax import Minimax
from swa_jax._linalg.arrays import choose, divide


def advance(descent: Descent, point: Point, progress: Progress, task: Task) -> Descent:
    one, best, notes, frozen = jnp.ones(1, point.x.dtype), progress.best, descent.notes, False
    if notes.leaps is not None:  # A descent that leads need not keep to the jump that it came by.
        frozen = notes.leaps.pinned & ((descent.fun > best.merit) | (descent.age == 0))
    goal = Constrained(
        task, Minimax(one, 0 * one, frozen), progress.tolerances, notes, ~best.feasible
    )
    descent = constrained.advance(descent, point, goal)
    notes, fun = descent.notes, descent.fun
    share = jnp.minimum(divide(descent.gain, notes.charge), 1)
    seeking = jnp.where(jnp.isfinite(fun), notes.violation, jnp.inf), share * notes.violation
    fun, gain = choose(best.feasible, (fun + notes.charge, descent.gain), seeking)
    return descent._replace(fun=fun, gain=jnp.where(gain == 0, descent.gain, gain))


def settle(descent: Descent, progress: Progress, task: Task) -> Descent:
    """Keep a descent going until it is feasible, and then give it the objective's own value."""
    outside = task.kinds.exceed(descent.notes.values[1:], progress.tolerances)
    descent = constrained.persist(descent, outside)
    own = jnp.where(outside, jnp.inf, descent.notes.values[0])
    return descent._replace(
        fun=jnp.where(descent.settled & progress.best.feasible, own, descent.fun)
    )
