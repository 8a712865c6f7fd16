"""How a long search divides its descents among the moves, before any has won.

It begins with the simplest method that suits the size: restarts, or basin hopping. Probes and walks
pay only later.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from swa_jax._core.progress import NEVER
from swa_jax._models import funnel
from swa_jax._search.moves.move import Proposal, Situation


def lateness(situation: Situation) -> Array:
    """Return a number that rises from 0 to 1 as the first bet on simple methods ends."""
    tuning, summary, n = situation.tuning, situation.summary, situation.task.size
    # Where descents are short the variables hardly interact, however many they are.
    age = summary.descents / (tuning.first_descents * jnp.clip(summary.length, 1, n + 8))
    # Restarts that have found no feasible point are a poor bet.
    age = jnp.where(situation.progress.best.feasible, age, jnp.inf)
    return 1 - 1 / (1 + jnp.minimum(age, situation.evals / tuning.first_evals) ** 4)


def is_surveying(situation: Situation) -> Array | bool:
    """Return whether all descents are starts, since the first bowl needs minima that differ."""
    task, progress, tuning = situation.task, situation.progress, situation.tuning
    if task.integers is not None:  # Rounded minima show no better bowl than the descent's model.
        return False
    wanted = min(tuning.survey_excess * funnel.first_fit(task.size), len(situation.minima.fun))
    lacks_minima = situation.minima.filled < wanted
    affordable = situation.summary.length < tuning.survey_length
    affordable &= progress.spent < progress.share(tuning.survey_share)
    return lacks_minima & affordable & progress.best.feasible


def shared(
    weights: dict[int, Any], proposals: dict[int, Proposal], situation: Situation
) -> dict[int, Any]:
    """Return the weights of these moves, which all descend, as the stage of the search has them."""
    tuning, progress = situation.tuning, situation.progress
    assert progress.confirmations is not None
    late, several = lateness(situation), progress.wanted_minima is not None
    restarts = tuning.restarts * (1 - late) / (1 + (situation.task.size / tuning.few) ** 4)
    # Only starts can confirm a minimum, or show one that is far from all the others.
    keeps_on = (progress.confirmations.wanted < NEVER) | several
    starts = late + restarts + jnp.where(keeps_on, tuning.keeping_on, 0)
    others = jnp.where(is_surveying(situation), 0, 1)
    return {
        i: each * (starts if proposals[i].independent else others) for i, each in weights.items()
    }
