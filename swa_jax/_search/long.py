"""What the review of a long search tells its moves and its ticks."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from swa_jax._core import archive
from swa_jax._core.minima import Minima
from swa_jax._core.progress import Progress
from swa_jax._core.task import Task
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose, rounding
from swa_jax._models import funnel
from swa_jax._models.metric import Metric
from swa_jax._search import collecting, jobs
from swa_jax._search.moves.move import Situation
from swa_jax._search.preset import Preset
from swa_jax._search.state import Core, Entry, Guide
from swa_jax._search.summary import Summary


def table(x: Array, progress: Progress) -> Minima:
    """Return an empty table, with room for a fit and for the minima that the user wants."""
    size = max(funnel.minima_needed(len(x)), archive.SIZE)
    if progress.wanted_minima is None:
        return Minima.empty(x, size)
    return Minima.empty(x, max(size, len(progress.wanted_minima)), notes=2)


def summed_up(
    task: Task, preset: Preset, progress: Progress, log: Entry, summary: Summary, reach: Array
) -> tuple[Entry, Summary]:
    """Return the summary after this log, and the log with a win for samples that have gained."""
    assert log.stepped is not None
    merit, last = progress.best.merit, jnp.arange(len(log.x)) == len(log.x) - 1
    gained = merit < summary.merit - 100 * rounding(summary.merit, task.eps)
    log = log._replace(won=log.won | (last & gained & log.evaluated & ~log.stepped))
    probes, queued = (preset.marks(log.move, trait) for trait in ("probes", "queues"))
    if task.wide:
        summary = summary.with_slopes(log, task.box.within(reach), jnp.isfinite(reach))
    return log, summary.after(log, probes, queued, merit)


def tries_whole_box(
    task: Task, preset: Preset, progress: Progress, summary: Summary, reach: Array
) -> Array:
    """Return whether the moves are to work in all of a very wide box, and not within this reach.

    If a variable has shown no slope in its window, its range may be meant. They then do so during
    every other doubling of the run, which is a third of the time.
    """
    is_blind = jnp.any(~summary.has_slope & jnp.isfinite(reach) & (task.box.width > 0))
    doublings = jnp.floor(jnp.log2(progress.spent.astype(reach.dtype) / preset.tuning.first_whole))
    return is_blind & (doublings >= 0) & (doublings % 2 == 0)


def metric_of(moves: tuple[Any, ...]) -> Metric | None:
    """Return the metric that one of the moves learns, if any does."""
    return next((move.metric for move in moves if hasattr(move, "metric")), None)


def informed(
    situation: Situation,
    preset: Preset,
    progress: Progress,
    core: Core,
    minima: Minima,
    summary: Summary,
) -> Situation:
    """Return the situation with all that a long search knows."""
    origin = situation.origin
    if progress.wanted_minima is not None:  # The moves go from any of them.
        wanted = minima.first(len(progress.wanted_minima))
        dice = random_bits.dice(random_bits.fold(situation.seed, 5), origin.shape[:1], origin.dtype)
        origin = choose(jnp.isfinite(wanted.fun[0]), collecting.pick(wanted, dice), origin)
    margin = progress.margin(situation.task.eps)
    return situation._replace(
        origin=origin,
        samples=len(origin) - preset.streams,
        progress=progress,
        minima=minima,
        summary=summary,
        awaits=jobs.is_awaited(preset, progress, core, margin).any() | (core.queue.length > 0),
        unpolished=jobs.is_unpolished(progress, core, margin),
    )


def guide(preset: Preset, progress: Progress, minima: Minima, summary: Any) -> Guide:
    """Return what the ticks of the next round are to go by."""
    low, middle, high = minima.fun[jnp.maximum(minima.filled - 1, 0) * jnp.arange(1, 4) // 4]
    width = jnp.int32(preset.streams)
    if preset.widens:  # Descents that the end of the run cuts short are wasted.
        affordable = progress.budget / (preset.tuning.unfinished * (summary.length + 1))
        width = jnp.clip(
            jnp.minimum(affordable, summary.descents), 1, jnp.maximum(width // progress.price, 1)
        ).astype(jnp.int32)
    wanted = progress.wanted_minima
    return Guide(
        resolution=preset.tuning.fine * jnp.minimum(high - middle, middle - low),
        high=high,
        width=width,
        wanted=None if wanted is None else minima.first(len(wanted)),
    )
