"""All that the search for one objective knows, and how it begins."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods import archive
from swa_jax._methods.adaptive import bisection as bisections
from swa_jax._methods.adaptive import cloud as clouds
from swa_jax._methods.adaptive import (
    jumps,
    minima,
    penetration,
    sampling,
    water_table,
    windows,
)
from swa_jax._methods.adaptive import odds as odds_of
from swa_jax._methods.adaptive import shares as sharing
from swa_jax._methods.adaptive import sky as skies
from swa_jax._methods.adaptive import solo as solos
from swa_jax._methods.adaptive import streams as streaming
from swa_jax._methods.adaptive.bisection import Bisection
from swa_jax._methods.adaptive.cloud import Cloud
from swa_jax._methods.adaptive.minima import Minima
from swa_jax._methods.adaptive.odds import TICKS_PER_RECORD, Odds
from swa_jax._methods.adaptive.shares import Shares
from swa_jax._methods.adaptive.sky import Sky
from swa_jax._methods.adaptive.solo import Offers, Solo
from swa_jax._methods.adaptive.streams import Stream
from swa_jax._methods.adaptive.windows import Window
from swa_jax._methods.constraints import ranked
from swa_jax._methods.ledger import Ledger
from swa_jax._methods.points import Box, Point
from swa_jax._methods.protocol import Task
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose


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
    sky: Sky
    cloud: Cloud
    streams: Stream
    odds: Odds
    table: Minima
    found: tuple[Array, Array]  # Each stream's point and value for the next update of the table.
    bearings: Array | None  # For the hops until then, if there is a metric.
    offers: Offers
    solo: Solo
    bisection: Bisection
    window: Window


def start(seed: Array, task: Task, starts: Point, lanes: int) -> Search:
    """The best start leads. The other streams will land on the other starts, or at random."""
    x = starts.x[jnp.argsort(ranked(starts))[:lanes]]
    return in_window(seed, task, windows.first(task.box.reach(x[0])), x, lanes)


def in_window(seed: Array, task: Task, window: Window, x: Array, lanes: int) -> Search:
    """The first streams land on those of the points x that are in it."""
    drawn = noise.dice(noise.fold(seed, 0), (lanes + 1, x.shape[1]), x.dtype)
    inset = 0.5 + (drawn[1:] - 0.5) * (1 - 2 * penetration.SURVEY_INSET)
    landings = task.box.within(window.reach).from_unit(inset)
    x = choose(jnp.all(jnp.abs(x) <= window.reach[None], axis=1), x, landings[: len(x)])
    streams = streaming.start(landings.at[: len(x)].set(x), task)
    streams = streams._replace(move=streams.move.at[len(x) :].set(jumps.FRESH))
    return from_streams(noise.fold(seed, 1), streams, drawn[0], window)


def from_streams(seed: Array, streams: Stream, centre: Array, window: Window) -> Search:
    """A search that knows no minimum. Its rain and cloud begin at this point of the unit box."""
    (n,), dtype = centre.shape, centre.dtype
    no, (solo, offers) = jnp.zeros((), bool), solos.start(streams)
    sky, lanes = skies.clear(centre), len(streams.move)
    return Search(
        Round(jnp.int32(0), seed, jnp.zeros(3, jnp.int32), no, no, no),
        sharing.start(dtype),
        sky,
        clouds.gather(centre, sampling.CLOUD_WIDTH),
        streams,
        odds_of.even(lanes, dtype),
        minima.empty(max(water_table.minima_needed(n), 2 * archive.SIZE), n, dtype),
        (streams.home.x, streams.home.fun),
        None if sky.metric is None else jumps.no_bearings(lanes, TICKS_PER_RECORD, n, dtype),
        offers,
        solo,
        bisections.start(centre),
        window,
    )


def with_minima(search: Search, known: archive.Kept, box: Box) -> Search:
    """Return a new search with the minima of an earlier one, whose opening descent is past."""
    table, size = search.table, min(len(search.table.fun), len(known.fun))
    x, values = table.x.at[:size].set(known.x[:size]), jnp.where(known.valid, known.fun, jnp.inf)
    fun = jnp.full_like(table.fun, jnp.inf).at[:size].set(values[:size])
    table, now = minima.of(x, fun, minima.marks(x, box)), search.round._replace(number=jnp.int32(1))
    return search._replace(table=table, round=now)


def entered(search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
    """Until a point is feasible the search is for the least violation. Then it forgets those."""
    before, ledger = ledger.best, ledger.enter(points)
    if before.constraints is None:
        return search, ledger
    table, solo, never = search.table, search.solo, jnp.full_like(before.fun, jnp.inf)
    anew = search._replace(
        streams=streaming.forget(search.streams),
        odds=odds_of.even(len(search.streams.move), never.dtype),
        table=minima.of(table.x, jnp.full_like(table.fun, jnp.inf), table.marks),
        found=(search.found[0], jnp.full_like(search.found[1], jnp.inf)),
        solo=solo._replace(stream=streaming.forget(solo.stream), polished=never, about_best=never),
        window=search.window._replace(best=never),
    )
    return choose(ledger.best.feasible & ~before.feasible, anew, search), ledger
