"""The next job of each stream that is free.

In order of urgency, it is: to evaluate one of a stack of the user's starts, to polish the best
point, to descend from one of that stack, or whatever the bandit proposes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._adaptive.moves.move import POLISH, START
from swa_jax._adaptive.streams.policy import Policy
from swa_jax._adaptive.streams.state import Job, Search, Stream
from swa_jax._methods import windows
from swa_jax._methods.local import solver
from swa_jax._methods.local.descent import Descent
from swa_jax._methods.points import Box
from swa_jax._methods.progress import Progress
from swa_jax._methods.protocol import Task
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose, comparable, count, each_row
from swa_jax._search.jobs import reserve
from swa_jax._search.moves import rounding
from swa_jax._search.moves.far import points_by_size
from swa_jax._search.moves.move import Situation
from swa_jax._search.state import places
from swa_jax._search.tuning import Tuning

FAR = 0.25  # In a very wide box, this share of the starts is in another window, or in all of it.
# There a start is drawn by size in this share of the starts, or of all the jobs of a fit.
BY_SIZE, BY_SIZE_IN_FITS = 0.2, 0.7


class Offer(NamedTuple):
    """A job for each stream, and where it lands."""

    job: Job
    x: Array
    pinned: Array  # The variables that the descent must leave as they land, if they are whole.


def assign(task: Task, policy: Policy, search: Search, progress: Progress) -> Search:
    """Return the search with its streams ready for the next tick."""
    assert progress.confirmations is not None
    margin = progress.confirmations.margin(progress.best.merit, task.eps)
    (descent, job, active), best = search.streams, comparable(progress.best.merit)
    closing = progress.reached | (progress.remaining <= reserve(progress, task))
    under_way = active & job.descends & ~descent.settled
    leads = under_way & ((descent.fun <= best + margin) | (job.move == POLISH))
    unpolished = (best < search.lowest_end - margin) & ~leads.any()
    goes_on = leads | (under_way & ~progress.reached & ~(closing & unpolished))
    first_free = ~goes_on & (places(~goes_on) == 0)
    takes = jnp.where(policy.serial, first_free & ~goes_on.any(), ~goes_on)
    takes &= ~closing

    seed, stack = noise.fold(search.seed, 1), len(search.starts)
    offer = _proposed(seed, task, policy, search, progress)
    # A sample may be the best point. Mostly a later descent beats it, so its polish can wait.
    urgent = closing | (stack > 1) | (task.wide and ~windows.is_whole(search.reach))
    polishes = first_free & unpolished & urgent
    may_go_on = progress.may_polish
    if stack > 1:
        screening = search.taken < stack
        polishes, may_go_on = polishes & ~screening, may_go_on | screening
        takes = jnp.where(screening, places(~goes_on) < stack - search.taken, takes) & ~goes_on
        search, offer = _from_stack(search, offer, takes & ~polishes, task)
    polish = Offer(Job(POLISH, True, False, search.reach[None]), progress.best.x[None], False)  # pyright: ignore[reportArgumentType]
    offer = choose(polishes, polish, offer)

    def begin(descent: Descent, now: Array, offer: Offer) -> Descent:
        descent = policy.restart(descent, now, offer.x, offer.job, task)
        return solver.pin(descent, now, offer.pinned, task)

    descent = each_row(begin, descent, ~goes_on, offer)
    new = choose(goes_on, job, offer.job)
    active = (goes_on | takes | polishes) & may_go_on
    active &= places(active) < progress.remaining
    return search._replace(
        seed=seed,
        streams=Stream(descent, new if task.wide else new._replace(reach=job.reach), active),
        # So no point is polished twice, even if its polish fails.
        lowest_end=jnp.where(polishes.any(), best, search.lowest_end),
    )


def _proposed(seed: Array, task: Task, policy: Policy, search: Search, progress: Progress) -> Offer:
    """Return the choice of the moves for each stream."""
    descent = search.streams.descent
    shape = descent.x.shape
    situation = Situation.of(task, Tuning(), search.reach, progress.best.x, seed, shape[0])
    moves, situation = policy.prepared(search.moves, situation, progress)
    move, proposal = moves.propose(situation, policy.weights(progress))
    x, keeps = proposal.x, jnp.asarray(proposal.keeps)[:, None]
    if task.whole is not None:
        flat = jnp.all(descent.slope == 0, axis=1)
        x = rounding.rounded(x, keeps[:, 0], situation, flat)
    reach = jnp.broadcast_to(search.reach, shape)
    job = Job(move, proposal.descends, proposal.uniform, reach, proposal.bar)  # pyright: ignore[reportArgumentType]
    offer = Offer(job, x, keeps & (x != situation.origin))
    if task.wide:
        offer = _sometimes_far(noise.fold(seed, 2), offer, situation, task.box)
        offer = _sometimes_by_size(noise.fold(seed, 7), offer, situation, task)
    return offer


def _sometimes_far(seed: Array, offer: Offer, situation: Situation, box: Box) -> Offer:
    """Move some starts to a window of random size. Half of the time that is the whole box."""
    dice = noise.dice(seed, (len(offer.x) + 1,), offer.x.dtype)
    far = (offer.job.move == START) & (dice[1:] < FAR) & ~windows.is_whole(box.reach(box.least))
    reach = jnp.where(dice[0] < 0.5, windows.between(box, (2 * dice[0]) ** 2), jnp.inf)
    x = box.within(reach).from_unit(noise.uniform(situation.words, offer.x.dtype))
    job = offer.job._replace(
        uniform=offer.job.uniform & ~far, reach=choose(far, reach[None], offer.job.reach)
    )
    return offer._replace(job=job, x=choose(far, x, offer.x))


def _sometimes_by_size(seed: Array, offer: Offer, situation: Situation, task: Task) -> Offer:
    """Replace some offers with starts whose sizes are drawn by their logarithms.

    A fit's descent needs only the right order of magnitude, so such a start may take any job.
    """
    box, dice = task.box, noise.dice(seed, offer.x.shape[:1], offer.x.dtype)
    now = dice < BY_SIZE_IN_FITS if task.linear else (offer.job.move == START) & (dice < BY_SIZE)
    now &= ~windows.is_whole(box.reach(box.least))
    x = task.rounded(points_by_size(noise.fold(seed, 0), situation))
    return choose(now, Offer(Job(START, True, False, box.reach(x)), x, False), offer)  # pyright: ignore[reportArgumentType]


def _from_stack(search: Search, offer: Offer, takes: Array, task: Task) -> tuple[Search, Offer]:
    """Give those who take a job the next ones of the stack, as long as it has any."""
    stack, number = len(search.starts), search.taken + places(takes)
    given, x = takes & (number < 2 * stack), search.starts[number % stack]
    reach = task.box.reach(x) if task.wide else offer.job.reach
    own = Offer(Job(START, number >= stack, False, reach), x, False)  # pyright: ignore[reportArgumentType]
    return search._replace(taken=search.taken + count(given)), choose(given, own, offer)
