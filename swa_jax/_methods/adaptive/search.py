"""The search for one objective. A round is rain, cloud and streams, and then solo descents.

The first round is the leader's descent alone, which is all that a single valley needs.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods import archive
from swa_jax._methods.adaptive import cloud as clouds
from swa_jax._methods.adaptive import (
    collecting,
    minima,
    penetration,
    sampling,
    water_table,
    windows,
)
from swa_jax._methods.adaptive import odds as odds_of
from swa_jax._methods.adaptive import rain as raining
from swa_jax._methods.adaptive import shares as sharing
from swa_jax._methods.adaptive import solo as solos
from swa_jax._methods.adaptive import streams as streaming
from swa_jax._methods.adaptive.cloud import Cloud
from swa_jax._methods.adaptive.minima import Minima
from swa_jax._methods.adaptive.odds import Odds
from swa_jax._methods.adaptive.rain import Rain
from swa_jax._methods.adaptive.shares import CLOUD, RAIN, STREAMS, Shares
from swa_jax._methods.adaptive.solo import BOWL, NOBODY, TABLE, Offers, Solo
from swa_jax._methods.adaptive.streams import Stream
from swa_jax._methods.adaptive.windows import Window
from swa_jax._methods.constraints import ranked
from swa_jax._methods.descent import linearised
from swa_jax._methods.ledger import Ledger
from swa_jax._methods.points import Box, Point
from swa_jax._methods.protocol import DONE, STARTS, Batch, Loop, Phase, Schedule, Shared, Task
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose, rows

# A round has this many evaluations per stream. It grows with the run, so that the fits that end
# each round react quickly at first and cost little later. It does not follow the run's luck, or
# the runs of a batch would wait for each other.
SHORTEST_ROUND, LONGEST_ROUND = 8, 96
# The longest that the leader runs alone before the others get a turn.
OPENING_TICKS, LEADER_TICKS = 1_000, 400
TICKS_PER_RECORD = 4  # Between updates of the table. A stream seldom settles twice in so few.
SURVEY = 0.6  # The most of the budget that is spent on the way to the first bowl.


class Round(NamedTuple):
    number: Array
    seed: Array
    turns: Array  # The batches that each arm has left. For the streams, the ticks.
    surveying: Array  # The first bowl needs minima that differ in every variable.
    news: Array  # The table has changed.
    last: Array


class Search(NamedTuple):
    round: Round
    shares: Shares
    rain: Rain
    cloud: Cloud
    streams: Stream
    odds: Odds
    table: Minima
    found: tuple[Array, Array]  # Each stream's point and value for the next update of the table.
    offers: Offers
    solo: Solo
    window: Window


def start(seed: Array, task: Task, starts: Point, lanes: int) -> Search:
    """The best start leads. The other streams will land on the other starts, or at random."""
    x = starts.x[jnp.argsort(ranked(starts))[:lanes]]
    return _in_window(seed, task, windows.first(task.box.reach(x[0])), x, lanes)


def _in_window(seed: Array, task: Task, window: Window, x: Array, lanes: int) -> Search:
    """The first streams land on those of the points x that are in it."""
    drawn = noise.dice(noise.fold(seed, 0), (lanes + 1, x.shape[1]), x.dtype)
    landings = task.box.within(window.reach).from_unit(drawn[1:])
    x = choose(jnp.all(jnp.abs(x) <= window.reach[None], axis=1), x, landings[: len(x)])
    streams = streaming.start(landings.at[: len(x)].set(x), task)
    return from_streams(noise.fold(seed, 1), streams, drawn[0], window)


def from_streams(seed: Array, streams: Stream, centre: Array, window: Window) -> Search:
    """A search that knows no minimum. Its rain and cloud begin at this point of the unit box."""
    (n,), dtype = centre.shape, centre.dtype
    no, (solo, offers) = jnp.zeros((), bool), solos.start(streams)
    return Search(
        Round(jnp.int32(0), seed, jnp.zeros(3, jnp.int32), no, no, no),
        sharing.start(dtype),
        raining.storm(centre, 1),
        clouds.gather(centre, sampling.CLOUD_WIDTH),
        streams,
        odds_of.even(dtype),
        minima.empty(max(water_table.minima_needed(n), 2 * archive.SIZE), n, dtype),
        (streams.home.x, streams.home.fun),
        offers,
        solo,
        window,
    )


ORDER = (
    "plan",
    Shared(("rain", "cloud")),
    "bowl",
    Loop(("streams", "record")),
    "water table",
    Loop(("relay", Shared((STARTS, "solo")))),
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

        n, (_, drops, sample) = self.task.size, self.sizes
        fit = {"water table": fit_due} if water_table.term_counts(n) else {}
        flow = {"streams": left(STREAMS), "relay": None}
        sample_on = {"rain": left(RAIN), "cloud": left(CLOUD)}
        sampled = sample_on | {"bowl": lambda search, _: search.offers.waiting[BOWL]} | flow
        descend = {"solo": lambda search, ledger: solos.going(search.solo, ledger), "relay": None}
        onward = {
            "solo": lambda search, _: search.solo.source != NOBODY,
            "zoom": self._zoom_due,
            DONE: over,
            "plan": None,
        }
        ticks = {"streams": unrecorded, "record": None}
        phases = {
            "plan": Phase(self.plan, sample_on | flow),
            "relay": Phase(self.relay, onward),
            "solo": Phase(self.tell_solo, descend, self.ask_solo, 1),
            "streams": Phase(
                self.flow, ticks, self.penetrate, self.lanes, repeats=TICKS_PER_RECORD, stage=1
            ),
            "rain": Phase(self.collect, sampled, self.pour, drops, stage=1),
            "bowl": Phase(self.fit_rain, flow, stage=1),
            "record": Phase(self.record, {"streams": left(STREAMS)} | fit | flow, stage=1),
            "water table": Phase(self.fit_table, {"relay": None}, stage=1),
            "cloud": Phase(self.drift, sampled, self.sample, sample, False, stage=1),
            "zoom": Phase(self.zoom, {"plan": None}, stage=2),
        }
        if not fit:
            del phases["water table"]
        return Schedule(phases, {"plan": None}, ORDER)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The fewest points that each arm evaluates in a round in which it has a turn."""
        drops, sample = max(self.lanes, sampling.MIN_DROPS), max(self.lanes, sampling.CLOUD_SIZE)
        return TICKS_PER_RECORD * self.lanes, drops, sample

    def plan(self, search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        task, lanes, number = self.task, self.lanes, search.round.number + 1
        reserve = ledger.reserve(task.size)
        ledger = ledger.reviewed(ledger.has_gained(task.box, task.eps), reserve)
        # Many streams are chosen for speed, so their rounds grow faster.
        evals = ledger.spent // math.ceil(16 / max(lanes / 8, 1) ** 0.5)
        evals = jnp.clip(evals, SHORTEST_ROUND * lanes, LONGEST_ROUND * lanes)
        evals = jnp.where(number > 1, evals, 0)
        known = search.rain, search.odds.flatness, ledger.spent
        shares = sharing.deal(search.shares, evals, *known, plain=not task.kinds.total)
        shares, allowance = shares._replace(best=ledger.best.standing), ledger.remaining - reserve
        shares, turns = sharing.spend(shares, self.sizes, allowance)
        last = allowance - jnp.sum(turns * jnp.asarray(self.sizes, jnp.int32)) < max(self.sizes)

        surveying = search.table.filled < water_table.first_fit(task.size)
        surveying &= ledger.spent < ledger.share(SURVEY)
        turns *= jnp.array([TICKS_PER_RECORD, 1, 1], jnp.int32)
        seed = noise.fold(search.round.seed, number)
        now = Round(number, seed, turns, surveying, jnp.zeros((), bool), last)
        return _offer_homes(search._replace(round=now, shares=shares)), ledger

    def pour(self, search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        drops = raining.drops(search.rain, _seed(search, RAIN), self.sizes[RAIN], self._box(search))
        return search, Batch(drops)

    def collect(self, search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
        search, ledger = _entered(search, ledger, points)
        rain = raining.collect(search.rain, points, self._box(search))
        offers = search.offers._replace(waiting=search.offers.waiting.at[BOWL].set(True))
        return self._turn_taken(search._replace(rain=rain, offers=offers), RAIN, ledger), ledger

    def fit_rain(self, search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        rain, sound = sampling.close_in(search.rain)
        box, best = self._box(search), ledger.best
        bottom = box.from_unit(rain.centre)
        if (limits := best.constraints) is not None:
            bottom = linearised.project(bottom, best.x, *limits[:2], self.task.kinds, box)
        offers = search.offers.add(BOWL, bottom, sound)
        shares = search.shares._replace(funnel=sound)
        return search._replace(rain=rain, offers=offers, shares=shares), ledger

    def _draws(self, search: Search) -> Array:
        return clouds.draws(search.cloud, _seed(search, CLOUD), self.sizes[CLOUD])

    def sample(self, search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        u = clouds.sample(search.cloud, self._draws(search))
        return search, Batch(self._box(search).from_unit(u))

    def drift(self, search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
        (search, ledger), seed = _entered(search, ledger, points), _seed(search, CLOUD)
        task, fun = self._within(search), sampling.standings(points, ledger.best)
        cloud = clouds.drift(search.cloud, self._draws(search), ranked(points))
        if task.whole is not None:
            cloud = clouds.with_margin(cloud, jnp.where(task.whole, task.box.per_width, 0))
        cloud = sampling.renewed(noise.fold(seed, 0), cloud, fun, ledger.best, task)
        shares = search.shares._replace(rivalry=sampling.rivalry(fun, search.table))
        return self._turn_taken(search._replace(cloud=cloud, shares=shares), CLOUD, ledger), ledger

    def penetrate(self, search: Search, ledger: Ledger) -> tuple[Search, Batch]:
        table, surveying, seed = search.table, search.round.surveying, _seed(search, STREAMS)
        streams, odds, new = penetration.judge(
            search.streams, search.odds, table, ledger, self._within(search)
        )
        # One far deeper minimum would bend the first bowl, so it waits in its stream's home.
        new &= ~surveying | (streams.move != streaming.SENT)
        found = choose(new, (streams.descent.x, streams.descent.fun), search.found)
        streams = penetration.penetrate(
            seed, streams, odds, table, surveying, self._within(search), ledger.collection
        )
        return search._replace(streams=streams, odds=odds, found=found), Batch(
            streams.descent.trial
        )

    def flow(self, search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
        search, ledger = _entered(search, ledger, points)
        known = ledger, search.table, self._within(search)
        streams = jax.vmap(lambda s, p: streaming.flow(s, p, *known))(search.streams, points)
        if ledger.collection is not None:
            streams, ledger = collecting.collect(streams, ledger, search.rain, self.task)
        return _counted(search._replace(streams=streams), STREAMS), ledger

    def record(self, search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        table = minima.record(search.table, *search.found, self._box(search))
        now = search.round._replace(news=search.round.news | jnp.any(table.fun != search.table.fun))
        shares = sharing.reward(search.shares, STREAMS, ledger.best.standing, self.task.eps)
        return _offer_homes(search._replace(round=now, shares=shares, table=table)), ledger

    def fit_table(self, search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        bottom = water_table.bottom(search.table, self._box(search), search.round.number - 1)
        return search._replace(offers=search.offers.add(TABLE, *bottom)), ledger

    def relay(self, search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        """End the solo descent that has run, if any, and begin the next."""
        opening, eps = search.round.number == 1, self.task.eps
        # The water table rests on the streams' minima. The other two descents earn nothing.
        arm = jnp.where(search.solo.source == TABLE, STREAMS, RAIN)
        shares = sharing.reward(search.shares, arm, ledger.best.standing, eps)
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
        search, ledger = _entered(search, ledger, points)
        solo = solos.tell(search.solo, ledger, points, search.table, self._within(search))
        if ledger.collection is not None:
            one, ledger = collecting.collect(
                rows(solo.stream, None), ledger, search.rain, self.task
            )
            solo = solo._replace(stream=rows(one, 0))
        return search._replace(solo=solo), ledger

    def zoom(self, search: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        """Begin anew in the next window."""
        seed = noise.fold(search.round.seed, 0)
        window = windows.following(noise.fold(seed, 2), search.window, self.task.box, ledger)
        return _in_window(seed, self.task, window, ledger.best.x[None], self.lanes), ledger

    def _zoom_due(self, search: Search, ledger: Ledger) -> Array:
        return windows.is_due(search.window, self.task.box, ledger, search.odds.flatness)

    def _box(self, search: Search) -> Box:
        return self.task.box.within(search.window.reach)

    def _within(self, search: Search) -> Task:
        return dataclasses.replace(self.task, box=self._box(search))

    def _turn_taken(self, search: Search, arm: int, ledger: Ledger) -> Search:
        shares = sharing.reward(search.shares, arm, ledger.best.standing, self.task.eps)
        return _counted(search._replace(shares=shares), arm)


def over(search: Search, ledger: Ledger) -> Array:
    return search.round.last | ledger.reached


def _entered(search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
    """Until a point is feasible the search is for the least violation. Then it forgets those."""
    before, ledger = ledger.best, ledger.enter(points)
    if before.constraints is None:
        return search, ledger
    table, solo, never = search.table, search.solo, jnp.full_like(before.fun, jnp.inf)
    anew = search._replace(
        streams=streaming.forget(search.streams),
        odds=odds_of.even(never.dtype),
        table=minima.of(table.x, jnp.full_like(table.fun, jnp.inf), table.marks),
        found=(search.found[0], jnp.full_like(search.found[1], jnp.inf)),
        solo=solo._replace(stream=streaming.forget(solo.stream), polished=never, about_best=never),
        window=search.window._replace(best=never),
    )
    return choose(ledger.best.feasible & ~before.feasible, anew, search), ledger


def _seed(search: Search, arm: int) -> Array:
    return noise.fold(search.round.seed, 3 * search.round.turns[arm] + arm + 2**30)


def _counted(search: Search, arm: int) -> Search:
    turns = search.round.turns - (jnp.arange(3) == arm).astype(jnp.int32)
    return search._replace(round=search.round._replace(turns=turns))


def _offer_homes(search: Search) -> Search:
    """Until a stream finds a new minimum, its home stands for it at the next update."""
    home = search.streams.home
    return search._replace(found=(home.x, jnp.where(search.round.surveying, jnp.inf, home.fun)))
