"""The search with noise, in epochs that grow threefold.

In each, the usual search runs on the mean over a few fixed keys, and a cloud drifts on fresh ones.
What they find is refined, and duels with the champion. The champion is refined in turn, and then
measured on keys that have decided nothing. Only that measurement reaches the ledger.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._methods import ledger as ledgers
from swa_jax._methods.adaptive import cloud as clouds
from swa_jax._methods.adaptive import search as single
from swa_jax._methods.adaptive import state as usual
from swa_jax._methods.adaptive.cloud import Cloud
from swa_jax._methods.adaptive.noisy import refinement as refining
from swa_jax._methods.adaptive.noisy.blocks import Blocks, excess
from swa_jax._methods.adaptive.noisy.refinement import Refinement
from swa_jax._methods.adaptive.sampling import CLOUD_SIZE, CLOUD_WIDTH
from swa_jax._methods.constraints import ranked
from swa_jax._methods.ledger import NEVER, SURE, Ledger
from swa_jax._methods.points import Box, Point, reflect
from swa_jax._methods.protocol import DONE, Batch, Phase, Schedule, Shared, Task
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose, comparable, count, finite_or_zero, rows, take_row

# The turns of an epoch. Four candidates each have one, and the measurement takes what is left.
SEARCH, SWARM, HEAT, BEST, RUNNER_UP, CENTRE, CHAMPION, MEASURE = range(8)
# Their shares: while the search leads, while the cloud does, and where no noise has shown.
SHARES = (
    (0.28, 0.15, 0.06, 0.07, 0.06, 0.05, 0.24),
    (0.10, 0.52, 0.02, 0.04, 0.03, 0.10, 0.10),
    (0.90, 0.00, 0.00, 0.02, 0.01, 0.00, 0.02),
)
SHORTEST, GROWTH = 400, 3
DUEL = 0.3  # Of a candidate's turn.
DUELLING, MEASURED = 16, 64  # Blocks.
ENTRANTS = 8  # The minima after the best, among which a heat picks the runner-up.
MORE_KEYS, FEWEST_POINTS = 4, 200  # A search that was fooled gets more keys, if it keeps so many.
AUDIBLE, WIDEN = 3.0, 1.05  # A cloud widens while its values vary less than so many noises.
GENERATIONS = 150  # A cloud that could have more in its turn takes more samples at each point.


class Epoch(NamedTuple):
    seed: Array  # It changes with each batch of fresh keys.
    turn: Array
    ends: Array  # The count of samples at which each turn must end.
    gained: Array  # The champion has surely become better.
    fooled: Array  # The best on the fixed keys is surely not the best.
    strayed: Array  # The cloud's centre is surely worse than the champion.
    cloud_leads: Array  # It made the last sure gain, or slopes have led the champion astray.


class Search(NamedTuple):
    epoch: Epoch
    champion: Array
    inner: usual.Search
    ledger: Ledger  # Of the inner search, in points.
    keys: Array  # Its seed of keys,
    samples: Array  # and their number.
    before: Array  # Its best value when the epoch began.
    mark: Array  # The run's count of samples before the present batch or turn.
    cloud: Cloud
    centre: Array  # Its recent mean, in the unit box.
    scatter: Array  # The standard deviation of one sample, as last measured.
    runner_up: Array
    candidate: Array
    refinement: Refinement


def start(seed: Array, task: Task, starts: Point, ledger: Ledger, lanes: int) -> Search:
    """The starts had one key, from this seed."""
    (inner, own), x = _inner(seed, task, starts, ledger, lanes), ledger.best.x
    zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    epoch = Epoch(noise.fold(seed, NEVER), zero, jnp.tile(zero, MEASURE + 1), no, no, no, no)
    cloud = clouds.gather(inner.cloud.centre, CLOUD_WIDTH)
    searching = inner, own, seed, zero + 1, jnp.full_like(x[0], jnp.nan), zero
    return Search(
        epoch, x, *searching, cloud, cloud.centre, 0 * x[0], x, x, refining.start(x, task)
    )


def _inner(
    seed: Array, task: Task, starts: Point, ledger: Ledger, lanes: int
) -> tuple[usual.Search, Ledger]:
    limits = jnp.int32(0), jnp.int32(1), jnp.full_like(ledger.target, -jnp.inf), jnp.int32(NEVER)
    own = ledgers.blank(starts, *limits, False, ledger.tolerance)
    return usual.start(noise.fold(seed, NEVER - 1), task, starts, lanes), own


OWN = "swarm", "heat", "level", "step", "duel", "measure"
ORDER = ("epoch", "plan", Shared(("rain", "cloud", *OWN)), *single.ORDER[2:], "searched")


class Rounds(NamedTuple):
    """The phases of the search."""

    task: Task
    lanes: int

    def schedule(self) -> Schedule:
        def swarming(search: Search, ledger: Ledger) -> Array:
            return search.epoch.ends[SWARM] - ledger.spent >= CLOUD_SIZE * self._density(search)

        def over(search: Search, ledger: Ledger) -> Array:
            last = search.epoch.ends[MEASURE] == ledger.max_evals
            return last | ledger.reached | ledger.stalled

        swarm = {"swarm": swarming, "heat": None}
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
            "swarm": Phase(self.drift, swarm, self.swarm, CLOUD_SIZE, gradients=False),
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
        epoch, spent, no = search.epoch, ledger.spent, jnp.zeros((), bool)
        ends = ledger.max_evals // jnp.asarray(GROWTH ** np.arange(19), jnp.int32)
        end = jnp.where((ends >= SHORTEST) & (ends // 2 >= spent), ends, ends[0]).min()
        kind = jnp.where(ledger.error == 0, 2, epoch.cloud_leads)
        shares = jnp.asarray(np.cumsum(SHARES, axis=1), jnp.float32)[kind]
        ends = jnp.append(spent + (shares * (end - spent).astype(shares.dtype)).astype(int), end)
        ends, seed = ends.astype(jnp.int32), noise.fold(epoch.seed, 1)

        allowance, keys = ends[SEARCH] - spent, noise.fold(seed, 2)
        more = jnp.minimum(search.samples * MORE_KEYS, allowance // FEWEST_POINTS)
        stale = epoch.fooled | (comparable(search.ledger.best.standing) >= search.before)
        # A search that has run out of minima has no better use for its samples.
        spare = stale & (ledger.error > 0) & ~jnp.isfinite(search.inner.table.fun[-1])
        samples = jnp.maximum(jnp.where(epoch.fooled | spare, more, 0), search.samples)
        inner, own = _inner(keys, self.task, _unevaluated(ledger.best), ledger, self.lanes)
        anew = search._replace(inner=inner, ledger=own, keys=keys, samples=samples)
        search = choose(stale, anew, search)
        own = search.ledger._replace(max_evals=search.ledger.spent + allowance // samples)

        extent = clouds.extent(search.cloud)
        alive = (extent > jnp.where(epoch.strayed, CLOUD_WIDTH / 10, self.task.eps)) & (extent < 1)
        cloud = clouds.gather(self._box(search).to_unit(search.champion), CLOUD_WIDTH)
        return search._replace(
            epoch=Epoch(seed, jnp.int32(SEARCH), ends, no, no, no, epoch.cloud_leads),
            ledger=own,
            before=comparable(own.best.standing),
            cloud=choose(alive, search.cloud, cloud),
        ), ledger

    def ask_heat(self, search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        search = search._replace(mark=ledger.spent, epoch=search.epoch._replace(turn=HEAT))
        search, table = _with_fresh_seed(search)[0], search.inner.table
        known = jnp.isfinite(table.fun[1 : 1 + ENTRANTS])
        x = choose(known, table.x[1 : 1 + ENTRANTS], search.champion[None])
        return search, self._blocks(search, jnp.maximum(count(known), 1), ENTRANTS).at(x, known)

    def tell_heat(self, search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
        means = jnp.nanmean(points.fun.reshape(ENTRANTS, ENTRANTS), axis=1)
        winner = take_row(points.x[::ENTRANTS], jnp.argmin(comparable(means)))
        return self._next_turn(search._replace(runner_up=winner), BEST), ledger

    def _next_turn(self, search: Search, turn: Any) -> Search:
        centre = self._box(search).from_unit(reflect(search.centre))
        candidates = jnp.stack([search.ledger.best.x, search.runner_up, centre, search.champion])
        x = self.task.rounded(take_row(candidates, jnp.asarray(turn - BEST)))
        epoch, refinement = search.epoch._replace(turn=turn), refining.turn_to(search.refinement, x)
        return search._replace(epoch=epoch, candidate=x, refinement=refinement)

    def _density(self, search: Search) -> Array:
        """The samples at each point of the cloud."""
        ends = search.epoch.ends
        return jnp.maximum((ends[SWARM] - ends[SEARCH]) // (CLOUD_SIZE * GENERATIONS), 1)

    def swarm(self, search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        search, seed = _with_fresh_seed(search)
        u = clouds.sample(search.cloud, clouds.draws(search.cloud, seed, CLOUD_SIZE))
        x = self._box(search).from_unit(u)
        return search, Batch(x, True, noise.fold(seed, 2), self._density(search))

    def drift(self, search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
        z = clouds.draws(search.cloud, search.epoch.seed, CLOUD_SIZE)
        cloud = clouds.drift(search.cloud, z, ranked(points))
        # One that shrank into the noise would learn nothing more.
        scatter = search.scatter / jnp.sqrt(self._density(search).astype(z.dtype))
        drowned = (jnp.nanstd(points.fun) < AUDIBLE * scatter) & (
            clouds.extent(cloud) < CLOUD_WIDTH / 2
        )
        cloud = cloud._replace(width=jnp.where(drowned, WIDEN * search.cloud.width, cloud.width))
        if (whole := self.task.whole) is not None:
            cloud = clouds.with_margin(cloud, jnp.where(whole, self._box(search).per_width, 0))
        # Noise makes the centre wander, so it is averaged over the second half of the turn.
        ends, cost = search.epoch.ends, CLOUD_SIZE * self._density(search)
        since = (ledger.spent - ends[SWARM] + (ends[SWARM] - ends[SEARCH]) // 2) // cost
        centre = search.centre + (cloud.centre - search.centre) / jnp.maximum(since, 1).astype(
            z.dtype
        )
        return search._replace(cloud=cloud, centre=centre), ledger

    def ask_level(self, search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        (search, seed), turn = _with_fresh_seed(search), search.epoch.turn
        end = search.epoch.ends[turn]
        duel = (DUEL * (end - search.epoch.ends[turn - 1]).astype(jnp.float32)).astype(jnp.int32)
        left = jnp.maximum(end - duel - ledger.spent, 0)
        refinement, batch = refining.ask_level(search.refinement, seed, ledger.spent, left)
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
        return search.ledger, self.task.within(self.task.box.around(search.candidate))

    def _blocks(self, search: Search, points: Any, size: int) -> Blocks:
        """What is left of the turn, shared among so many points."""
        epoch = search.epoch
        return Blocks.of(epoch.seed, (epoch.ends[epoch.turn] - search.mark) // points, size)

    def ask_duel(self, search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        search = _with_fresh_seed(search._replace(mark=ledger.spent))[0]
        x = jnp.stack([search.candidate, search.refinement.descent.x, search.champion])
        wanted = (jnp.arange(3) < 2) | (search.epoch.turn != CHAMPION)
        return search, self._blocks(search, 3, DUELLING).at(x, wanted)

    def tell_duel(self, search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
        blocks, epoch, turn = self._blocks(search, 3, DUELLING), search.epoch, search.epoch.turn
        found, refined, champion = (
            rows(points, slice(i * DUELLING, (i + 1) * DUELLING)) for i in range(3)
        )
        rival = choose(refining.stands(blocks, found, refined), refined, found)
        behind, doubt = excess(blocks, rival, choose(turn == CHAMPION, found, champion))
        better, worse = behind < -SURE * doubt, behind > SURE * doubt
        # A cloud that leads has averaged far more samples than a duel does.
        wins = jnp.where(
            epoch.cloud_leads,
            jnp.where(turn == CENTRE, behind < jnp.inf, better) & ~worse,
            behind < 0,
        )
        # If nothing could be measured, the search knows best.
        wins |= (turn == CHAMPION) | (jnp.isnan(behind) & (turn == BEST))
        harm, error = excess(blocks, refined, found)
        misled = (turn == CHAMPION) & (harm > refining.DOUBT * error) & jnp.isfinite(harm)
        epoch = epoch._replace(
            gained=epoch.gained | better,
            fooled=epoch.fooled | jnp.where(turn == BEST, worse, better & (turn < CHAMPION)),
            strayed=epoch.strayed | (worse & (turn == CENTRE)),
            cloud_leads=misled | jnp.where(better, turn == CENTRE, epoch.cloud_leads),
        )
        search = search._replace(epoch=epoch, champion=jnp.where(wins, rival.x[0], search.champion))
        return self._next_turn(search, turn + 1), ledger

    def measure(self, search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        search = _with_fresh_seed(search._replace(mark=ledger.spent))[0]
        return search, self._blocks(search, 1, MEASURED).at(search.champion[None])

    def report(self, search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
        blocks = self._blocks(search, 1, MEASURED)
        measured = ledger._replace(best=blocks.pooled(points), error=blocks.error(points.fun))
        ledger = choose(blocks.used[0], measured, ledger)
        assert ledger.error is not None
        scatter = ledger.error * jnp.sqrt((ledger.spent - search.mark).astype(ledger.error.dtype))
        search = search._replace(scatter=finite_or_zero(scatter))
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

    def asked_of_inner(holds: Callable[[Any, Ledger], Array] | None) -> Any:
        return holds and (lambda search, _: holds(search.inner, search.ledger))

    then = {"searched" if to == DONE else to: asked_of_inner(c) for to, c in phase.then.items()}
    return phase._replace(tell=tell, then=then, ask=phase.ask and ask)


def _with_fresh_seed(search: Search) -> tuple[Search, Array]:
    seed = noise.fold(search.epoch.seed, 0)
    return search._replace(epoch=search.epoch._replace(seed=seed)), seed


def _unevaluated(point: Point) -> Point:
    """As a batch of one."""
    blank = jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), point)._replace(x=point.x)
    if (limits := blank.constraints) is not None:
        blank = blank._replace(
            constraints=limits._replace(excess=jnp.full_like(point.fun, jnp.inf))
        )
    return rows(blank, None)
