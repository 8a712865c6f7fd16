"""The last part of a tick: the next point of each stream.

A stream that is free takes, in this order, a polish of the best point if that is pressing, the head
of the queue, or its offer. A stream that is busy takes its offer only if that is a sample. In a
long search, samples fill whole rounds and come before all else.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.progress import Progress
from swa_jax._core.task import Batch, Task
from swa_jax._descent import windows
from swa_jax._descent.descent import Descent
from swa_jax._linalg.arrays import along, choose, comparable, count, each_row, rows
from swa_jax._search import descents
from swa_jax._search.preset import Preset
from swa_jax._search.queue import Waiting
from swa_jax._search.state import POLISH, START, Core, Job, Offer, places
from swa_jax._search.tuning import Tuning


def reserve(progress: Progress, task: Task) -> Array:
    """Return the points in which no new descent begins, so that the leading one can end."""
    return jnp.minimum(progress.reserve(task.size), 10 + 2 * task.size)


def leads(progress: Progress, core: Core, margin: Array) -> Array:
    """Return which descents hold the best point, or have set out from it."""
    at_best = core.descent.fun <= comparable(progress.best.merit) + margin
    return core.under_way & ((at_best & (core.descent.age > 0)) | (core.job.move == POLISH))


def is_unpolished(progress: Progress, core: Core, margin: Array) -> Array:
    """Return whether no descent holds the best point, and none has ended there."""
    is_new = comparable(progress.best.merit) < core.lowest_end - margin
    return is_new & ~leads(progress, core, margin).any()


def is_awaited(preset: Preset, progress: Progress, core: Core, margin: Array) -> Array:
    """Return the descents that a long search waits for: the leader, and those from the queue."""
    leading = leads(progress, core, margin) & ~_is_overdue(preset.tuning, progress, core.descent)
    queued = core.under_way & preset.marks(core.job.move, "queues")
    return leading | (queued & (core.descent.age < preset.tuning.awaited[2]))


def _is_overdue(tuning: Tuning, progress: Progress, descent: Descent) -> Array:
    """Return which descents have taken so long that a long search no longer waits for them."""
    least, per_variable, _ = tuning.awaited
    return descent.age * progress.price > least + per_variable * descent.x.shape[-1]


def assign(
    task: Task, preset: Preset, progress: Progress, core: Core, offer: Offer, margin: Array
) -> tuple[Core, Batch]:
    """Return the streams with their next jobs, and the batch. Values within `margin` are equal."""
    head, is_waiting = rows(core.queue.at(jnp.zeros(1, jnp.int32)), 0), core.queue.length > 0
    if preset.long:
        has_news = is_waiting & (head.move != START)
        yields = _yields(preset.tuning, progress, core, has_news, margin)
        core = core._replace(under_way=core.under_way & ~yields)
    closing = progress.reached | (progress.remaining <= reserve(progress, task))
    unpolished = is_unpolished(progress, core, margin)
    # A short search cannot spare its last evaluations, unless the best point needs them.
    makes_way = closing & (unpolished | preset.long)
    goes_on = leads(progress, core, margin) | (core.under_way & ~progress.reached & ~makes_way)

    free, place = ~goes_on, places(~goes_on)
    waiting, has_job = core.queue.at(place), place < core.queue.length
    screens = has_job & ~waiting.descends  # A stack of starts is evaluated whatever else holds.
    screening = is_waiting & ~head.descends
    polishes = free & (place == 0) & unpolished & ~screening
    # While the best point waits for its polish, so does the queue.
    may_begin = ~closing & (~core.alone | ((place == 0) & ~goes_on.any()))
    sampling = ~offer.job.descends & ~closing & ~screening & preset.long
    if not preset.long:
        polishes &= closing | _is_pressing(task, progress, core)
    else:
        assert core.guide is not None
        polishes &= ~sampling & (closing | ~is_waiting | _is_pressing(task, progress, core))
        may_begin &= ~sampling & (count(goes_on) + place < core.guide.width)
    queued = free & (screens | (has_job & may_begin & ~screening & ~polishes.any()))
    accepts = may_begin & ~polishes & ~queued & ~screening & (free | ~offer.job.descends)
    accepts |= sampling

    new = choose(queued, _from_queue(task, waiting, offer), _from_offer(task, progress, offer))
    new = choose(polishes, _polish(task, progress, offer), new)
    takes = polishes | queued | accepts
    begins = takes & new.job.descends
    core = _with_descents(task, core, begins, new)._replace(
        under_way=goes_on | begins,
        queue=core.queue.without(queued),
        # So no point is polished twice, even if its polish fails.
        lowest_end=jnp.where(polishes.any(), comparable(progress.best.merit), core.lowest_end),
    )

    wanted = (goes_on | takes) & (progress.may_polish | screening)
    wanted &= places(wanted) < progress.remaining
    step = core.job._replace(uniform=jnp.zeros_like(wanted))
    evaluating = choose(takes, new.job.bare, step.bare)
    x = task.rounded(choose(takes & ~begins, new.x, core.descent.trial))
    # An idle stream repeats the best point, which is not counted.
    batch = Batch(choose(wanted, x, progress.best.x[None]), wanted)
    return core._replace(evaluating=evaluating, under_way=core.under_way & wanted), batch


def _yields(
    tuning: Tuning, progress: Progress, core: Core, has_news: Array, margin: Array
) -> Array:
    """Return the descents that are dropped, since they keep something better waiting.

    That is a model's point in the queue, or a sample that has become the best point. A polish
    resumes a leader.
    """
    is_long = core.under_way.all() & (core.descent.age > tuning.in_the_way)
    for_polish = is_long & (places(is_long) == 0) & is_unpolished(progress, core, margin)
    return for_polish | (has_news & _is_overdue(tuning, progress, core.descent))


def _is_pressing(task: Task, progress: Progress, core: Core) -> Array | bool:
    """Return whether a best point that no descent has ended at needs its polish at once.

    Mostly a later descent beats it, so the polish can wait. The best of a stack of starts comes
    before the others, though, and in a very wide box it may have stopped at the edge of a window.
    """
    pressing = core.queue.length > 1
    if task.wide:
        pressing |= ~windows.is_whole(task.box.reach(progress.best.x))
    return pressing


def _from_offer(task: Task, progress: Progress, offer: Offer) -> Offer:
    """Return the offer with its steps taken from the best point as it is now."""
    moved = task.box.clip(task.box.wrapped(progress.best.x[None] + offer.x))
    return offer._replace(x=jnp.where(offer.relative, moved, offer.x))


def _from_queue(task: Task, waiting: Waiting, like: Offer) -> Offer:
    job = Job.of(START, _reach(task, waiting.x, like), like.job.bar is not None, waiting.descends)
    return _unpinned(
        job._replace(move=waiting.move, independent=waiting.move == START), waiting.x, like
    )


def _polish(task: Task, progress: Progress, like: Offer) -> Offer:
    x = along(progress.best.x, like.x)
    return _unpinned(Job.of(POLISH, _reach(task, x, like), like.job.bar is not None), x, like)


def _reach(task: Task, x: Array, like: Offer) -> Array:
    return windows.reach_at(task.box, x) if task.wide else like.job.reach


def _unpinned(job: Job, x: Array, like: Offer) -> Offer:
    return like._replace(job=job, x=x, pinned=jax.tree.map(jnp.zeros_like, like.pinned))


def _with_descents(task: Task, core: Core, begins: Array, new: Offer) -> Core:
    """Return the streams after those that are marked have begun a descent."""
    begin = functools.partial(descents.begun, task, core.guide)
    job = new.job if task.wide else new.job._replace(reach=core.job.reach)
    return core._replace(
        descent=each_row(begin, core.descent, begins, new),
        job=choose(begins, job, core.job),
        began_at=choose(begins, new.x, core.began_at),
    )
