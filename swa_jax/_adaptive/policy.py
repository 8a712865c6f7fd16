"""How the streams of `Adaptive` begin their descents, and how far they follow them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from swa_jax._adaptive import basins, collecting
from swa_jax._adaptive.moves.move import POLISH, START, Basin
from swa_jax._adaptive.moves.portfolio import FOR_ADAPTIVE, Portfolio
from swa_jax._adaptive.moves.probe import Probe
from swa_jax._adaptive.moves.start import Start
from swa_jax._adaptive.moves.walk import Walk
from swa_jax._adaptive.streams.policy import HOPELESS
from swa_jax._adaptive.streams.state import Job
from swa_jax._adaptive.summary import PROBE, Summary
from swa_jax._methods.archive import ROUGHLY_SAME, SAME_MINIMUM
from swa_jax._methods.local import descent as descents
from swa_jax._methods.local import solver
from swa_jax._methods.local.descent import Descent, Goal
from swa_jax._methods.minima import Minima
from swa_jax._methods.points import Point
from swa_jax._methods.progress import NEVER, Progress
from swa_jax._methods.protocol import Task
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose, finite_or_zero, peak, rounding
from swa_jax._search.moves.move import Situation

FINE = 1e-2  # A minimum for the table is followed to this share of the spacing of its values.
HASTY = 0.25  # A probe is given up as soon as it promises less than this share of its gap.
AT_REST = 1e-2  # A probe has not disturbed a variable whose slope is below this share of the most.
# At first a start has this many times its later weight, so that it gets nine jobs in ten. Beyond
# about so many variables, uniform points cover too little of the box, and hops get those jobs.
RESTARTS, FEW = 25.0, 12.0
KEEPING_ON = 5.0  # So many times it is added for good, if only starts can show what is wanted.
# The first bet lasts so many descents per variable. Probes and walks pay only in a longer search.
EARLY = 2.5
# The walks' weight is multiplied by the points since the last gain over STALL, up to a factor that
# gives them about 3/4 of all. A large cluster needs that pace, and a quicker one starves probes.
STALL, MOST_WALKING = 1_500, 32
INSET = 0.05  # Of the box. A wall cuts ripples short, and such minima would mislead the first bowl.


@dataclasses.dataclass(frozen=True)
class Probing(Goal):
    """Above this value, a descent moves only the variables that its landing has disturbed."""

    above: Array

    def rests(self, descent: Descent) -> Array:
        at_rest = jnp.abs(descent.slope) < AT_REST * peak(descent.slope)
        return (descent.fun > self.above) & at_rest


@dataclasses.dataclass(frozen=True)
class Thorough:
    """A descent inherits curvature, and stops when it is falling back to a known minimum."""

    minima: Minima
    summary: Summary
    # The first bowl needs minima that differ in every variable, so until then all jobs are starts.
    surveying: Array
    serial: Array

    @property
    def collects(self) -> bool:
        """Whether the user wants several minima."""
        return self.minima.notes is not None

    def weights(self, progress: Progress) -> Mapping[Any, Any]:
        """Begin with the simplest method that suits the size: restarts, or basin hopping.

        Walks gain weight as the best minimum resists, since its funnel may be the wrong one. A run
        that waits for confirmations, or that wants several minima, keeps its bet on starts.
        """
        assert progress.confirmations is not None
        n, summary = len(progress.best.x), self.summary
        in_vain = (progress.num_evals - progress.patience.since) // progress.price
        stall = in_vain.astype(summary.effort.dtype) / STALL
        # Where descents are short the variables hardly interact, however many they are.
        early = 1 / (1 + (summary.descents / (EARLY * jnp.minimum(summary.length, n + 8))) ** 4)
        starts, late = RESTARTS * early / (1 + (n / FEW) ** 4), 1 - early
        keeps_on = (progress.confirmations.wanted < NEVER) | (progress.wanted_minima is not None)
        return FOR_ADAPTIVE | {
            Start: FOR_ADAPTIVE[Start] * (late + starts + keeps_on * KEEPING_ON),
            Probe: FOR_ADAPTIVE[Probe] * late,
            Walk: FOR_ADAPTIVE[Walk] * late * jnp.clip(stall, 1, MOST_WALKING),
        }

    def prepared(
        self, moves: Portfolio, situation: Situation, progress: Progress
    ) -> tuple[Portfolio, Situation]:
        box, origin = situation.box, situation.origin
        inset = jnp.where(self.surveying, INSET * box.width, 0)
        if progress.wanted_minima is not None:
            held = self.minima.first(len(progress.wanted_minima))
            dice = noise.dice(noise.fold(situation.seed, 5), origin.shape[:1], origin.dtype)
            origin = choose(jnp.isfinite(held.fun[0]), collecting.pick(held, dice), origin)
        situation = situation._replace(
            box=box.with_sides(box.lower + inset, box.upper - inset), origin=origin
        )
        # Each move is judged as if it had had this job, or all would be tried at once.
        moves = moves._replace(bandit=moves.bandit.learn(0, self.summary.length))
        return moves.only_starts(self.surveying), situation

    def restart(self, descent: Descent, now: Array, x: Array, job: Job, task: Task) -> Descent:
        radius = jnp.where(job.uniform, solver.FIRST_RADIUS, descents.FIRST_RADIUS).astype(x.dtype)
        x = basins.jittered(x, task) if self.collects else x
        return descents.land(descent, now, x, (job.move > START) & ~job.uniform, radius)

    def step(
        self,
        descent: Descent,
        job: Job,
        point: Point,
        progress: Progress,
        task: Task,
        lowest_end: Array,
        margin: Array,
    ) -> tuple[Descent, Array]:
        move, best = job.move, progress.or_worse(progress.best.merit)
        goal = Probing(jnp.where(move == PROBE, best, jnp.inf))
        descent = solver.advance(descent, point, progress, task, goal)
        gap, (low, middle, high) = descent.fun - best, self.summary.quartiles
        resolution = FINE * jnp.minimum(high - middle, middle - low)
        for_table = HOPELESS * jnp.maximum(descent.fun - high, 0) + resolution
        above = descent.fun - jnp.maximum(job.bar, best)
        enough = jnp.minimum(
            HOPELESS * jnp.maximum(above, 0), jnp.where(for_table > 0, for_table, jnp.inf)
        )
        given_up = (move == PROBE) & (jnp.abs(descent.gain) < HASTY * gap)
        if progress.wanted_minima is not None:
            held = self.minima.first(len(progress.wanted_minima))
            known = basins.is_bound_for(held, descent, task)
        else:  # A start goes on until it is near enough to confirm the best minimum.
            enough += jnp.where((descent.fun >= lowest_end) & (move != POLISH), margin / 4, 0)
            known = self._falls_back(descent, job.bar, resolution, task)
            known &= (move != START) & (move != POLISH)
            given_up |= known
        enough = finite_or_zero(enough) + rounding(descent.fun, task.eps)
        descent = descents.halt(solver.settle(descent, progress, task, enough), known | given_up)
        return descent._replace(fun=jnp.where(given_up, jnp.inf, descent.fun)), known

    def examined(
        self, old: Descent, new: Descent, job: Job, point: Point, converged: Array, task: Task
    ) -> tuple[Descent, Job, Basin | None]:
        if not self.collects:
            return new, job, None
        ended = new.settled & converged
        new, test, basin = basins.examined(self.minima, old, new, job.test, point, ended, task)  # pyright: ignore[reportArgumentType]
        return new, job._replace(test=test), basin

    def _falls_back(self, descent: Descent, bar: Any, resolution: Array, task: Task) -> Array:
        """Return whether a descent is on its way back to the best minimum, or to its own bar."""
        apart, best = task.box.separation(descent.x, self.minima.x[:, 0]), self.minima.fun[0]
        above = descent.fun - jnp.maximum(bar, best)
        # In a continuum of minima, as a molecule has, only the value shows that it is the same.
        level = above + jnp.abs(descent.gain) < resolution
        level &= (bar > best) | (apart < ROUGHLY_SAME)
        return (above >= 0) & ((apart < SAME_MINIMUM) | level)
