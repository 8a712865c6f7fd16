"""The plan of a round: how long it is, and how its evaluations are shared among the arms."""

import math

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.adaptive.explorers import EXPLORERS
from swa_jax._methods.adaptive.state import ARMS, Round, Search, new_explorers
from swa_jax._methods.bandit import fading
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
# In a very wide box, the explorers work in all of it from so many evaluations per stream to twice
# as many, and again after each further factor of 4. That is a third of the time.
FIRST_WHOLE = 32
TICKS = 4  # The streams' turn. A stream seldom ends two descents in so few.


def sizes(lanes: int) -> list[int]:
    """Return the points that each arm evaluates in one turn."""
    return [max(EXPLORERS[name].size, lanes) for name in ARMS[:-1]] + [TICKS * lanes]


def plan(task: Task, search: Search, progress: Progress) -> tuple[Search, Progress]:
    """Begin a round. The first is the leader's descent alone, which is all that a valley needs."""
    last, lanes, reserve = search.round, len(search.ends.fun), progress.reserve(task.size)
    gained = progress.has_gained(task.box.around(progress.best.x), task.eps)
    progress = progress.reviewed(gained, reserve)
    number, spent = last.number + 1, progress.spent.astype(last.began.dtype)
    seed, reach = noise.fold(last.seed, number), search.core.reach
    if task.wide:  # The range may be meant, and a variable may show no slope in the window.
        reach = jnp.where(_doublings(spent / (FIRST_WHOLE * lanes)) % 2 == 1, jnp.inf, reach)
    search = search._replace(round=last._replace(number=number, seed=seed, reach=reach))
    if task.wide:  # What they know is of the last window.
        anew = new_explorers(noise.fold(seed, 1), progress.best.x)
        explorers = choose(jnp.any(reach != last.reach), anew, search.explorers)
        search = search._replace(explorers=explorers)

    context, allowance = search.context(task, progress, 0), progress.remaining - reserve
    weights = [search.explorers[name].weight(context) for name in ARMS[:-1]]
    weights = jnp.stack([*weights, jnp.ones_like(spent)])
    arms = search.arms.faded(fading(last.began, spent)).renewed(last.won, weights)
    evals = jnp.where(number > 1, _length(progress.spent, lanes), 0).astype(spent.dtype)
    arms = arms.paid(weights, evals)
    turns = _turns(-arms.costs, sizes(lanes), jnp.where(number > 1, allowance, 0))
    points = turns * jnp.asarray(sizes(lanes), jnp.int32)

    samples = dict(zip(ARMS, points, strict=True))
    explorers = {
        name: each.planned(context, samples[name]) if each.size else each
        for name, each in search.explorers.items()
    }
    surveying = (search.summary.filled < funnel.first_fit(task.size)) & progress.best.feasible
    surveying &= progress.spent < progress.share(SURVEY)
    is_last = allowance - points.sum() < max(sizes(lanes))
    none = jnp.zeros_like(last.won)
    now = Round(number, seed, reach, spent, turns, none, progress.best.merit, surveying, is_last)
    summary = search.summary._replace(changed=jnp.zeros((), bool))
    arms = arms.learn(0, points.astype(spent.dtype))
    return search._replace(round=now, arms=arms, explorers=explorers, summary=summary), progress


def _doublings(ratio: Array) -> Array:
    """Return how many of 1, 2, 4, ... this has reached."""
    return jnp.maximum(jnp.frexp(ratio)[1], 0)


def _length(spent: Array, lanes: int) -> Array:
    """Return the evaluations of a round. With many streams, chosen for speed, it grows faster."""
    evals = spent // math.ceil(16 / max(lanes / 8, 1) ** 0.5)
    return jnp.clip(evals, SHORTEST * lanes, LONGEST * lanes)


def _turns(due: Array, sizes: list[int], allowance: Array) -> Array:
    """Return the whole turns that are due to each arm, as far as the allowance goes.

    The arm that is furthest behind gets at least one, so that no round is empty.
    """
    first, turns = jnp.argmax(due), []
    for arm, size in enumerate(sizes):
        points = jnp.maximum(due[arm].astype(jnp.int32), jnp.where(first == arm, size, 0))
        turns.append(jnp.clip(allowance, 0, points) // size)
        allowance -= turns[-1] * size
    return jnp.stack(turns).astype(jnp.int32)
