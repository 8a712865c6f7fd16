"""What the paper's two methods share: a population that flows downstream, and its polish.

A round is either the line searches of all members, or one batch of points at which they land. The
starts are the first such batch.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from swa_jax._classic import line_search, polish
from swa_jax._core.archive import best_distinct
from swa_jax._core.points import Point, unevaluated
from swa_jax._core.progress import Progress
from swa_jax._core.task import Batch, Task
from swa_jax._descent.descent import Descent
from swa_jax._fronts import pareto
from swa_jax._fronts.rows import Front
from swa_jax._fronts.tchebycheff import Subproblems
from swa_jax._linalg.arrays import choose, rows
from swa_jax._search.findings import Findings, Found
from swa_jax._search.protocol import Method, Search, Ticked
from swa_jax._xla.control import when

# What the batch is for.
DOWNSTREAM, LANDING, POLISH, OVER = range(4)


class Population(NamedTuple):
    stage: Array
    seed: Array
    members: Point
    flow: Any  # The state of the downstream operator.
    reached: Point  # Where that has led each member, without gradients.
    tried: Point  # Each member's last point in this round.
    surplus: Array  # The starts for which it has no members. Each competes with one of those.
    starts: Array  # How many it has asked for.
    answer: Descent | Front  # With one objective, the descent that polishes the best point.


Step = tuple[Progress, Population, Batch]


def subproblems(task: Task, progress: Progress) -> Subproblems:
    return Subproblems(task.weights, None if task.weights is None else progress.best.fun)


class PopulationMethod(Method):
    """It iterates while the budget pays for an iteration, and then polishes the answer."""

    population_size: int
    # Whether a second batch follows the downstream operator, which then needs no gradients.
    penetrates: ClassVar[bool]

    def num_starts(self, task: Task) -> int:
        """Return the population's size. Several objectives have one member per weight vector."""
        return self.population_size if task.weights is None else len(task.weights)

    def points_at_once(self, task: Task) -> int:
        return self.num_starts(task)

    def round_ticks(self, task: Task) -> int:
        return line_search.MAX_TRIALS

    def step_ticks(self, task: Task) -> int:
        return (1 + self.penetrates) * self.round_ticks(task)

    @property
    def code_name(self) -> str:
        return self.describe()

    def footprint(self, task: Task, m: int, rows: int) -> int:
        each = task.size * (7 + 4 * m)
        return (rows or self.population_size) * each + pareto.numbers(rows, task.size)

    def allowance(self, task: Task, progress: Progress) -> Array:
        """Return what the downstream operator may still spend."""
        size = self.num_starts(task)
        return progress.remaining - self._reserve(task, progress) - self.penetrates * size

    def _reserve(self, task: Task, progress: Progress) -> Array:
        return polish.reserve(task, progress) if self.polish else jnp.int32(0)

    # The downstream operator, which is the paper's line search unless a method has another.

    def first_flow(self, task: Task, progress: Progress, members: Point) -> Any:
        return line_search.begin(subproblems(task, progress), members, task.box, 0)

    def begin_downstream(
        self, task: Task, progress: Progress, now: Population
    ) -> tuple[Any, Batch]:
        """Return the operator's state and its first points."""
        goals, allowance = subproblems(task, progress), self.allowance(task, progress)
        flow = line_search.begin(goals, now.members, task.box, allowance)
        return flow, line_search.ask(flow, now.members, task.box)

    def tell_downstream(
        self, task: Task, progress: Progress, now: Population, points: Point
    ) -> tuple[Any, Batch]:
        """Return the operator's state after these points, and any further ones."""
        goals, allowance = subproblems(task, progress), self.allowance(task, progress)
        flow = line_search.tell(now.flow, goals, now.members, points, task.eps, allowance)
        return flow, line_search.ask(flow, now.members, task.box)

    @abc.abstractmethod
    def after_downstream(self, task: Task, progress: Progress, now: Population) -> Step:
        """Set where the members have `reached`, and return any points at which they are to land."""

    # The protocol

    def init(self, seed: Array, task: Task, starts: Point, progress: Progress) -> Search:
        size = self.num_starts(task)
        members = rows(starts, slice(size))
        population = Population(
            stage=jnp.int32(LANDING),
            seed=seed,
            members=members,
            flow=self.first_flow(task, progress, members),
            reached=members._replace(grad=None),
            tried=members,
            surplus=starts.x[size:],
            starts=jnp.int32(size),
            answer=polish.idle(task, starts.x[0]),
        )
        return Search(self._sloped(population, Batch(members.x, jnp.ones(size, bool))), population)

    def _sloped(self, population: Population, batch: Batch) -> Batch:
        return batch._replace(sloped=population.stage != DOWNSTREAM if self.penetrates else None)

    def tick(
        self,
        task: Task,
        progress: Progress,
        core: Population,
        points: Point,
        wanted: Array,
        offer: None,
    ) -> Ticked:
        is_downstream, is_live = core.stage == DOWNSTREAM, wanted.any()
        # The trials of a line search are not among the points that a member has reached.
        progress = progress.enter(
            points._replace(fun=jnp.where(is_downstream, jnp.nan, points.fun))
        )
        core = core._replace(tried=choose(wanted, points, core.tried))

        def flow_on(both: tuple[Any, Batch]) -> tuple[Any, Batch]:
            return self.tell_downstream(task, progress, core, points)

        def polish_on(old: tuple[Progress, Any, Batch]) -> tuple[Progress, Any, Batch]:
            fixed_task, fixed, answer, tried = stop_gradient((task, *old[:2], points))
            fixed, answer, batch = polish.tick(fixed_task, fixed, answer, tried)
            return fixed, answer, batch.padded(len(wanted))

        idle = Batch(points.x, jnp.zeros_like(wanted))
        flow, batch = when(is_live & is_downstream, flow_on, (core.flow, idle))
        core = core._replace(flow=flow)
        if self.polish:
            polishes = is_live & (core.stage == POLISH)
            progress, answer, batch = when(polishes, polish_on, (progress, core.answer, batch))
            core = core._replace(answer=answer)
        return Ticked(progress, core, self._sloped(core, batch))

    def review(self, task: Task, progress: Progress, search: Search) -> tuple[Progress, Search]:
        """Go on from a stage whose points have all been evaluated."""

        def if_ended(stage: int, onward: Any, step: Step) -> Step:
            has_ended = (step[1].stage == stage) & ~step[2].wanted.any()
            return when(has_ended, lambda old: onward(task, *old[:2]), step)

        step = progress, search.core, search.batch._replace(sloped=None)
        step = if_ended(DOWNSTREAM, self._to_landing, step)
        step = if_ended(LANDING, self._to_next_iteration, step)
        if self.polish:
            step = if_ended(POLISH, self._to_end, step)
        progress, population, batch = step
        return progress, Search(self._sloped(population, batch), population)

    def _to_landing(self, task: Task, progress: Progress, now: Population) -> Step:
        progress, now, batch = self.after_downstream(task, progress, now)
        return progress, now._replace(stage=jnp.int32(LANDING)), batch

    def _to_next_iteration(self, task: Task, progress: Progress, now: Population) -> Step:
        """Move each member to where it landed, if that is better than where it began."""
        goals, size = subproblems(task, progress), len(now.members.x)
        is_better = goals.value(now.tried.fun) < goals.value(now.members.fun)
        answer, gained = self._noted(task, progress, now)
        progress = progress.reviewed(gained, self._reserve(task, progress))
        members = choose(is_better, now.tried, now.members)
        now = now._replace(members=members, tried=unevaluated(members), answer=answer)

        flow, batch = self.begin_downstream(task, progress, now)
        goes_on = ~progress.reached & (self.allowance(task, progress) >= size)
        batch = batch._replace(wanted=batch.wanted & goes_on)
        now = now._replace(flow=flow, stage=jnp.where(goes_on, DOWNSTREAM, jnp.int32(POLISH)))
        if len(now.surplus):
            index = now.starts - size + jnp.arange(size, dtype=jnp.int32)
            more = Batch(now.surplus[index], index < len(now.surplus))
            landing = now._replace(stage=LANDING, starts=now.starts + size), more
            now, batch = choose(more.wanted[0], landing, (now, batch))
        return progress, now, batch.idle_at(members.x[0])

    def _noted(self, task: Task, progress: Progress, now: Population) -> tuple[Any, Array]:
        """Return the answer with the points of this iteration, and whether they are a gain."""
        if not isinstance(front := now.answer, Front):
            return front, progress.has_gained(task.box.around(progress.best.x), task.eps)
        x, fun = (
            jnp.vstack([now.reached.x, now.tried.x]),
            jnp.vstack([now.reached.fun, now.tried.fun]),
        )
        advance = pareto.advances(front.kept, fun, front.scale).max()
        gained = advance > pareto.least_gain(*front.rows.fun.shape)
        kept = pareto.offer(front.kept, x, fun)
        return front._replace(kept=kept, scale=pareto.scale(kept, jnp.ones_like(fun[0]))), gained

    def _to_end(self, task: Task, progress: Progress, now: Population) -> Step:
        """Begin the polish or its next part. If it wants no point, the run is over."""
        answer, batch = polish.review(*stop_gradient((task, progress, now.answer, now.members)))
        stage = jnp.where(batch.wanted.any(), now.stage, OVER)
        return progress, now._replace(answer=answer, stage=stage), batch.padded(len(now.members.x))

    def finish(self, search: Search, task: Task, progress: Progress) -> Found:
        best, members, front = progress.best, search.core.members, search.core.answer
        if not isinstance(front, Front):
            x, fun = jnp.vstack([best.x, members.x]), jnp.append(best.fun, members.fun)
            kept = best_distinct(x, fun, task.box.around(best.x))
            return Found.with_archive(task, progress, kept)
        held = polish.best_rows(front, members, progress)
        return choose(front.is_polished & self.polish, front.rows, held).found(front.kept)

    def findings(self, search: Search) -> Findings:
        now = search.core
        found = now.answer.findings() if isinstance(now.answer, Front) else Findings()
        return found._replace(members=now.members, optimizer=getattr(now.flow, "states", None))

    def with_findings(
        self, search: Search, task: Task, progress: Progress, found: Findings
    ) -> Search:
        """Return a search that goes on with the stored members.

        The first member lands where it is, since only a tick leads to a review.
        """
        now, members, done = search.core, found.members, ~search.batch.wanted.any()
        assert members is not None
        members = choose(jnp.isfinite(members.x).all(axis=1), members, now.members)
        now = now._replace(
            members=members,
            starts=now.starts + len(now.surplus),
            stage=jnp.where(done, OVER, now.stage),
        )
        if isinstance(now.answer, Front):
            now = now._replace(answer=now.answer.with_findings(found, done))
        return Search(search.batch._replace(x=members.x).within(jnp.int32(1)), now)

    def with_points(self, search: Search, points: Point) -> Search:
        if not isinstance(front := search.core.answer, Front):
            return search
        front = front._replace(kept=pareto.offer(front.kept, points.x, points.fun))
        return search._replace(core=search.core._replace(answer=front))
