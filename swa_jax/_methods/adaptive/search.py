"""The search for one objective. A round is rain, cloud and streams, and then solo descents.

The first round is the leader's descent alone, which is all that a single valley needs.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods.adaptive import bisection as bisections
from swa_jax._methods.adaptive import cloud as clouds
from swa_jax._methods.adaptive import (
    collecting,
    jumps,
    minima,
    penetration,
    sampling,
    water_table,
    windows,
)
from swa_jax._methods.adaptive import odds as odds_of
from swa_jax._methods.adaptive import rain as raining
from swa_jax._methods.adaptive import shares as sharing
from swa_jax._methods.adaptive import sky as skies
from swa_jax._methods.adaptive import solo as solos
from swa_jax._methods.adaptive import streams as streaming
from swa_jax._methods.adaptive.odds import TICKS_PER_RECORD
from swa_jax._methods.adaptive.shares import CLOUD, RAIN, SHOWER, STREAMS
from swa_jax._methods.adaptive.solo import BOWL, HOP, NOBODY, TABLE
from swa_jax._methods.adaptive.state import Round, Search, entered, in_window
from swa_jax._methods.constraints import ranked
from swa_jax._methods.ledger import Ledger
from swa_jax._methods.local import linearised
from swa_jax._methods.points import Box, Point, reflect
from swa_jax._methods.protocol import DONE, STARTS, Batch, Loop, Phase, Schedule, Shared, Task
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose, rows, take_row

# A round has this many evaluations per stream. It grows with the run, so that the fits that end
# each round react quickly at first and cost little later. It does not follow the run's luck, or
# the runs of a batch would wait for each other.
SHORTEST_ROUND, LONGEST_ROUND = 8, 96
# The longest that the leader runs alone before the others get a turn.
OPENING_TICKS, LEADER_TICKS = 1_000, 400
SURVEY = 0.6  # The most of the budget that is spent on the way to the first bowl.
MIN_DROPS = 16
# Where descents are long, eight side by side all end late. So in the first rounds, until the
# streams have brought in minima, a hop from the best point descends alone.
EARLY_ROUNDS = 9


ORDER = (
    "plan",
    Shared(("rain", "cloud")),
    "bowl",
    "reshape",
    Loop(("streams", "record")),
    "water table",
    Loop(("relay", Shared((STARTS, "solo", "bisect")))),
    "zoom",
)


class Rounds(NamedTuple):
    """The phases of the search."""

    task: Task
    lanes: int

    def schedule(self) -> Schedule:
        def left(arm: int) -> Callable[[Search, Ledger], Array]:
            return lambda search, ledger: (search.round.turns[arm] > 0) & ~ledger.reached

        def unrecorded(search: Search, _: Ledger) -> Array:
            return search.round.turns[STREAMS] % TICKS_PER_RECORD > 0

        def fit_due(search: Search, _: Ledger) -> Array:
            """The fit is dear beside a round on a cheap objective, so it waits for news."""
            return search.round.news & (search.table.filled >= water_table.first_fit(n))

        n, (_, drops, sample, _) = self.task.size, self.sizes
        fit = {"water table": fit_due}
        flow = {"streams": left(STREAMS), "relay": None}
        sample_on = {"rain": left(RAIN), "cloud": left(CLOUD)}
        sampled = sample_on | {"bowl": lambda search, _: search.offers.waiting[BOWL]} | flow
        descend = {"solo": self._solo_goes_on, "relay": None}
        alone = {
            "solo": lambda search, _: search.solo.source != NOBODY,
            "bisect": self._bisection_due,
        }
        onward = {"zoom": self._zoom_due, DONE: over, "plan": None}
        bisect = {"bisect": lambda search, ledger: bisections.going(search.bisection, ledger)}
        skew = {"reshape": lambda search, _: skies.is_skew(search.sky)}
        ticks = {"streams": unrecorded, "record": None}
        phases = {
            "plan": Phase(self.plan, sample_on | flow),
            "relay": Phase(self.relay, alone | onward),
            "solo": Phase(self.tell_solo, descend, self.ask_solo, 1),
            "streams": Phase(
                self.flow, ticks, self.penetrate, self.lanes, repeats=TICKS_PER_RECORD, stage=1
            ),
            "rain": Phase(self.collect, sampled, self.pour, drops, stage=1),
            "bowl": Phase(self.fit_rain, skew | flow, stage=1),
            "record": Phase(self.record, {"streams": left(STREAMS)} | fit | flow, stage=1),
            "water table": Phase(self.fit_table, {"relay": None}, stage=1),
            "cloud": Phase(self.drift, sampled, self.sample, sample, False, stage=1),
            "zoom": Phase(self.zoom, {"plan": None}, stage=2),
            "reshape": Phase(self.reshape, flow, stage=3),
            "bisect": Phase(self.tell_bisection, bisect | onward, self.ask_bisection, 1, stage=4),
        }
        absent = {
            "water table": not water_table.term_counts(n),
            "reshape": not raining.learns_metric(n),
            "bisect": not self.task.is_plain,
        }

        def present(named: Mapping[str, Any]) -> dict[str, Any]:
            return {name: each for name, each in named.items() if not absent.get(name)}

        phases = {name: p._replace(then=present(p.then)) for name, p in present(phases).items()}
        return Schedule(phases, {"plan": None}, ORDER)

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """The fewest points that each arm evaluates in a round in which it has a turn."""
        drops, sample = max(self.lanes, MIN_DROPS), max(self.lanes, sampling.CLOUD_SIZE)
        return TICKS_PER_RECORD * self.lanes, drops, sample, drops

    def plan(self, search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        task, lanes, number = self.task, self.lanes, search.round.number + 1
        reserve = ledger.reserve(task.size)
        gained = ledger.has_gained(task.box.around(ledger.best.x), task.eps)
        ledger = ledger.reviewed(gained, reserve)
        # Many streams are chosen for speed, so their rounds grow faster.
        evals = ledger.spent // math.ceil(16 / max(lanes / 8, 1) ** 0.5)
        evals = jnp.clip(evals, SHORTEST_ROUND * lanes, LONGEST_ROUND * lanes)
        evals = jnp.where(number > 1, evals, 0)
        surveying = search.table.filled < water_table.first_fit(task.size)
        surveying &= ledger.spent < ledger.share(SURVEY)
        shares = sharing.deal(search.shares, evals, search.sky, search.odds, ledger.spent, task)
        shares, allowance = shares._replace(best=ledger.best.standing), ledger.remaining - reserve
        shares, turns = sharing.spend(shares, self.sizes, allowance)
        last = allowance - jnp.sum(turns * jnp.asarray(self.sizes, jnp.int32)) < max(self.sizes)

        seed, box = noise.fold(search.round.seed, number), self._box(search)
        best, paid = box.to_unit(ledger.best.x), search.shares.won[SHOWER]
        sky = skies.turn(noise.fold(seed, 0), search.sky, turns[SHOWER] > 0, paid, best)
        hop = best + streaming.FIRST_HOP * noise.bell(noise.bits(seed, best.shape), best.dtype)
        early = (number > 1) & (number <= EARLY_ROUNDS) & (search.table.filled < 2)
        offers = search.offers.add(HOP, box.from_unit(reflect(hop)), early)

        ticks = TICKS_PER_RECORD * turns[STREAMS]
        turns = jnp.stack([ticks, turns[RAIN] + turns[SHOWER], turns[CLOUD]])
        now = Round(number, seed, turns, surveying, jnp.zeros((), bool), last)
        search = search._replace(round=now, shares=shares, sky=sky, offers=offers)
        return _offer_homes(search), ledger

    def pour(self, search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        sky, seed, box = search.sky, _seed(search, RAIN), self._box(search)
        return search, Batch(raining.drops(sky.falling, sky.metric, seed, self.sizes[RAIN], box))

    def collect(self, search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
        search, ledger = entered(search, ledger, points)
        rain = raining.collect(search.sky.falling, search.sky.metric, points, self._box(search))
        offers = search.offers._replace(waiting=search.offers.waiting.at[BOWL].set(True))
        search = search._replace(sky=search.sky._replace(falling=rain), offers=offers)
        return self._turn_taken(search, RAIN, ledger), ledger

    def fit_rain(self, search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        sky, box, best = skies.close_in(search.sky), self._box(search), ledger.best
        bottom = box.from_unit(sky.falling.centre)
        if (limits := best.constraints) is not None:
            bottom = linearised.project(bottom, best.x, *limits[:2], self.task.kinds, box)
        offers = search.offers.add(BOWL, bottom, sky.falling.sound)
        return search._replace(sky=sky, offers=offers), ledger

    def reshape(self, search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        sky = skies.reshaped(search.sky)
        cloud = sampling.reshaped(search.cloud, sky.falling.centre, sky.metric)
        return search._replace(sky=sky, cloud=cloud), ledger

    def _draws(self, search: Search) -> Array:
        return clouds.draws(search.cloud, _seed(search, CLOUD), self.sizes[CLOUD])

    def sample(self, search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        u = clouds.sample(search.cloud, self._draws(search))
        return search, Batch(self._box(search).from_unit(u))

    def drift(self, search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
        (search, ledger), seed = entered(search, ledger, points), _seed(search, CLOUD)
        task, fun = self._within(search), sampling.standings(points, ledger.best)
        cloud = clouds.drift(search.cloud, self._draws(search), ranked(points))
        cloud = sampling.on_lattice(cloud, task)
        cloud = sampling.renewed(
            noise.fold(seed, 0), cloud, fun, ledger.best, task, search.sky.metric
        )
        shares = search.shares._replace(rivalry=sampling.rivalry(fun, search.table))
        return self._turn_taken(search._replace(cloud=cloud, shares=shares), CLOUD, ledger), ledger

    def penetrate(self, search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        table, surveying, seed = search.table, search.round.surveying, _seed(search, STREAMS)
        task, held = self._within(search), ledger.collection
        tick = search.round.turns[STREAMS] % TICKS_PER_RECORD
        streams, entry, new = penetration.judge(search.streams, search.odds, table, ledger, task)
        odds = odds_of.note(search.odds, tick, entry)
        # One far deeper minimum would bend the first bowl, so it waits in its stream's home.
        new &= ~surveying | (streams.move != streaming.SENT)
        found = choose(new, (streams.descent.x, streams.descent.fun), search.found)
        bearings = take_row(search.bearings, tick)
        streams = penetration.penetrate(seed, streams, odds, table, surveying, task, held, bearings)
        search = search._replace(streams=streams, odds=odds, found=found)
        return search, Batch(streams.descent.trial)

    def flow(self, search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
        search, ledger = entered(search, ledger, points)
        known = ledger, search.table, self._within(search)
        streams = jax.vmap(lambda s, p: streaming.flow(s, p, *known))(search.streams, points)
        ledger = streaming.confirm(streams, streams.move == jumps.FRESH, points, ledger, known[2])
        if ledger.collection is not None:
            streams, ledger = collecting.collect(streams, ledger, search.sky.storm, self.task)
        return _counted(search._replace(streams=streams), STREAMS), ledger

    def record(self, search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        table = minima.record(search.table, *search.found, self._box(search))
        now = search.round._replace(news=search.round.news | jnp.any(table.fun != search.table.fun))
        shares = sharing.reward(search.shares, {STREAMS: True}, ledger.best.standing, self.task.eps)
        search = search._replace(odds=odds_of.review(search.odds), table=table)
        if search.bearings is not None and (metric := search.sky.metric) is not None:
            seed = noise.fold(_seed(search, STREAMS), 4)
            search = search._replace(bearings=jumps.next_bearings(seed, search.bearings, metric))
        return _offer_homes(search._replace(round=now, shares=shares)), ledger

    def fit_table(self, search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        bottom = water_table.bottom(
            search.table, self._box(search), search.round.number - 1, search.sky.metric
        )
        return search._replace(offers=search.offers.add(TABLE, *bottom)), ledger

    def relay(self, search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        """End the solo descent that has run, if any, and begin the next."""
        opening, eps, source = search.round.number == 1, self.task.eps, search.solo.source
        # The water table rests on the streams' minima. A shower may finish what any bowl began,
        # but the storm's early gains come too easily to count.
        table, best = source == TABLE, ledger.best.standing
        late = sharing.spent_storm(search.shares, search.sky, self.task) > 1
        bowl = table | ((source == BOWL) & (search.sky.local | late))
        shares = sharing.reward(search.shares, {STREAMS: table, SHOWER: bowl}, best, eps)
        travel = take_row(search.offers.x, source) - search.solo.stream.descent.x
        paid = bowl & sharing.gained(search.shares, best, eps)
        search = search._replace(
            sky=skies.measured(search.sky, paid, travel * self._box(search).per_width)
        )
        solo, streams = solos.rejoin(search.solo, search.streams)
        streams = streaming.share_axes(streams, opening)

        ticks = jnp.where(opening, OPENING_TICKS, jnp.int32(LEADER_TICKS))
        ticks = jnp.where(search.round.last, ledger.remaining, ticks)
        # The best point may lie in an earlier window.
        ticks *= jnp.all(jnp.abs(ledger.best.x) <= search.window.reach)
        solo = solo._replace(polished=jnp.minimum(solo.polished, search.table.fun[0]))
        solo, offers = solos.launch(solo, search.offers, streams, ledger, ticks, eps)
        return search._replace(shares=shares, streams=streams, offers=offers, solo=solo), ledger

    def ask_solo(self, search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        return search, solos.ask(search.solo)

    def tell_solo(self, search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
        search, ledger = entered(search, ledger, points)
        solo = solos.tell(search.solo, ledger, points, search.table, self._within(search))
        opening = (search.round.number == 1) & (search.window.turn == 0)
        independent = opening | (solo.stream.move == jumps.FRESH)
        one = rows((solo.stream, independent), None)
        ledger = streaming.confirm(*one, points, ledger, self._within(search))
        if ledger.collection is not None:
            one, ledger = collecting.collect(
                rows(solo.stream, None), ledger, search.sky.storm, self.task
            )
            solo = solo._replace(stream=rows(one, 0))
        return search._replace(solo=solo), ledger

    def ask_bisection(self, search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        now = bisections.resumed(search.bisection, ledger.best, self._box(search))
        return search._replace(bisection=now), Batch(now.x[None])

    def tell_bisection(
        self, search: Search, ledger: Ledger, points: Point
    ) -> tuple[Search, Ledger]:
        ledger = ledger.enter(points)
        now = bisections.tell(search.bisection, rows(points, 0), ledger.best, self._box(search))
        return search._replace(bisection=now), ledger

    def _solo_goes_on(self, search: Search, ledger: Ledger) -> Array:
        """A fit may crawl for long in too narrow a window, and has no curvature to lose."""
        going = solos.going(search.solo, ledger)
        return going & ~self._zoom_due(search, ledger) if self.task.linear else going

    def _bisection_due(self, search: Search, ledger: Ledger) -> Array:
        usual = search.sky.storm.unit
        return bisections.is_due(search.bisection, ledger, usual, self._box(search), self.task.eps)

    def zoom(self, search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        """Begin anew in the next window."""
        seed = noise.fold(search.round.seed, 0)
        window = windows.following(noise.fold(seed, 2), search.window, self.task.box, ledger)
        return in_window(seed, self.task, window, ledger.best.x[None], self.lanes), ledger

    def _zoom_due(self, search: Search, ledger: Ledger) -> Array:
        return windows.is_due(search.window, self.task.box, ledger, search.odds.flatness)

    def _box(self, search: Search) -> Box:
        return self.task.box.within(search.window.reach)

    def _within(self, search: Search) -> Task:
        return self.task.within(self._box(search))

    def _turn_taken(self, search: Search, arm: int, ledger: Ledger) -> Search:
        shares = sharing.reward(
            search.shares, {arm: arm != RAIN}, ledger.best.standing, self.task.eps
        )
        return _counted(search._replace(shares=shares), arm)


def over(search: Search, ledger: Ledger) -> Array:
    return search.round.last | ledger.reached


def _seed(search: Search, arm: int) -> Array:
    return noise.fold(search.round.seed, 3 * search.round.turns[arm] + arm + 2**30)


def _counted(search: Search, arm: int) -> Search:
    turns = search.round.turns - (jnp.arange(3) == arm).astype(jnp.int32)
    return search._replace(round=search.round._replace(turns=turns))


def _offer_homes(search: Search) -> Search:
    """Until a stream finds a new minimum, its home stands for it at the next update."""
    home = search.streams.home
    return search._replace(found=(home.x, jnp.where(search.round.surveying, jnp.inf, home.fun)))
