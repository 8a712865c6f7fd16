"""The review of a front: it keeps the archive, and decides what the next round is for."""

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box
from swa_jax._core.progress import Progress
from swa_jax._core.task import Task
from swa_jax._fronts import anchors, jobs, pareto
from swa_jax._fronts import rows as settling
from swa_jax._fronts.anchors import Candidates, Log
from swa_jax._fronts.jobs import FILL
from swa_jax._fronts.plans import num_jobs
from swa_jax._fronts.rows import Front
from swa_jax._fronts.state import ANCHOR, JOBS, STARTS, Core, best_rows, or_size
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose, rows
from swa_jax._search.preset import Preset
from swa_jax._search.state import Offer
from swa_jax._xla.control import when


def review(
    task: Task, preset: Preset, progress: Progress, core: Core, offers: Offer, log: Log
) -> tuple[Progress, Core, Offer]:
    """Return all after a round of an anchor, or after the last point of the starts or the jobs."""
    was, is_searching = core.stage, core.front.work.purpose == FILL
    core = when(was == STARTS, lambda old: _gauged(task, old), core)
    own_task = core.anchor.task(task)
    inner, offers = when(
        was == ANCHOR,
        lambda old: old[0].reviewed(own_task, preset, old[1], log.entry),
        (core.anchor.inner, offers),
    )
    anchor, is_over = anchors.reviewed(core.anchor._replace(inner=inner), task, progress)
    core = core._replace(anchor=anchor)

    has_news = (was != ANCHOR) | (anchor.improved == inner.progress.spent) | is_over
    has_news |= pareto.advances(core.front.kept, log.minima.fun, core.front.scale).any()
    core, gained = when(
        is_searching & has_news,
        lambda old: _archived(task, progress, old[0], log.minima),
        (core, ~has_news),
    )
    # An anchor has its own patience, so the run's begins anew.
    noted = progress.reviewed(gained | (was != JOBS), _reserve(task, progress))
    progress = choose(is_searching, noted, progress)

    first = progress.share(anchors.ALL) - progress.spent
    budget = jnp.where(was == STARTS, first, anchors.next_budget(anchor, task, progress))
    begins = (budget > 1) & ((was == STARTS) | ((was == ANCHOR) & is_over))
    core, offers = when(
        begins, lambda old: _next_anchor(task, preset, progress, old[0], budget), (core, offers)
    )
    stage = jnp.where(begins | ((was == ANCHOR) & ~is_over), ANCHOR, jnp.int32(JOBS))
    core = _with_jobs(task, progress, core._replace(stage=stage), is_searching & (stage == JOBS))
    return progress, core, offers


def _reserve(task: Task, progress: Progress) -> Array:
    assert task.weights is not None
    return settling.reserve(progress, len(task.weights), task.spread)


def _gauged(task: Task, core: Core) -> Core:
    """Return it with what the starts show: the units, and where the first anchor is to search."""
    starts, earlier = core.starts.points, core.anchor.best
    units, sound = anchors.gauge(starts, task.box)
    starts = starts._replace(fun=choose(sound, starts.fun, jnp.nan))
    first, section, placing = anchors.cross_section(starts, task.box, units > 0)
    if earlier.constraints is not None and first.constraints is not None:
        # A stored run may have come nearer to a feasible point.
        first = choose(earlier.constraints.excess < first.constraints.excess, earlier, first)
    anchor = core.anchor._replace(best=first, box=Box(*section))
    return core._replace(
        starts=core.starts._replace(points=starts), anchor=anchor, units=units, placing=placing
    )


def _archived(task: Task, progress: Progress, core: Core, minima: Candidates) -> tuple[Core, Array]:
    """Offer the archive what this round has found. Also return whether that extends the front."""
    stage, front, best, starts = core.stage, core.front, core.anchor.best, core.starts.points
    # The starts may have shown a penalty alone, or another window of the box.
    is_stale = (core.units == 0) | jnp.isfinite(task.box.reach(task.box.least)).any()
    seen = jnp.where(is_stale & (stage == ANCHOR), anchors.gauge(best, task.box)[0], 0)
    core = core._replace(units=jnp.maximum(core.units, seen))

    ends = rows(front.work.outcomes, slice(len(front.work.streams.slot) + num_jobs(front)))
    of_jobs = Candidates(ends.x, ends.fun, ends.limits and ends.limits.violation, ends.slopes)
    box = jobs.window(task.box, progress)
    new = jax.tree.map(
        lambda *each: jnp.concatenate(each),
        Candidates.of(starts, box).only(stage == STARTS),
        Candidates.of(best, box).only(stage == ANCHOR),
        minima,
        of_jobs.only(ends.ended & (stage == JOBS)),
    )
    advances = pareto.advances(front.kept, new.fun, front.scale)
    planner = core.planner.after(front, progress, ends, advances[-len(ends.x) :])
    core = core._replace(planner=choose(stage == JOBS, planner, core.planner))
    gained = advances.max() > pareto.least_gain(*front.rows.fun.shape)
    return core.offered(new), gained


def _next_anchor(
    task: Task, preset: Preset, progress: Progress, core: Core, budget: Array
) -> tuple[Core, Offer]:
    """Begin the next anchor. The first keeps to the section that the starts have shown."""
    old, is_first = core.anchor, core.stage == STARTS
    turn, seed = jnp.where(is_first, 0, old.turn + 1), random_bits.fold(core.seed, 10)
    weights = anchors.favouring(turn, or_size(core.units, old.best.fun[0]))
    task = task.within(choose(is_first, task.box.with_sides(*old.box), task.box))
    anchor, offers, _ = anchors.start(seed, task, preset, progress, old.best, weights, turn, budget)
    return core._replace(anchor=anchor, seed=seed), offers


def _with_jobs(task: Task, progress: Progress, core: Core, needs_plan: Array) -> Core:
    """Give the streams a new plan if they need one, or else the next part of the polish."""
    allowance = jnp.minimum(progress.remaining - _reserve(task, progress), num_jobs(core.front))
    affords = allowance >= len(core.front.work.streams.slot)

    def planned(old: Core) -> Core:
        seed, box = random_bits.fold(old.seed, 1), jobs.window(task.box, progress)
        queue = old.planner.plan(seed, old.front, progress, old.placing, box)
        work = jobs.assign(old.front.work, FILL, queue, progress, allowance)
        return old._replace(seed=seed, front=old.front._replace(work=work))

    def polishing(front: Front) -> Front:
        return settling.begin_polish(front, best_rows(core, task, progress, task.spread), progress)

    core = when(needs_plan & affords, planned, core)
    front = when(needs_plan & ~affords, polishing, core.front)
    return core._replace(front=settling.reviewed(front, task, progress, movable=task.spread))
