"""The polish of a population's answer, which makes it stationary. The paper has no such step.

With one objective it is a descent from the best point, and with several it is that of a `Front`.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import Batch, Task
from swa_jax._descent import descent as descents
from swa_jax._descent.convergence import has_converged
from swa_jax._descent.descent import Descent
from swa_jax._fronts import jobs, rows
from swa_jax._fronts.rows import Front, Rows
from swa_jax._fronts.tchebycheff import best_for_each
from swa_jax._linalg import arrays
from swa_jax._linalg.arrays import choose, rounding
from swa_jax._xla.control import when

STREAMS = 4  # For the rows of a front. More would stand idle while the last rows finish.


def reserve(task: Task, progress: Progress) -> Array:
    """Return the points that are held back for it."""
    if task.weights is None:
        return progress.reserve(task.size)
    return rows.reserve(progress, len(task.weights), movable=False)


def idle(task: Task, x: Array) -> Descent | Front:
    """Return one that has not begun. x is any start."""
    if task.weights is None:
        return descents.begin(x)
    return Front.empty(task, x, min(STREAMS, len(task.weights)))


def review(task: Task, progress: Progress, answer: Any, members: Point) -> tuple[Any, Batch]:
    """Begin the polish or its next part, and return the points that it then wants."""
    if not isinstance(answer, Front):
        descent = choose(answer.age == 0, descents.begin(progress.best.x), answer)
        return descent, _trial(descent, progress)

    def begun(front: Front) -> Front:
        return rows.begin_polish(front, best_rows(front, members, progress), progress)

    front = when(answer.work.purpose == jobs.FILL, begun, answer)
    front = rows.reviewed(front, task, progress, movable=False)
    work, batch = jobs.ask(front.work, progress)
    return front._replace(work=work), batch


def tick(task: Task, progress: Progress, answer: Any, points: Point) -> tuple[Progress, Any, Batch]:
    """Take its points, which are the first of these, and return the next ones."""
    if isinstance(answer, Front):
        work, batch = jobs.ask(jobs.tell(answer.work, points, task, progress, None), progress)
        return progress, answer._replace(work=work), batch
    point, box, eps = arrays.rows(points, 0), task.box, task.eps
    descent = descents.advance(answer, point, box, eps)
    descent = descents.count_calm(descent, rounding(descent.fun, eps))
    converged = has_converged(answer, descent, point, box, eps, 0.0, progress.price > 1)
    return progress.with_convergence(converged), descent, _trial(descent, progress)


def _trial(descent: Descent, progress: Progress) -> Batch:
    wanted = ~descent.settled & (progress.remaining > 0) & progress.may_polish
    return Batch(descent.trial[None], wanted[None]).idle_at(descent.x)


def best_rows(front: Front, members: Point, progress: Progress) -> Rows:
    """Return the best point for each weight vector. In a tie, that is one of the archive."""
    kept, weights = front.kept.blanked(), front.rows.weights
    x, fun = jnp.concatenate([kept.x, members.x]), jnp.concatenate([kept.fun, members.fun])
    chosen = jnp.where(
        kept.valid.any(), best_for_each(weights, progress.best.fun, fun), len(kept.x)
    )
    return rows.unpolished(x[chosen], fun[chosen], weights)
