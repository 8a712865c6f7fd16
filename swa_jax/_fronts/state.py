"""What `Adaptive` keeps for several objectives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._core.progress import Progress
from swa_jax._core.task import Task
from swa_jax._fronts import pareto, spread
from swa_jax._fronts.anchors import Anchor, Candidates
from swa_jax._fronts.jobs import FILL, Survey
from swa_jax._fronts.plans import Planner
from swa_jax._fronts.rows import Front, Rows
from swa_jax._fronts.tchebycheff import best_for_each
from swa_jax._linalg.arrays import choose, finite_or_zero
from swa_jax._search.gathering import Gathering

STARTS, ANCHOR, JOBS = range(3)  # What a round is for.


class Core(NamedTuple):
    stage: Array
    seed: Array
    starts: Gathering
    anchor: Anchor
    front: Front
    slopes: Array  # At each kept point, the steepest of each objective per width; 0 if unknown.
    units: Array  # A typical change in each objective across the box; 0 while none is known.
    placing: Array  # A mask of the variables that only move a point along the front.
    level: Array  # That of the front, as of the last review.
    planner: Planner

    def survey(self) -> Survey:
        """Return what jobs may know of the front. Final jobs start on it, whatever is archived."""
        front = self.front

        def depth(fun: Array) -> Array:
            depth = pareto.depth(front.kept, fun, front.scale, self.level)
            return jnp.where(front.work.purpose == FILL, depth, 0)

        return Survey(depth, self.placing)

    def offered(self, new: Candidates) -> "Core":
        """Return it with those of these points in its archive that nothing dominates."""
        slopes = jnp.vstack([self.slopes, new.slopes])
        kept, slopes = pareto.offer_strictly(
            self.front.kept, new.x, new.fun, new.violation, self.units, slopes
        )
        sizes = or_size(self.units, pareto.extent(kept.fun, kept.valid)[0])
        front = self.front._replace(kept=kept, scale=pareto.scale(kept, sizes, slopes))
        return self._replace(front=front, slopes=slopes, level=front.level)


def or_size(units: Array, fun: Array) -> Array:
    """Return the objectives' units, or where those are not known, the sizes of these values."""
    return jnp.where(units > 0, units, jnp.maximum(jnp.abs(finite_or_zero(fun)), 1))


def best_rows(core: Core, task: Task, progress: Progress, evenly: bool) -> Rows:
    """Return the archive's answer for each weight vector, or an even choice from it."""
    kept, answer = core.front.kept, core.front.rows
    if evenly:
        places = pareto.normalised(kept.fun, kept.valid)
        chosen = spread.representatives(places, kept.valid, len(answer.x))
    else:
        if task.spread:
            answer = answer._replace(weights=answer.weights / core.front.scale[None])
        chosen = best_for_each(answer.weights, progress.best.fun, kept.blanked().fun)
    held = answer._replace(x=kept.x[chosen], fun=kept.fun[chosen])
    if (limits := answer.limits) is not None:
        assert kept.violation is not None
        held = held._replace(limits=limits._replace(violation=kept.violation[chosen]))
        least = core.anchor.best
        limits = limits._replace(violation=least.violation)
        answer = answer._replace(x=least.x, fun=least.fun, limits=limits)
    return choose(kept.valid.any(), held, answer)
