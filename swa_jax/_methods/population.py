"""What the paper's two methods share: a population that flows downstream, and its polish."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from swa_jax._methods.base import Found, Method, Task
from swa_jax._objective import Objective
from swa_jax._operators import crew, front, optax_step, polish
from swa_jax._operators.archive import Kept
from swa_jax._operators.ledger import Ledger, when
from swa_jax._operators.line_search import Flow, steepest_descent
from swa_jax._operators.point import Point, choose, comparable, rows
from swa_jax._operators.polish import Rows
from swa_jax._operators.tchebycheff import Subproblems, best_for_each

POLISH_LANES = 4  # More would stand idle, and be counted, while the last rows finish.


class Population(NamedTuple):
    members: Point
    optimizer: Any  # The members' optax states, if there is an optax downstream.
    neighbors: Array | None  # (N, K)
    front: Kept | None  # With several objectives.
    answer: Rows | None  # With several objectives, once it is polished.
    polished: Array


class PopulationMethod(Method):
    """Iterate while the budget pays for an iteration, then polish the answer."""

    population_size: int
    polish: bool

    @abc.abstractmethod
    def least_cost(self, task: Task) -> int:
        """The fewest evaluations that an iteration can take."""

    @abc.abstractmethod
    def iterate(
        self, key: Array, population: Population, task: Task, ledger: Ledger, allowance: Array
    ) -> tuple[Population, Ledger]:
        """One iteration, in at most `allowance` evaluations."""

    def footprint(self, objective: Objective, rows: int) -> int:
        n, m = objective.size, objective.num_objectives
        numbers = (rows or self.population_size) * n * (4 + 3 * m) + front.numbers(rows, n)
        return numbers * objective.program.dtype.itemsize

    def num_starts(self, task: Task) -> int:
        """With several objectives there is one member per weight vector."""
        return self.population_size if task.weights is None else len(task.weights)

    def init(self, key: Array, task: Task, starts: Point, ledger: Ledger) -> Population:
        count, kept, answer = self.num_starts(task), None, None
        if task.weights is not None:
            kept = front.start(starts.x, starts.fun, count)
            answer = polish.unpolished(starts.x[:count], starts.fun[:count], task.weights)
        elif len(starts.x) > count:
            starts = rows(starts, jnp.argsort(comparable(starts.fun)))
        return Population(rows(starts, slice(count)), None, None, kept, answer, jnp.zeros((), bool))

    def step(
        self, key: Array, search: Population, task: Task, ledger: Ledger
    ) -> tuple[Population, Ledger]:
        search, ledger = jax.lax.cond(
            self._searching(task, ledger),
            lambda: self.iterate(key, search, task, ledger, self._allowance(task, ledger)),
            lambda: (search, ledger),
        )
        if not self.polish:
            return search, ledger
        # The polish loops until it is done, so an unrolled derivative must not pass through it.
        due, fixed = ~self._searching(task, ledger), jax.lax.stop_gradient(task)
        frozen = jax.lax.stop_gradient((search, ledger))
        polished = when(due, lambda search, ledger: _polish(search, fixed, ledger), *frozen)
        return choose(due, polished, (search, ledger)) if self.unrolls else polished

    def done(self, search: Population, task: Task, ledger: Ledger) -> Array:
        return search.polished if self.polish else ~self._searching(task, ledger)

    def finish(self, search: Population, task: Task, ledger: Ledger) -> Found:
        if search.front is None:
            return Found.of_one(task, ledger, search.members.x, search.members.fun, search.polished)
        answer = choose(~search.polished, _best_rows(search, task, ledger), search.answer)
        return Found(*answer, search.front, search.polished)

    def _allowance(self, task: Task, ledger: Ledger) -> Array:
        if not self.polish:
            return ledger.remaining
        if task.weights is None:
            return ledger.remaining - polish.reserve(ledger, task.objective.size)
        return ledger.remaining - polish.reserve_for_rows(ledger, len(task.weights), movable=False)

    def _searching(self, task: Task, ledger: Ledger) -> Array:
        return ~ledger.reached & (self._allowance(task, ledger) >= self.least_cost(task))


def subproblems(task: Task, ledger: Ledger) -> Subproblems:
    return Subproblems(task.weights, None if task.weights is None else ledger.best.fun)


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


def _best_rows(population: Population, task: Task, ledger: Ledger) -> Rows:
    assert population.front is not None and task.weights is not None
    # The archive comes first, so a tie goes to a non-dominated point.
    kept, members = population.front.blanked(), population.members
    x, fun = jnp.concatenate([kept.x, members.x]), jnp.concatenate([kept.fun, members.fun])
    chosen = best_for_each(task.weights, ledger.best.fun, fun)
    chosen = jnp.where(kept.valid.any(), chosen, len(kept.x))
    return polish.unpolished(x[chosen], fun[chosen], task.weights)


def _polish(population: Population, task: Task, ledger: Ledger) -> tuple[Population, Ledger]:
    population = population._replace(polished=jnp.ones((), bool))
    if population.front is None:
        return population, polish.polish_best(task.objective, ledger)
    answer = _best_rows(population, task, ledger)
    count, m = answer.fun.shape
    scale = front.scale(population.front, jnp.ones_like(ledger.best.fun))
    lanes = crew.hire(answer.x[0], m, min(POLISH_LANES, count))
    answer, ledger = polish.polish_rows(answer, False, scale, lanes, task.objective, ledger)
    return offer(population._replace(answer=answer), answer.x, answer.fun), ledger
