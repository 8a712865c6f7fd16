"""What the paper's two methods share: a population that flows downstream."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from swa_jax._methods.base import Found, Task
from swa_jax._operators import archive, front, optax_step
from swa_jax._operators.archive import Kept
from swa_jax._operators.ledger import Ledger
from swa_jax._operators.line_search import Flow, steepest_descent
from swa_jax._operators.point import Point, comparable, rows
from swa_jax._operators.tchebycheff import Subproblems, best_for_each


class Population(NamedTuple):
    members: Point
    optimizer: Any  # The members' optax states, if there is an optax downstream.
    front: Kept | None  # With several objectives.


def size(task: Task, population_size: int) -> int:
    """With several objectives there is one member per weight vector."""
    return population_size if task.weights is None else len(task.weights)


def subproblems(task: Task, ledger: Ledger) -> Subproblems:
    return Subproblems(task.weights, None if task.weights is None else ledger.best.fun)


def start(
    task: Task, starts: Point, count: int, downstream: optax.GradientTransformation | None
) -> Population:
    kept = None
    if task.weights is not None:
        kept = front.start(starts.x, starts.fun, len(task.weights))
    elif len(starts.x) > count:
        starts = rows(starts, jnp.argsort(comparable(starts.fun)))
    members = rows(starts, slice(count))
    optimizer = None
    if downstream is not None:
        optimizer = jax.vmap(lambda x: optax_step.init(downstream, task.objective, x))(members.x)
    return Population(members, optimizer, kept)


def flow_downstream(
    population: Population,
    task: Task,
    ledger: Ledger,
    downstream: optax.GradientTransformation | None,
    allowance: Array,
) -> tuple[Flow, Any]:
    """Step 2.1 for every member. Returns the points reached and the new optax states."""
    objective, goals, members = task.objective, subproblems(task, ledger), population.members
    if downstream is None:
        values = jax.vmap(objective.value)
        flow = steepest_descent(values, goals, members, objective.box, objective.eps, allowance)
        return flow, None
    return jax.vmap(
        lambda goal, member, state: optax_step.flow(downstream, objective, goal, member, state),
        in_axes=(Subproblems(0, None), 0, 0),
    )(goals, members, population.optimizer)


def offer(population: Population, x: Array, fun: Array) -> Population:
    """Offer points to the archive of non-dominated points, if there is one."""
    if population.front is None:
        return population
    return population._replace(front=front.offer(population.front, x, fun))


def report(population: Population, task: Task, ledger: Ledger) -> Found:
    members, best = population.members, ledger.best
    if population.front is None or task.weights is None:
        x = jnp.concatenate([best.x[None], members.x])
        fun = jnp.concatenate([best.fun[None], members.fun])
        return Found(best.x, best.fun, archive.best_distinct(x, fun, task.objective.box))
    # The archive comes first, so a tie goes to a non-dominated point.
    kept = population.front.blanked()
    x, fun = jnp.concatenate([kept.x, members.x]), jnp.concatenate([kept.fun, members.fun])
    chosen = best_for_each(task.weights, best.fun, fun)
    chosen = jnp.where(kept.valid.any(), chosen, len(kept.x))
    return Found(x[chosen], fun[chosen], kept, task.weights)
