"""What the paper's two methods share: a population that flows downstream, and its polish."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._classic import line_search
from swa_jax._core.archive import Kept, best_distinct
from swa_jax._core.points import Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import DONE, Batch, Findings, Found, Phase, Phased, Schedule, Task, Then
from swa_jax._descent import descent as descents
from swa_jax._descent.convergence import has_converged
from swa_jax._descent.descent import Descent
from swa_jax._fronts import jobs, pareto
from swa_jax._fronts import rows as settling
from swa_jax._fronts.jobs import Work
from swa_jax._fronts.rows import Polish, Rows
from swa_jax._fronts.tchebycheff import Subproblems, best_for_each
from swa_jax._linalg.arrays import choose, comparable, rounding, rows

POLISH_LANES = 4  # More would stand idle while the last rows finish.


class Population(NamedTuple):
    seed: Array
    members: Point
    flow: Any  # The state of the downstream operator.
    reached: Point  # Where that has led each member.
    polish: Descent | None  # With one objective. The rest are for several.
    kept: Kept | None
    scale: Array | None
    rows: Rows | None
    work: Work | None


def gather(seed: Array, members: Point, flow: Any, kept: Kept | None, weights: Any) -> Population:
    """Return a population that is about to flow downstream."""
    x, fun = members.x, members.fun
    if kept is None:
        return Population(seed, members, flow, members, descents.begin(x[0]), *[None] * 4)
    count, m = fun.shape
    work = jobs.idle(x[0], m, min(POLISH_LANES, count), max(count, m))
    answer, scale = settling.unpolished(x, fun, weights), pareto.scale(kept, jnp.ones_like(fun[0]))
    return Population(seed, members, flow, members, None, kept, scale, answer, work)


class PopulationMethod(Phased):
    population_size: int

    def footprint(self, task: Task, m: int, rows: int) -> int:
        each = task.size * (5 + 4 * m) + self.flow_footprint(task)
        return (rows or self.population_size) * each + pareto.numbers(rows, task.size)

    def flow_footprint(self, task: Task) -> int:
        """Return what the downstream operator adds for each member."""
        return 0

    def num_starts(self, task: Task) -> int:
        """Return the population's size. Several objectives have one member per weight vector."""
        return self.population_size if task.weights is None else len(task.weights)

    def init(self, seed: Array, task: Task, starts: Point, progress: Progress) -> Population:
        count, kept = self.num_starts(task), None
        if task.weights is not None:
            kept = pareto.start(starts.x, starts.fun, count)
        elif len(starts.x) > count:
            starts = rows(starts, jnp.argsort(comparable(starts.fun)))
        members = rows(starts, slice(count))
        return gather(seed, members, self.first_flow(task, members, progress), kept, task.weights)

    def first_flow(self, task: Task, members: Point, progress: Progress) -> Any:
        return line_search.begin(subproblems(task, progress), members, task.box, 0)

    def finish(self, search: Population, task: Task, progress: Progress, done: Array) -> Found:
        if search.kept is None:
            best, members = progress.best, search.members
            x, fun = jnp.vstack([best.x, members.x]), jnp.append(best.fun, members.fun)
            return Found.with_archive(
                task, progress, best_distinct(x, fun, task.box.around(best.x))
            )
        answer = choose(~(done & self.polish), _best_rows(search, progress), search.rows)
        return Found(*answer[:4], search.kept)

    def findings(self, search: Population) -> Findings:
        held = {"archive": search.kept, "rows": search.rows, "scale": search.scale}
        return Findings(
            members=search.members, optimizer=getattr(search.flow, "states", None), **held
        )

    def with_findings(
        self, search: Population, task: Task, progress: Progress, found: Findings
    ) -> Population:
        members = {"members": found.members, "reached": found.members}
        return search._replace(**members, kept=found.archive, rows=found.rows, scale=found.scale)

    def with_points(self, search: Population, progress: Progress, points: Point) -> Population:
        return search._replace(kept=search.kept and pareto.offer(search.kept, points.x, points.fun))


def subproblems(task: Task, progress: Progress) -> Subproblems:
    return Subproblems(task.weights, None if task.weights is None else progress.best.fun)


