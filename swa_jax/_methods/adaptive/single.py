"""The search for one objective. A step is rain, cloud and streams, and then solo descents."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.adaptive import laps, solo, weather
from swa_jax._methods.adaptive import odds as odds_of
from swa_jax._methods.adaptive import shares as sharing
from swa_jax._methods.adaptive import streams as streaming
from swa_jax._methods.adaptive.laps import Pack
from swa_jax._methods.adaptive.shares import CLOUD, RAIN, STREAMS, Shares
from swa_jax._methods.adaptive.weather import Sky
from swa_jax._operators import archive, minima, noise, polish, water_table
from swa_jax._operators.descent import rounding
from swa_jax._operators.ledger import Ledger, when
from swa_jax._operators.passes import alone, anywhere
from swa_jax._operators.point import Landscape, Point, comparable

# A step has this many evaluations per stream. It grows with the run, so that the fits that end
# each step react quickly at first and cost little later. It does not follow the run's luck, or the
# runs of a batch would wait for each other.
SHORTEST_STEP, LONGEST_STEP = 8, 96
# The longest that the leader runs alone before the others get a turn.
OPENING_TICKS, LEADER_TICKS = 1_000, 400


class Search(NamedTuple):
    pack: Pack
    sky: Sky
    shares: Shares
    polished: Array  # The lowest value at which a descent has ended.
    steps: Array
    over: Array


def start(seed: Array, land: Landscape, starts: Point, lanes: int) -> Search:
    """The best start leads. The other streams will land on the other starts, or at random."""
    n, dtype = starts.x.shape[1], starts.x.dtype
    drawn = noise.uniform(noise.bits(seed, (lanes + 1, n)), dtype)
    order = jnp.argsort(comparable(starts.fun))[:lanes]
    landings = land.box.from_unit(drawn[1:]).at[: len(order)].set(starts.x[order])
    table = minima.empty(max(water_table.minima_needed(n), 2 * archive.SIZE), n, dtype)
    return Search(
        Pack(streaming.start(landings), odds_of.even(dtype), table),
        weather.start(drawn[0]),
        sharing.start(dtype),
        jnp.full((), jnp.inf, dtype),
        jnp.zeros((), jnp.int32),
        jnp.zeros((), bool),
    )


def step(seed: Array, search: Search, land: Landscape, ledger: Ledger) -> tuple[Search, Ledger]:
    """The first step is one descent alone, which is all that a single valley needs."""
    lanes, n = search.pack.streams.descent.x.shape
    sizes = laps.LAP * lanes, *weather.batch_sizes(lanes)
    opening, limit = search.steps == 0, ledger.max_evals - polish.reserve(ledger, n)
    # Many streams are chosen for speed, so their steps grow faster.
    evals = ledger.num_evals // math.ceil(16 / max(lanes / 8, 1) ** 0.5)
    evals = jnp.clip(evals, SHORTEST_STEP * lanes, LONGEST_STEP * lanes) * ~opening
    shares = sharing.deal(
        search.shares, evals, search.sky, search.pack.odds.flatness, ledger.num_evals
    )

    def turns(arm: int, ledger: Ledger) -> Array:
        return (
            jnp.minimum(shares.owed[arm].astype(jnp.int32), limit - ledger.num_evals) // sizes[arm]
        )

    seeds = [noise.fold(seed, arm) for arm in range(3)]
    sky, rained, bowl = weather.pour(
        seeds[RAIN], search.sky, land, ledger, sizes[RAIN], turns(RAIN, ledger)
    )
    sky, blown = weather.blow(
        seeds[CLOUD], sky, search.pack.table, land, rained, sizes[CLOUD], turns(CLOUD, rained)
    )
    (streams, odds, table), flowed = laps.run(
        seeds[STREAMS], search.pack, land, blown, turns(STREAMS, blown)
    )

    closing = limit - flowed.num_evals < max(sizes)
    # The fit is dear beside a step on a cheap objective, so it waits for news.
    news = alone(anywhere(table.fun != search.pack.table.fun))

    def fit(offer: tuple[Array, Array], ledger: Ledger) -> tuple[tuple[Array, Array], Ledger]:
        # The flag is false. Without it, XLA would lift the whole fit out of `when`.
        unseen = table._replace(fun=jnp.where(offer[1], jnp.inf, table.fun))
        return water_table.bottom(unseen, land.box, search.steps), ledger

    due = news & (table.filled >= water_table.first_fit(n))
    fitted, _ = when(due, fit, (table.x[0], jnp.zeros((), bool)), flowed)
    offers = [bowl, fitted]
    ticks = jnp.where(closing, flowed.remaining, jnp.where(opening, OPENING_TICKS, LEADER_TICKS))
    polished = jnp.minimum(search.polished, table.fun[0])
    streams, polished, end, bests = solo.descend(
        offers, streams, polished, table, land, flowed, ticks
    )

    values = jnp.concatenate(
        [jnp.stack([mark.best.fun for mark in (rained, blown, flowed)]), bests]
    )
    by_cloud, by_streams, by_bowl, by_table, _ = values[1:] < values[:-1] - 100 * rounding(
        values[:-1], land.eps
    )
    used = jnp.diff(jnp.stack([mark.num_evals for mark in (ledger, rained, blown, flowed)]))
    won = jnp.stack([by_streams | by_table, by_bowl, by_cloud])
    shares = sharing.settle(shares, jnp.roll(used, 1), won, ledger.num_evals, end.num_evals)
    over = closing | end.reached
    streams = streaming.share_axes(streams, opening)
    pack = Pack(streams, odds, table)
    return Search(pack, sky, shares, polished, search.steps + 1, over), end
