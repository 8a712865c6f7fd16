"""The plan of a round: how long it is, and how its evaluations are shared among the arms."""

import math

import jax.numpy as jnp
from jax import Array

from swa_jax._adaptive.bandit import Bandit, fading
from swa_jax._adaptive.explorers import EXPLORERS
from swa_jax._adaptive.solo import OPENING
from swa_jax._adaptive.state import ARMS, Search, new_explorers
from swa_jax._methods.models import funnel
from swa_jax._methods.progress import Progress
from swa_jax._methods.protocol import Task
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose

# A round has this many evaluations per stream. It grows with the run, so that the fits that end
# each round react quickly at first and cost little later. It does not follow the run's luck, or
# the runs of a batch would wait for each other.
SHORTEST, LONGEST = 8, 96
SURVEY = 0.6  # The most of the budget that is spent on the way to the first bowl.
# Descents of more points than this are too dear to survey with, or to run side by side at first.
LONG = 50.0
# Side by side, some eight descents are always unfinished. That is little beside so many.
MANY = 64.0
# A search that has stalled goes side by side. LONG grows by 1 for so many evaluations in vain.
IN_VAIN = 200.0
# Of the calls that go to the differences of solo descents, an arm that needs no gradients is given
# this share, times its weight. Where those descents crawl, it is the only hope.
MATCH = 0.5
# In a very wide box, the explorers work in all of it from so many evaluations per stream to twice
# as many, and again after each further factor of 4. That is a third of the time.
FIRST_WHOLE = 32
# The streams' weight if several minima are wanted. An explorer can only improve on the best one.
COLLECTING = 8.0
TICKS = 4  # The streams' turn. A stream seldom ends two descents in so few.


def sizes(lanes: int) -> list[int]:
    """Return the points that each arm evaluates in one turn."""
    return [max(EXPLORERS[name].size, lanes) for name in ARMS[:-1]] + [TICKS * lanes]


