"""The search for one objective: the streams, and the explorers.

A round is planned, and each arm takes its turns. Then the explorers review what they know, and the
landings that they propose descend alone, as does the leader.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._adaptive import collecting, planning, solo
from swa_jax._adaptive.explorers import EXPLORERS
from swa_jax._adaptive.explorers.explorer import Context, Review
from swa_jax._adaptive.moves.move import Report
from swa_jax._adaptive.planning import TICKS
from swa_jax._adaptive.state import ARMS, NOBODY, Search, with_table
from swa_jax._adaptive.streams import jobs, tick
from swa_jax._methods.local import bisection as bisections
from swa_jax._methods.points import Box, Point
from swa_jax._methods.progress import Progress
from swa_jax._methods.protocol import DONE, STARTS, TICK, Batch, Phase, Task
from swa_jax._numerics.arrays import choose, rows
from swa_jax._search.state import window

SAMPLES = "samples"  # The phases that share this name share a copy of the objective.

Condition = Callable[[Search, Progress], Array]


class Rounds(NamedTuple):
    """The phases of the search."""

    task: Task
    lanes: int

    def phases(self) -> dict[str, Phase]:
        task, bind = self.task, functools.partial
        reviews = {
            name: (explorer, review)
            for explorer, kind in EXPLORERS.items()
            for name, review in kind.reviews(task).items()
        }
        # After the plan, these come in their order, each for as long as it is due.
        dues: dict[str, Condition] = {name: bind(_has_turns, name) for name in ARMS}
        dues["streams"] = lambda s, p: _has_turns("streams", s, p) & ~s.round.serial
        dues["record"] = lambda s, p: _has_turns("streams", s, p)  # A serial turn has no ticks.
        dues["next job"] = lambda s, p: s.round.serial & ~p.reached
        dues |= {name: bind(self.is_due, *each) for name, each in reviews.items()}

        def onward(name: str, itself: bool = True) -> dict[str, Any]:
            later = list(dues)[list(dues).index(name) + (not itself) :]
            return {each: dues[each] for each in later} | {"relay": None}

        phases = {"plan": Phase(bind(planning.plan, task), onward(ARMS[0]))}
        for name, size in zip(ARMS[:-1], planning.sizes(self.lanes), strict=False):
            ask, tell = bind(self.ask_samples, name, size), bind(self.tell_samples, name)
            gradients = EXPLORERS[name].gradients
            phases[name] = Phase(tell, onward(name), ask, size, gradients, stage=1, shares=SAMPLES)

        ticks = {"streams": lambda search, _: search.ticks < TICKS, "record": None}
        streams = Phase(self.tell_streams, ticks, self.ask_streams, self.lanes, repeats=TICKS)
        phases["streams"] = streams._replace(stage=1, shares=TICK, loop=TICK)
        phases["record"] = Phase(self.record, onward("streams"), stage=1, loop=TICK)
        phases["next job"] = Phase(self.assign, onward("next job", itself=False), stage=1)
        for name, (explorer, review) in reviews.items():
            apply = bind(self.review, explorer, review)
            phases[name] = Phase(apply, onward(name, itself=False), stage=review.stage)
        return phases | self._alone()

    def _alone(self) -> dict[str, Phase]:
        """Return the phases that end a round, in which one point is evaluated at a time."""
        task, bind, onward = self.task, functools.partial, {DONE: over, "plan": None}
        first = {"solo": lambda search, _: search.solo.source != NOBODY}
        first |= {"bisect": self._bisection_due} if task.is_plain else {}
        going = {"solo": solo.going, "relay": None}
        phases = {
            "relay": Phase(bind(solo.relay, task), first | onward, loop="solo"),
            "solo": Phase(bind(solo.tell, task), going, solo.ask, 1, shares=STARTS, loop="solo"),
        }
        if task.is_plain:
            going = {
                "bisect": lambda search, progress: bisections.going(search.bisection, progress)
            }
            bisect = Phase(self.tell_bisection, going | onward, self.ask_bisection, 1)
            phases["bisect"] = bisect._replace(stage=3, shares=STARTS)
        return phases

    def ask_samples(
        self, name: str, size: int, search: Search, progress: Progress
    ) -> tuple[Search, Batch]:
        context = self._for_batch(name, search, progress)
        return search, Batch(search.explorers[name].propose(context, size))

    def tell_samples(
        self, name: str, search: Search, progress: Progress, points: Point
    ) -> tuple[Search, Progress]:
        core, progress = tick.entered(self.task, search.core, progress, points)
        explorer = search.explorers[name].learn(self._for_batch(name, search, progress), points)
        core = tick.with_window(self.task, core, progress)
        search = search._replace(core=core, explorers=search.explorers | {name: explorer})
        return self._turn_taken(name, search, progress), progress

    def _for_batch(self, name: str, search: Search, progress: Progress) -> Context:
        arm = ARMS.index(name)
        return search.context(
            self.task, progress, len(ARMS) * search.round.turns[arm] + arm + 2**30
        )

    def ask_streams(self, search: Search, progress: Progress) -> tuple[Search, Batch]:
        """Give out jobs just before the tick, since solo descents may have freed a lane."""
        search, progress = self.assign(search, progress)
        return search, tick.ask(search.core, progress)[1]

    def assign(self, search: Search, progress: Progress) -> tuple[Search, Progress]:
        """Give out jobs. That of a serial round then runs as a solo descent."""
        core = jobs.assign(self.task, search.policy, search.core, progress)
        return search._replace(core=core), progress

    def tell_streams(
        self, search: Search, progress: Progress, points: Point
    ) -> tuple[Search, Progress]:
        """Only keep what has ended, since each sum over the streams costs a tick some kernels."""
        core, progress = tick.entered(self.task, search.core, progress, points)
        core, progress, ends = tick.descend(self.task, search.policy, core, progress, points)
        newer = ends.ended & (~search.ends.ended | (ends.fun < search.ends.fun))
        ends = choose(newer, ends, search.ends)
        return search._replace(core=core, ends=ends, ticks=search.ticks + 1), progress

    def record(self, search: Search, progress: Progress) -> tuple[Search, Progress]:
        """Learn from the last ticks. Their cost is charged to the jobs of the last one."""
        core, ends, box = search.core, search.ends, self._box(search)
        # With no ticks they are those of solo descents, which are in the table already.
        new = ends._replace(fun=jnp.where(search.ticks > 0, ends.fun, jnp.inf))
        if progress.wanted_minima is None:
            table = core.minima.with_all(new.x, new.fun, box)
        else:
            table, new, progress = collecting.collect(core.minima, new, progress, self.task)
        ends = new._replace(fun=ends.fun)
        (_, job, active), report = core.streams, Report(box, ends)
        core = core._replace(moves=core.moves.learn(report, job.move, search.ticks * active))
        no = jnp.zeros_like(active)
        search = search._replace(
            core=tick.with_window(self.task, core, progress),
            ends=ends._replace(fun=jnp.full_like(ends.fun, jnp.inf), ended=no, won=no, returned=no),
            ticks=0 * search.ticks,
            summary=search.summary.with_streams(core.streams, ends, search.ticks),
        )
        return self._turn_taken("streams", with_table(search, table), progress), progress

    def is_due(self, explorer: str, review: Review, search: Search, progress: Progress) -> Array:
        context = search.context(self.task, progress, 0)
        return review.due(search.explorers[explorer], context) & ~progress.reached

    def review(
        self, explorer: str, review: Review, search: Search, progress: Progress
    ) -> tuple[Search, Progress]:
        number = list(EXPLORERS).index(explorer)
        context = search.context(self.task, progress, number + 2)
        new, landing = review.apply(search.explorers[explorer], context)
        search = search._replace(explorers=search.explorers | {explorer: new})
        if landing is None:
            return search, progress
        landings = search.landings.at[number].set(landing.x)
        waiting = search.waiting.at[number].set(landing.wanted)
        return search._replace(landings=landings, waiting=waiting), progress

    def ask_bisection(self, search: Search, progress: Progress) -> tuple[Search, Batch]:
        now = bisections.resumed(search.bisection, progress.best, self._box(search))
        return search._replace(bisection=now), Batch(now.x[None])

    def tell_bisection(
        self, search: Search, progress: Progress, points: Point
    ) -> tuple[Search, Progress]:
        progress = progress.enter(points)
        now = bisections.tell(search.bisection, rows(points, 0), progress, self._box(search))
        progress = progress.with_convergence(bisections.has_converged(now))
        return search._replace(bisection=now), progress

    def _bisection_due(self, search: Search, progress: Progress) -> Array:
        usual, box = search.explorers["regression"].overall.unit, self._box(search)
        return bisections.is_due(search.bisection, progress, usual, box, self.task.eps)

    def _box(self, search: Search) -> Box:
        return window(self.task, search.core.reach)

    def _turn_taken(self, name: str, search: Search, progress: Progress) -> Search:
        """Count an arm's turn, and credit it with any gain since the last turn."""
        now, own = search.round, jnp.arange(len(ARMS)) == ARMS.index(name)
        won = now.won | (own & now.gained(progress, self.task.eps))
        turns = now.turns - own.astype(jnp.int32)
        return search._replace(round=now._replace(turns=turns, won=won, best=progress.best.merit))


def over(search: Search, progress: Progress) -> Array:
    return search.round.last | progress.reached


def _has_turns(name: str, search: Search, progress: Progress) -> Array:
    return (search.round.turns[ARMS.index(name)] > 0) & ~progress.reached
