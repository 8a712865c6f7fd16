"""The stages of an epoch that follow the usual search. Each asks for one batch on fresh keys.

generations of CMA-ES, or of the averaging
a screening of the search's other minima, which picks the runner-up
for each of four candidates: the levels and steps of its refinement, and then a comparison
the measurement of the incumbent
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Box, Point, reflect
from swa_jax._core.progress import NEVER, Progress, part
from swa_jax._core.task import Batch, Task
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose, comparable, finite_or_zero, rows, take_row
from swa_jax._models import cma
from swa_jax._noisy import averaging, epochs
from swa_jax._noisy import evolution as evolving
from swa_jax._noisy import refinement as refining
from swa_jax._noisy.averaging import Averaging
from swa_jax._noisy.blocks import Blocks
from swa_jax._noisy.epochs import BEST, EVOLUTION, INCUMBENT, Epoch
from swa_jax._noisy.evolution import Evolution
from swa_jax._noisy.hazards import Hazards, is_uneven
from swa_jax._noisy.refinement import Refinement
from swa_jax._search.embedded import Embedded
from swa_jax._search.gathering import Gathering
from swa_jax._search.state import window
from swa_jax._xla.control import until_all_rest, when

STARTS, SEARCH, GENERATION, SCREENING, LEVEL, STEP, COMPARISON, MEASURE, OVER = range(9)

FOR_COMPARISON = 0.3  # Of a candidate's turn.
COMPARED, MEASURED = 16, 64  # Blocks.
SCREENED = 8  # The points among which a screening picks the runner-up: the minima after the best,
ANYWHERE = 2  # and so many uniform points, which show whether the minima are only the noisiest.
MOST_POINTS = max(cma.SIZE, SCREENED**2, refining.MANY, 3 * COMPARED, MEASURED)  # Of any stage.


class Course(NamedTuple):
    """How far an epoch has come."""

    stage: Array
    gathering: Gathering  # The points of that stage.
    epoch: Epoch
    incumbent: Array  # The answer so far.
    evolution: Evolution
    averaging: Averaging
    runner_up: Array
    candidate: Array  # The point whose turn it is, before its refinement.
    refinement: Refinement
    mark: Array  # The run's count of samples before this stage.

    @staticmethod
    def begin(seed: Array, task: Task, gathering: Gathering) -> "Course":
        """Return that of a run which is about to gather its starts."""
        x, hazards = gathering.points.x[0], Hazards.none(jnp.zeros((), gathering.points.x.dtype))
        return Course(
            stage=jnp.int32(STARTS),
            gathering=gathering,
            epoch=epochs.before_all(random_bits.fold(seed, NEVER), hazards),
            incumbent=x,
            evolution=evolving.start(
                random_bits.dice(random_bits.fold(seed, NEVER - 2), x.shape, x.dtype)
            ),
            averaging=averaging.start(x, task.box.around(x)),
            runner_up=x,
            candidate=x,
            refinement=refining.start(x, task),
            mark=jnp.int32(0),
        )

    def is_waiting(self, progress: Progress) -> Array:
        """Return whether its stage has points left that the budget pays for."""
        return self.gathering.waiting.wanted.any() & (progress.remaining > 0)

    def points(self, count: int) -> Point:
        return rows(self.gathering.points, slice(count))

    def blocks(self, points: Any, size: int) -> Blocks:
        """Return what is left of the turn, shared among so many points."""
        return Blocks.of(
            self.epoch.seed, (self.epoch.ends[self.epoch.turn] - self.mark) // points, size
        )


class Stages(NamedTuple):
    """What they go by. None of it changes between two ticks."""

    task: Task
    progress: Progress
    inner: Embedded  # The usual search.

    @property
    def box(self) -> Box:
        return window(self.task, self.inner.memory.reach)

    def advanced(self, course: Course) -> Course:
        """Return the course at the first stage that wants points, or else at its measurement."""
        tells = {
            GENERATION: self._tell_generation,
            SCREENING: self._tell_screening,
            LEVEL: self._tell_level,
            STEP: self._tell_step,
            COMPARISON: self._tell_comparison,
        }
        asks = {
            GENERATION: self._ask_generation,
            SCREENING: self._ask_screening,
            LEVEL: self._ask_level,
            STEP: self._ask_step,
            COMPARISON: self._ask_comparison,
            MEASURE: self._ask_measure,
        }

        def has_ended(course: Course) -> Array:
            is_busy = jnp.where(
                course.stage == SEARCH, ~self.inner.is_over, course.is_waiting(self.progress)
            )
            return (course.stage >= SEARCH) & (course.stage < MEASURE) & ~is_busy

        def onward(course: Course) -> Course:
            ended = has_ended(course)
            for stage, tell in tells.items():
                course = when(ended & (course.stage == stage), tell, course)
            course = choose(ended, self._at(course, self._following(course)), course)
            for stage, ask in asks.items():
                course = when(
                    ended & (course.stage == stage), functools.partial(self._asked, ask), course
                )
            return course

        return until_all_rest(has_ended, onward, course)

    def _at(self, course: Course, stage: Array) -> Course:
        """Return the course at this stage, with fresh keys. A step keeps to those of its level."""
        seed = jnp.where(stage == STEP, course.epoch.seed, random_bits.fold(course.epoch.seed, 0))
        epoch = course.epoch._replace(seed=seed)
        return course._replace(stage=stage, epoch=epoch, mark=self.progress.spent)

    def _following(self, course: Course) -> Array:
        """Return the stage after the one that has just been told its points."""
        stage, spent, refinement = course.stage, self.progress.spent, course.refinement
        ways = {
            GENERATION: (stage <= GENERATION)
            & (evolving.generations_left(course.evolution, course.epoch, spent) > 0),
            SCREENING: stage <= GENERATION,
            MEASURE: course.epoch.turn == epochs.MEASURE,
            STEP: (refinement.level > 0) & refining.going(refinement, spent),
            LEVEL: refinement.level < len(refining.LEVELS),
        }
        return jnp.select(list(ways.values()), list(map(jnp.int32, ways)), jnp.int32(COMPARISON))

    def _asked(self, ask: Any, course: Course) -> Course:
        course, request = ask(course)
        request, size = (
            request._replace(x=self.task.rounded(request.x)),
            len(course.gathering.points.x),
        )
        return course._replace(
            gathering=Gathering.of(request, rows(course.gathering.points, 0), size)
        )

    def _ask_generation(self, course: Course) -> tuple[Course, Batch]:
        epoch = course.epoch
        ranked = evolving.ask(course.evolution, epoch, self.box)
        averaged = averaging.ask(course.averaging, epoch.seed, ranked.samples[0], self.box)
        return course, choose(epoch.averages, averaged, ranked)

    def _tell_generation(self, course: Course) -> Course:
        epoch, task, points = course.epoch, self.task.within(self.box), course.points(cma.SIZE)
        evolution = evolving.tell(course.evolution, epoch, self.progress.spent, points, task)
        given = evolving.samples(course.evolution, epoch), epoch.hazards, epoch.size(EVOLUTION)
        averaged = averaging.tell(course.averaging, points, *given, task)
        hazards = epoch.hazards._replace(hidden=averaged.gradients_are_biased)
        by_means = course._replace(averaging=averaged, epoch=epoch._replace(hazards=hazards))
        return choose(epoch.averages, by_means, course._replace(evolution=evolution))

    def _ask_screening(self, course: Course) -> tuple[Course, Batch]:
        course = course._replace(epoch=course.epoch._replace(turn=jnp.int32(epochs.SCREENING)))
        table = rows(self.inner.memory.minima.archive(), slice(1, 1 + SCREENED - ANYWHERE))
        seed, shape = random_bits.fold(course.epoch.seed, 3), (ANYWHERE, self.task.size)
        anywhere = self.box.from_unit(random_bits.dice(seed, shape, table.x.dtype))
        x = jnp.vstack([choose(table.valid, table.x, course.incumbent[None]), anywhere])
        wanted = jnp.pad(table.valid, (0, ANYWHERE), constant_values=True)
        return course, self._screened(course).at(x, wanted)

    def _screened(self, course: Course) -> Blocks:
        minima = jnp.clip(self.inner.memory.minima.filled - 1, 0, SCREENED - ANYWHERE)
        return course.blocks(minima + ANYWHERE, SCREENED)

    def _tell_screening(self, course: Course) -> Course:
        blocks, points = self._screened(course), course.points(SCREENED**2)
        fun = points.fun.reshape(SCREENED, SCREENED)
        means, errors = (comparable(jax.vmap(each)(fun)) for each in (blocks.mean, blocks.error))
        lowest, quietest = jnp.argmin(means), jnp.argmin(errors)
        lucky = is_uneven(blocks, fun[lowest], fun[quietest])
        winner = take_row(points.x[::SCREENED], jnp.where(lucky, quietest, lowest))
        return self._with_turn(course._replace(runner_up=winner), jnp.int32(BEST))

    def _with_turn(self, course: Course, turn: Array) -> Course:
        centre = self.box.from_unit(reflect(course.evolution.centre))
        centre = jnp.where(course.epoch.averages, course.averaging.average, centre)
        candidates = jnp.stack(
            [self.inner.progress.best.x, course.runner_up, centre, course.incumbent]
        )
        x = self.task.rounded(take_row(candidates, turn - BEST))
        epoch, refinement = course.epoch._replace(turn=turn), refining.turn_to(course.refinement, x)
        return course._replace(epoch=epoch, candidate=x, refinement=refinement)

    def _ask_level(self, course: Course) -> tuple[Course, Batch]:
        epoch, spent = course.epoch, self.progress.spent
        end = epoch.ends[epoch.turn] - part(epoch.size(epoch.turn), FOR_COMPARISON)
        left = jnp.maximum(end - spent, 0)
        refinement, batch = refining.ask_level(course.refinement, epoch.seed, spent, left)
        return course._replace(refinement=refinement), batch

    def _tell_level(self, course: Course) -> Course:
        epoch, points = course.epoch, course.points(refining.MANY)
        refinement = refining.tell_level(course.refinement, points, *self._near(course))
        hazards = epoch.hazards.after(refinement.blocks, points, self.task.eps)
        epoch = choose(epoch.turn == INCUMBENT, epoch._replace(hazards=hazards), epoch)
        return course._replace(refinement=refinement, epoch=epoch)

    def _ask_step(self, course: Course) -> tuple[Course, Batch]:
        return course, refining.ask_step(course.refinement)

    def _tell_step(self, course: Course) -> Course:
        points = course.points(refining.FEW)
        return course._replace(
            refinement=refining.tell_step(course.refinement, points, *self._near(course))
        )

    def _near(self, course: Course) -> tuple[Progress, Task]:
        """Return what a descent near the candidate goes by."""
        x = course.candidate
        return self.inner.progress, self.task.within(self.task.reals(x).around(x))

    def _ask_comparison(self, course: Course) -> tuple[Course, Batch]:
        x = jnp.stack([course.candidate, course.refinement.descent.x, course.incumbent])
        wanted = (jnp.arange(3) < 2) | (course.epoch.turn != INCUMBENT)
        return course, course.blocks(3, COMPARED).at(x, wanted)

    def _tell_comparison(self, course: Course) -> Course:
        points = course.gathering.points
        each = (rows(points, slice(i * COMPARED, (i + 1) * COMPARED)) for i in range(3))
        epoch, incumbent = epochs.compare(course.epoch, course.blocks(3, COMPARED), *each)
        return self._with_turn(course._replace(epoch=epoch, incumbent=incumbent), epoch.turn + 1)

    def _ask_measure(self, course: Course) -> tuple[Course, Batch]:
        return course, course.blocks(1, MEASURED).at(course.incumbent[None])


def measured(task: Task, progress: Progress, course: Course) -> tuple[Progress, Course]:
    """Report the incumbent's mean, which ends the epoch."""
    blocks, points = course.blocks(1, MEASURED), course.points(MEASURED)
    hazards = course.epoch.hazards.after(blocks, points, task.eps)
    error, samples = hazards.widened(blocks.error(points.fun), blocks), progress.spent - course.mark
    progress = choose(
        samples > 0, progress._replace(best=blocks.pooled(points), error=error), progress
    )
    progress = progress.reviewed(course.epoch.gained, jnp.int32(0))

    is_last = course.epoch.ends[epochs.MEASURE] == progress.max_evals
    scatter = finite_or_zero(error * jnp.sqrt(samples.astype(error.dtype)))
    return progress, course._replace(
        stage=jnp.where(is_last | progress.reached | progress.stalled, OVER, jnp.int32(STARTS)),
        epoch=course.epoch._replace(hazards=hazards),
        evolution=course.evolution._replace(scatter=scatter),
    )