@dataclasses.dataclass(frozen=True)
class Iterations(abc.ABC):
    """The phases: iterate while the budget pays for an iteration, then polish the answer."""

    method: Any
    task: Task
    # The batches of evaluations that an iteration needs after its downstream operator.
    later_batches: ClassVar[int]

    @abc.abstractmethod
    def iteration(self, onward: Then) -> dict[str, Phase]:
        """Return its phases. The first is "downstream", and the last leads `onward`."""

    def schedule(self) -> Schedule:
        if not self.method.polish:
            polish = {}
        elif self.task.weights is None:
            going = {"polish": self._polishing, DONE: None}
            polish = {
                "begin polish": Phase(self.begin_polish, going),
                "polish": Phase(self.tell_polish, going, self.ask_polish, 1),
            }
        else:
            lanes = min(POLISH_LANES, self.size)
            polish = Polish(self.task, lanes, _best_rows).phases(stage=0)
        onward = {"downstream": self._searching, next(iter(polish), DONE): None}
        return Schedule(self.iteration(onward) | polish, onward)

    @property
    def size(self) -> int:
        return self.method.num_starts(self.task)

    def _reserve(self, progress: Progress) -> Array:
        if not self.method.polish:
            return jnp.int32(0)
        if self.task.weights is None:
            return progress.reserve(self.task.size)
        return settling.reserve(progress, self.size, movable=False)

    def allowance(self, progress: Progress) -> Array:
        """Return what the downstream operator may still spend."""
        return progress.remaining - self._reserve(progress) - self.later_batches * self.size

    def _searching(self, _: Population, progress: Progress) -> Array:
        return ~progress.reached & (self.allowance(progress) >= self.size)

    def line_search(self, then: str, gradients: bool) -> dict[str, Phase]:
        going = {"trial": lambda population, _: population.flow.searching.any(), then: None}
        return {
            "downstream": Phase(self.begin_trials, going),
            "trial": Phase(self.tell_trial, going, self.ask_trial, self.size, gradients),
        }

    def begin_trials(
        self, population: Population, progress: Progress
    ) -> tuple[Population, Progress]:
        goals, allowance = subproblems(self.task, progress), self.allowance(progress)
        flow = line_search.begin(goals, population.members, self.task.box, allowance)
        return population._replace(flow=flow), progress

    def ask_trial(self, population: Population, _: Progress) -> tuple[Population, Batch]:
        return population, line_search.ask(population.flow, population.members, self.task.box)

    def tell_trial(
        self, population: Population, progress: Progress, points: Point
    ) -> tuple[Population, Progress]:
        goals, allowance = subproblems(self.task, progress), self.allowance(progress)
        flow = line_search.tell(
            population.flow, goals, population.members, points, self.task.eps, allowance
        )
        return population._replace(flow=flow), progress

    def reviewed(
        self, population: Population, progress: Progress, x: Array, fun: Array
    ) -> tuple[Population, Progress]:
        """End an iteration that reached these points."""
        if population.kept is None or population.scale is None:
            gained = progress.has_gained(self.task.box.around(progress.best.x), self.task.eps)
        else:
            gained = pareto.gains(population.kept, fun, population.scale, self.size)
            kept = pareto.offer(population.kept, x, fun)
            population = population._replace(
                kept=kept, scale=pareto.scale(kept, jnp.ones_like(fun[0]))
            )
        return population, progress.reviewed(gained, self._reserve(progress))

    def begin_polish(
        self, population: Population, progress: Progress
    ) -> tuple[Population, Progress]:
        return population._replace(polish=descents.begin(progress.best.x)), progress

    def ask_polish(self, population: Any, _: Progress) -> tuple[Population, Batch]:
        return population, Batch(population.polish.trial[None])

    def tell_polish(
        self, population: Any, progress: Progress, points: Point
    ) -> tuple[Population, Progress]:
        before, point, box, eps = population.polish, rows(points, 0), self.task.box, self.task.eps
        descent = descents.advance(before, point, box, eps)
        descent = descents.count_calm(descent, rounding(descent.fun, eps))
        converged = has_converged(before, descent, point, box, eps, 0.0, progress.price > 1)
        progress = progress.enter(points).with_convergence(converged)
        return population._replace(polish=descent), progress

    def _polishing(self, population: Any, progress: Progress) -> Array:
        return ~population.polish.settled & (progress.remaining > 0) & progress.may_polish


def _best_rows(population: Any, progress: Progress) -> Rows:
    # The archive comes first, so a tie goes to a non-dominated point.
    kept, members, weights = population.kept.blanked(), population.members, population.rows.weights
    x, fun = jnp.concatenate([kept.x, members.x]), jnp.concatenate([kept.fun, members.fun])
    chosen = jnp.where(
        kept.valid.any(), best_for_each(weights, progress.best.fun, fun), len(kept.x)
    )
    return settling.unpolished(x[chosen], fun[chosen], weights)
