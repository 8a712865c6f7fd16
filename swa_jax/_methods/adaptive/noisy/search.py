"""The search with noise, in epochs that grow threefold.

In each, the usual search runs on the mean over a few fixed keys, and a cloud drifts on fresh ones.
What they find is refined, and duels with the champion. The champion is refined in turn, and then
measured on keys that have decided nothing. Only that measurement reaches the ledger.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods import ledger as ledgers
from swa_jax._methods.adaptive import search as single
from swa_jax._methods.adaptive import state as usual
from swa_jax._methods.adaptive.noisy import epochs
from swa_jax._methods.adaptive.noisy import refinement as refining
from swa_jax._methods.adaptive.noisy import swarm as swarming
from swa_jax._methods.adaptive.noisy.blocks import Blocks
from swa_jax._methods.adaptive.noisy.epochs import BEST, CHAMPION, HEAT, MEASURE, SEARCH, Epoch
from swa_jax._methods.adaptive.noisy.refinement import Refinement
from swa_jax._methods.adaptive.noisy.swarm import Swarm
from swa_jax._methods.adaptive.sampling import CLOUD_SIZE
from swa_jax._methods.ledger import NEVER, Ledger, part
from swa_jax._methods.points import Box, Point, reflect
from swa_jax._methods.protocol import DONE, Batch, Phase, Schedule, Shared, Task
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose, comparable, count, finite_or_zero, rows, take_row

DUEL = 0.3  # Of a candidate's turn.
DUELLING, MEASURED = 16, 64  # Blocks.
ENTRANTS = 8  # The minima after the best, among which a heat picks the runner-up.
DRY = 20  # Descents without a record.
MORE_KEYS, FEWEST_POINTS = 4, 200  # A search that was fooled gets more keys, if it keeps so many.


class Search(NamedTuple):
    epoch: Epoch
    champion: Array
    inner: usual.Search
    ledger: Ledger  # Of the inner search, in points.
    keys: Array  # Its seed of keys,
    samples: Array  # and their number.
    before: Array  # Its best value when the epoch began.
    mark: Array  # The run's count of samples before the present batch.
    swarm: Swarm
    runner_up: Array
    candidate: Array
    refinement: Refinement


def start(seed: Array, task: Task, starts: Point, ledger: Ledger, lanes: int) -> Search:
    """The starts had one key, from this seed."""
    (inner, own), x = _inner(seed, task, starts, ledger, lanes), ledger.best.x
    epoch, swarm = epochs.before_all(noise.fold(seed, NEVER)), swarming.start(inner.cloud.centre)
    searching = inner, own, seed, jnp.int32(1), jnp.full_like(x[0], jnp.nan)
    return Search(epoch, x, *searching, jnp.int32(0), swarm, x, x, refining.start(x, task))


def _inner(
    seed: Array, task: Task, starts: Point, ledger: Ledger, lanes: int
) -> tuple[usual.Search, Ledger]:
    limits = jnp.int32(0), jnp.int32(1), jnp.full_like(ledger.target, -jnp.inf), jnp.int32(NEVER)
    own = ledgers.blank(starts, *limits, False, ledger.tolerances)
    return usual.start(noise.fold(seed, NEVER - 1), task, starts, lanes), own


OWN = "swarm", "heat", "level", "step", "duel", "measure"
ORDER = ("epoch", "plan", Shared(("rain", "cloud", *OWN)), *single.ORDER[2:], "searched")


class Rounds(NamedTuple):
    """The phases of the search."""

    task: Task
    lanes: int

    def schedule(self) -> Schedule:
        def drifting(search: Search, ledger: Ledger) -> Array:
            return swarming.generations_left(search.swarm, search.epoch, ledger.spent) > 0

        def over(search: Search, ledger: Ledger) -> Array:
            last = search.epoch.ends[MEASURE] == ledger.max_evals
            return last | ledger.reached | ledger.stalled

        swarm = {"swarm": drifting, "heat": None}
        refine = {
            "step": lambda search, ledger: refining.going(search.refinement, ledger.spent),
            "level": lambda search, _: search.refinement.level < len(refining.LEVELS),
            "duel": None,
        }
        onward = {"measure": lambda search, _: search.epoch.turn == MEASURE, "level": None}
        own = {
            "epoch": Phase(self.begin_epoch, {"plan": None}),
            "searched": Phase(lambda *both: both, swarm),
            "heat": Phase(self.tell_heat, {"level": None}, self.ask_heat, ENTRANTS**2),
            "swarm": Phase(self.tell_swarm, swarm, self.ask_swarm, CLOUD_SIZE, gradients=False),
            "level": Phase(self.tell_level, refine, self.ask_level, refining.MANY),
            "step": Phase(self.tell_step, refine, self.ask_step, refining.FEW),
            "duel": Phase(self.tell_duel, onward, self.ask_duel, 3 * DUELLING),
            "measure": Phase(self.report, {DONE: over, "epoch": None}, self.measure, MEASURED),
        }
        phases = {name: _on_fixed_keys(p) for name, p in single.Rounds(*self).schedule()[0].items()}
        phases |= {name: phase._replace(stage=1) for name, phase in own.items()}
        return Schedule(phases, {"epoch": None}, ORDER)

    def begin_epoch(self, search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        """The inner search goes on if it still gains, and else begins anew on other keys."""
        last, epoch = search.epoch, epochs.following(search.epoch, ledger)
        allowance, keys = epoch.ends[SEARCH] - ledger.spent, noise.fold(epoch.seed, 2)
        more = jnp.minimum(search.samples * MORE_KEYS, allowance // FEWEST_POINTS)
        stale = last.fooled | (comparable(search.ledger.best.standing) >= search.before)
        # A search that has run out of minima has no better use for its samples.
        spare = (search.inner.odds.drought > DRY) & ~jnp.isfinite(search.inner.table.fun[-1])
        spare &= stale & (ledger.error != 0)
        samples = jnp.maximum(jnp.where(last.fooled | spare, more, 0), search.samples)
        inner, own = _inner(keys, self.task, _unevaluated(ledger.best), ledger, self.lanes)
        anew = search._replace(inner=inner, ledger=own, keys=keys, samples=samples)
        search = choose(stale, anew, search)
        own = search.ledger._replace(max_evals=search.ledger.spent + allowance // samples)
        before, centre = comparable(own.best.standing), self._box(search).to_unit(search.champion)
        swarm = swarming.renewed(search.swarm, last.strayed, centre, self.task.eps)
        return search._replace(epoch=epoch, ledger=own, before=before, swarm=swarm), ledger

    def ask_swarm(self, search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        search = _on_fresh_keys(search, ledger)
        return search, swarming.ask(search.swarm, search.epoch, self._box(search))

    def tell_swarm(self, search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
        task = self.task.within(self._box(search))
        swarm = swarming.tell(search.swarm, search.epoch, ledger.spent, points, task)
        return search._replace(swarm=swarm), ledger

    def ask_heat(self, search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        search = _on_fresh_keys(search._replace(epoch=search.epoch._replace(turn=HEAT)), ledger)
        table = search.inner.table
        known = jnp.isfinite(table.fun[1 : 1 + ENTRANTS])
        x = choose(known, table.x[1 : 1 + ENTRANTS], search.champion[None])
        return search, self._blocks(search, jnp.maximum(count(known), 1), ENTRANTS).at(x, known)

    def tell_heat(self, search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
        means = jnp.nanmean(points.fun.reshape(ENTRANTS, ENTRANTS), axis=1)
        winner = take_row(points.x[::ENTRANTS], jnp.argmin(comparable(means)))
        return self._next_turn(search._replace(runner_up=winner), BEST), ledger

    def _next_turn(self, search: Search, turn: Any) -> Search:
        centre = self._box(search).from_unit(reflect(search.swarm.centre))
        candidates = jnp.stack([search.ledger.best.x, search.runner_up, centre, search.champion])
        x = self.task.rounded(take_row(candidates, jnp.asarray(turn - BEST)))
        epoch, refinement = search.epoch._replace(turn=turn), refining.turn_to(search.refinement, x)
        return search._replace(epoch=epoch, candidate=x, refinement=refinement)

    def ask_level(self, search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        epoch = (search := _on_fresh_keys(search, ledger)).epoch
        end = epoch.ends[epoch.turn] - part(epoch.size(epoch.turn), DUEL)
        left = jnp.maximum(end - ledger.spent, 0)
        refinement, batch = refining.ask_level(search.refinement, epoch.seed, ledger.spent, left)
        return search._replace(refinement=refinement), batch

    def tell_level(self, search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
        refinement = refining.tell_level(search.refinement, points, *self._near(search))
        return search._replace(refinement=refinement), ledger

    def ask_step(self, search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        return search, refining.ask_step(search.refinement)

    def tell_step(self, search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
        refinement = refining.tell_step(search.refinement, points, *self._near(search))
        return search._replace(refinement=refinement), ledger

    def _near(self, search: Search) -> tuple[Ledger, Task]:
        x = search.candidate
        return search.ledger, self.task.within(self.task.reals(x).around(x))

    def _blocks(self, search: Search, points: Any, size: int) -> Blocks:
        """What is left of the turn, shared among so many points."""
        epoch = search.epoch
        return Blocks.of(epoch.seed, (epoch.ends[epoch.turn] - search.mark) // points, size)

    def ask_duel(self, search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        search = _on_fresh_keys(search, ledger)
        x = jnp.stack([search.candidate, search.refinement.descent.x, search.champion])
        wanted = (jnp.arange(3) < 2) | (search.epoch.turn != CHAMPION)
        return search, self._blocks(search, 3, DUELLING).at(x, wanted)

    def tell_duel(self, search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
        each = (rows(points, slice(i * DUELLING, (i + 1) * DUELLING)) for i in range(3))
        epoch, champion = epochs.duel(search.epoch, self._blocks(search, 3, DUELLING), *each)
        search = search._replace(epoch=epoch, champion=champion)
        return self._next_turn(search, epoch.turn + 1), ledger

    def measure(self, search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        search = _on_fresh_keys(search, ledger)
        return search, self._blocks(search, 1, MEASURED).at(search.champion[None])

    def report(self, search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
        blocks = self._blocks(search, 1, MEASURED)
        error, samples = blocks.error(points.fun), ledger.spent - search.mark
        ledger = choose(
            samples > 0, ledger._replace(best=blocks.pooled(points), error=error), ledger
        )
        scatter = finite_or_zero(error * jnp.sqrt(samples.astype(error.dtype)))
        search = search._replace(swarm=search.swarm._replace(scatter=scatter))
        return search, ledger.reviewed(search.epoch.gained, jnp.int32(0))

    def _box(self, search: Search) -> Box:
        return self.task.box.within(search.inner.window.reach)


def _on_fixed_keys(phase: Phase) -> Phase:
    """A phase of the usual search, as one of this search."""

    def ask(search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        assert phase.ask is not None
        inner, batch = phase.ask(search.inner, search.ledger)
        batch = batch._replace(seeds=search.keys, samples=search.samples)
        return search._replace(inner=inner, mark=ledger.spent), batch

    def tell(search: Search, ledger: Ledger, *points: Point) -> tuple[Search, Ledger]:
        own = search.ledger
        own = own.charge((ledger.spent - search.mark) // search.samples) if points else own
        inner, own = phase.tell(search.inner, own, *points)
        return search._replace(inner=inner, ledger=own), ledger

    return phase.nested(lambda search: (search.inner, search.ledger), ask, tell, {DONE: "searched"})


def _on_fresh_keys(search: Search, ledger: Ledger) -> Search:
    epoch = search.epoch._replace(seed=noise.fold(search.epoch.seed, 0))
    return search._replace(epoch=epoch, mark=ledger.spent)


def _unevaluated(point: Point) -> Point:
    """As a batch of one."""
    blank = jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), point)._replace(x=point.x)
    if (limits := blank.constraints) is not None:
        blank = blank._replace(
            constraints=limits._replace(excess=jnp.full_like(point.fun, jnp.inf))
        )
    return rows(blank, None)