def plan(task: Task, search: Search, progress: Progress) -> tuple[Search, Progress]:
    """Begin a round. The first is the leader's descent alone, which is all that a valley needs."""
    # The leader is polished in each round, so a short run need keep little for the end.
    reserve = jnp.minimum(progress.reserve(task.size), 10 + 2 * task.size + progress.budget // 100)
    gained = progress.has_gained(task.box.around(progress.best.x), task.eps)
    progress, last = progress.reviewed(gained, reserve), search.round
    search = _following(task, search, progress)
    number, context = search.round.number, search.context(task, progress, 0)
    # A search that was rebuilt has spent more by its second round than its opening descent took.
    summary = search.summary.at_round(number, jnp.minimum(context.spent, OPENING), last.serial)
    lanes = len(search.ends.fun)
    serial = (number > 1) & (lanes > 1) & _is_serial(summary.length, progress)

    weights = [search.explorers[name].weight(context) for name in ARMS[:-1]]
    own = 1 if progress.wanted_minima is None else COLLECTING
    weights = jnp.stack([*weights, jnp.full_like(context.spent, own)])
    arms = search.arms.faded(fading(last.began, context.spent)).renewed(last.won, weights)
    alone = jnp.maximum(progress.num_evals - last.ends_at, 0)
    arms = choose(number > 1, _paid(arms, weights, lanes, alone, serial, progress), arms)

    batches = jnp.asarray(sizes(lanes), jnp.int32)
    batches = batches.at[-1].set(jnp.where(serial, TICKS, batches[-1]))
    prices = jnp.where(_by_values(), 1, progress.price)
    costs, allowance = batches * prices, (progress.remaining - reserve) * progress.price
    due = jnp.where(weights > 0, -arms.costs, -1e9)
    turns = _turns(due, costs, jnp.where(number > 1, allowance, 0), serial)
    planned = jnp.sum(turns * costs, dtype=jnp.int32)
    samples = dict(zip(ARMS, turns * batches, strict=True))
    explorers = {
        name: each.planned(context, samples[name]) if each.size else each
        for name, each in search.explorers.items()
    }

    surveying = (summary.filled < funnel.first_fit(task.size)) & progress.best.feasible
    surveying &= task.whole is None  # Rounded minima show no better bowl than the descent's model.
    now = search.round._replace(
        began=context.spent,
        ends_at=progress.num_evals + planned,
        turns=turns,
        won=jnp.zeros_like(last.won),
        best=progress.best.merit,
        surveying=surveying & (progress.spent < progress.share(SURVEY)) & (summary.length < LONG),
        serial=serial,
        last=allowance - planned < jnp.where(number > 1, costs[-1], costs.min()),
    )
    arms = arms.learn(0, (turns * costs).astype(weights.dtype))
    return search._replace(round=now, arms=arms, explorers=explorers, summary=summary), progress


def _following(task: Task, search: Search, progress: Progress) -> Search:
    """Return the search with the number, the seed and the window of the next round."""
    last, reach = search.round, search.core.reach
    number, seed = last.number + 1, noise.fold(last.seed, last.number + 1)
    if task.wide:  # The range may be meant, and a variable may show no slope in the window.
        age = progress.spent.astype(last.began.dtype) / (FIRST_WHOLE * len(search.ends.fun))
        # The window has its first rounds even if the opening descent has taken their evaluations.
        whole = (_doublings(age) % 2 == 1) & (number > FIRST_WHOLE // SHORTEST)
        reach = jnp.where(whole, jnp.inf, reach)
        anew = new_explorers(noise.fold(seed, 1), progress.best.x)  # They know only one window.
        explorers = choose(jnp.any(reach != last.reach), anew, search.explorers)
        search = search._replace(explorers=explorers)
    return search._replace(round=last._replace(number=number, seed=seed, reach=reach))


def _is_serial(length: Array, progress: Progress) -> Array:
    """Return whether descents of this length are to run one at a time.

    That takes more time for each evaluation, but each begins from all that the last has found, and
    none is left unfinished. It pays while dear descents keep winning, and in a short run.
    """
    in_vain, budget = progress.num_evals - progress.patience.since, progress.max_evals
    in_vain, budget = (each.astype(length.dtype) for each in (in_vain, budget))
    return length * progress.price > jnp.minimum(LONG + in_vain / IN_VAIN, budget / MANY)


def _by_values() -> Array:
    return jnp.asarray([not EXPLORERS[name].gradients for name in ARMS[:-1]] + [False])


def _paid(
    arms: Bandit, weights: Array, lanes: int, alone: Array, serial: Array, progress: Progress
) -> Bandit:
    """Give each arm its evaluations, after a round whose solo descents have taken `alone`.

    In a serial round the streams have one descent, and the others are paid in proportion.
    """
    evals, alone = (a.astype(weights.dtype) for a in (_length(progress.num_evals, lanes), alone))
    shares, price = arms.share(slice(None), weights), progress.price.astype(weights.dtype)
    in_proportion = (alone + TICKS * price) * shares.sum() / shares[-1]
    arms = arms.paid(weights, jnp.where(serial, jnp.minimum(evals, in_proportion), evals))
    unpaid = alone * jnp.where(serial, jnp.maximum(1 - evals / in_proportion, 0), 1)
    costs = arms.costs - jnp.where(_by_values(), MATCH * weights * unpaid * (1 - 1 / price), 0)
    return arms._replace(costs=costs.at[-1].set(jnp.where(serial, 0, costs[-1])))


def _doublings(ratio: Array) -> Array:
    """Return how many of 1, 2, 4, ... this has reached."""
    return jnp.maximum(jnp.frexp(ratio)[1], 0)


def _length(spent: Array, lanes: int) -> Array:
    """Return the evaluations of a round. With many streams, chosen for speed, it grows faster."""
    evals = spent // math.ceil(16 / max(lanes / 8, 1) ** 0.5)
    return jnp.clip(evals, SHORTEST * lanes, LONGEST * lanes)


def _turns(due: Array, costs: Array, allowance: Array, serial: Array) -> Array:
    """Return the whole turns that are due to each arm, as far as the allowance goes.

    One arm gets at least one, so that no round is empty: the streams in a serial round, and else
    the arm that is furthest behind.
    """
    behind = jnp.argmax(jnp.where(costs <= allowance, due, -jnp.inf))
    first, turns = jnp.where(serial, len(costs) - 1, behind), []
    for arm, cost in enumerate(costs):
        evals = jnp.maximum(due[arm].astype(jnp.int32), jnp.where(first == arm, cost, 0))
        turns.append(jnp.clip(allowance, 0, evals) // cost)
        allowance -= turns[-1] * cost
    return jnp.stack(turns).astype(jnp.int32)
