"""How a stream begins a descent, and how far it follows it.

A descent that leads goes on to full precision. Any other ends as soon as it cannot take the lead. A
long search saves further evaluations by doing more work: its descents inherit curvature, and stop
when they are falling back to a known minimum.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from swa_jax._core.archive import ROUGHLY_SAME, SAME_MINIMUM
from swa_jax._core.points import Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import Task
from swa_jax._descent import descent as local
from swa_jax._descent import solver
from swa_jax._descent.descent import Descent, Goal
from swa_jax._linalg.arrays import comparable, finite_or_zero, peak, rounding
from swa_jax._search import basins
from swa_jax._search.preset import Preset
from swa_jax._search.state import POLISH, Core, Guide, Job, Offer
from swa_jax._search.tuning import Tuning

AT_REST = 1e-2  # A probe has not disturbed a variable whose slope is below this share of the most.


@dataclasses.dataclass(frozen=True)
class Probing(Goal):
    """Above this value, a descent moves only the variables that its start has disturbed."""

    above: Array

    def rests(self, descent: Descent) -> Array:
        at_rest = jnp.abs(descent.slope) < AT_REST * peak(descent.slope)
        return (descent.fun > self.above) & at_rest


def begun(task: Task, guide: Guide | None, descent: Descent, now: Array, offer: Offer) -> Descent:
    """If `now`, return the descent that begins from this offer."""
    job, x = offer.job, offer.x
    if guide is None:
        descent = solver.restart(descent, now, x)
    else:
        radius = jnp.where(job.independent, solver.FIRST_RADIUS, local.FIRST_RADIUS)
        x = x if guide.wanted is None else basins.jittered(x, task)
        nearby = ~job.independent & (job.move != POLISH)
        descent = local.begin_again(descent, now, x, nearby, radius.astype(x.dtype))
    return descent if offer.pinned is None else solver.pin(descent, now, offer.pinned, task)


def step(
    task: Task,
    preset: Preset,
    progress: Progress,
    core: Core,
    descent: Descent,
    job: Job,
    point: Point,
) -> tuple[Descent, Array, Array]:
    """Advance one descent of these streams.

    Also return whether it has been stopped on its way to a known minimum, and whether it has been
    given up, so that its value is no minimum's.
    """
    tuning, guide, no = preset.tuning, core.guide, jnp.zeros((), bool)
    best, probes = (
        comparable(progress.or_worse(progress.best.merit)),
        preset.marks(job.move, "probes"),
    )
    goal = local.SMOOTH if guide is None else Probing(jnp.where(probes, best, jnp.inf))
    descent = solver.advance(descent, point, progress, task, goal, quick=guide is None)

    follows = (descent.fun >= core.lowest_end) & (job.move != POLISH)
    enough = tuning.hopeless * (descent.fun - best)
    if guide is not None:
        assert job.bar is not None
        # Its minimum may serve a walk, or a fit to the table, even if it cannot lead.
        enough = tuning.hopeless * jnp.maximum(descent.fun - jnp.maximum(job.bar, best), 0)
        for_table = tuning.hopeless * jnp.maximum(descent.fun - guide.high, 0) + guide.resolution
        enough = jnp.where(for_table > 0, jnp.minimum(enough, for_table), enough)
    if progress.wanted_minima is None:  # A start goes on until it can confirm the best minimum.
        enough = jnp.where(follows, enough + progress.margin(task.eps) / 4, 0)
    enough = finite_or_zero(enough) + rounding(descent.fun, task.eps)
    crawls = descent.age > tuning.longest[0] + tuning.longest[1] * task.size
    enough = jnp.where(crawls, jnp.inf, enough)
    if guide is None:
        return solver.settle(descent, progress, task, enough, follows), no, no

    given_up = probes & (jnp.abs(descent.gain) < tuning.hasty * (descent.fun - best))
    if task.is_plain:
        given_up |= _is_on_cliff(tuning, progress, descent)
    if guide.wanted is None:
        # In a stretched funnel, a model's point may be in the next ripple and yet very near.
        may_return = follows & ~job.independent & ~preset.marks(job.move, "queues")
        known = may_return & _falls_back(task, progress, guide, descent, job)
        given_up |= known
    else:
        known = basins.is_bound_for(guide.wanted, descent, task)
    descent = solver.settle(descent, progress, task, enough, follows & (guide.wanted is None))
    return local.halt(descent, known | given_up), known, given_up


def _is_on_cliff(tuning: Tuning, progress: Progress, descent: Descent) -> Array:
    """Return whether it is still vastly higher than the lowest random point.

    On an exponential a step only halves the value, so another start gets down far sooner.
    """
    assert progress.confirmations is not None
    (steps, factor), best = tuning.cliff, progress.best.fun
    scale = progress.confirmations.height(best) + jnp.abs(best)
    return (descent.age > steps) & (scale > 0) & (descent.fun - best > factor * scale)


def _falls_back(task: Task, progress: Progress, guide: Guide, descent: Descent, job: Job) -> Array:
    """Return whether a descent is on its way back to the best minimum, or to its own bar."""
    assert job.bar is not None
    apart, best = task.box.separation(descent.x, progress.best.x), progress.best.value
    above = descent.fun - jnp.maximum(job.bar, best)
    # In a continuum of minima, as a molecule has, only the value shows that it is the same.
    level = above + jnp.abs(descent.gain) < guide.resolution
    level &= (job.bar > best) | (apart < ROUGHLY_SAME)
    return (above >= 0) & ((apart < SAME_MINIMUM) | level)
