"""All streams side by side: each descends to a minimum, keeps it if it is better, and jumps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods.adaptive import odds as odds_of
from swa_jax._methods.adaptive import streams as streaming
from swa_jax._methods.adaptive.odds import Odds
from swa_jax._methods.adaptive.streams import Home, Landmarks, Streams, Trip
from swa_jax._operators import descent as descents
from swa_jax._operators import jumps, minima, noise, water_table
from swa_jax._operators.archive import SAME_MINIMUM, separation
from swa_jax._operators.descent import SETTLED, rounding
from swa_jax._operators.jumps import COOPERATE, FRESH, HOP, PROBE
from swa_jax._operators.ledger import Ledger, repeat
from swa_jax._operators.minima import Minima
from swa_jax._operators.passes import alone, least, stored
from swa_jax._operators.point import Landscape, choose, finite_or_zero

LAP = 4  # Ticks between updates of the table. A stream seldom settles twice in so few.
FOLLOW = 0.6  # The chance to jump from the best minimum, while that keeps improving.
# A hop that wins or falls back home widens the next, and any other narrows it.
HOP_UP, HOP_DOWN, HOP_RANGE = 1.2, 0.85, (1e-4, 0.5)
# Wins are too rare to rank the moves, so a new minimum in the top quarter earns this much too.
CONSOLATION = 0.2
SURVEY_INSET = 0.05  # A wall cuts ripples short, and such minima would mislead the bowl.
SURVEY = 0.6  # The most of the budget that is spent on the way to the first bowl.
# A minimum within this share of a typical loss, and this share of the box, is the same one.
SAME_VALUE, DRIFT = 5e-3, 0.1


class Pack(NamedTuple):
    streams: Streams
    odds: Odds
    table: Minima


def run(
    seed: Array, pack: Pack, land: Landscape, ledger: Ledger, times: Array
) -> tuple[Pack, Ledger]:
    """Run `times` laps. The minima found in a lap enter the table at its end."""
    # The first bowl needs minima that differ in every variable, as fresh landings do.
    surveying = pack.table.filled < water_table.first_fit(pack.table.x.shape[1])
    surveying &= ledger.num_evals < SURVEY * ledger.max_evals

    def lap(i: Array, pack: Pack, ledger: Ledger) -> tuple[Pack, Ledger]:
        table, marks = pack.table, streaming.landmarks(pack.table)

        def tick(j: Array, loop: Any) -> Any:
            streams, odds, found, ledger = loop
            streams, odds, new = _judge(Pack(streams, odds, table), marks, ledger.best.fun, land)
            # One far deeper minimum would bend that bowl, so it waits in its stream's home.
            new &= ~surveying | (streams.trip.move != streaming.SENT)
            found = choose(new, (streams.descent.x, streams.descent.fun), found)
            streams = _penetrate(
                noise.fold(seed, i * LAP + j), Pack(streams, odds, table), surveying, land
            )
            points = jax.vmap(land.point)(streams.descent.trial)
            ledger = ledger.enter(points, len(points.x))
            flow = jax.vmap(lambda s, point: streaming.flow(s, point, ledger.best.fun, marks, land))
            return flow(streams, points), odds, found, ledger

        homes = pack.streams.home.x, jnp.where(surveying, jnp.inf, pack.streams.home.fun)
        streams, odds, found, ledger = jax.lax.fori_loop(
            0, LAP, tick, (pack.streams, pack.odds, homes, ledger)
        )
        return Pack(streams, odds, minima.record(table, found[0], found[1], land.box)), ledger

    return repeat(times, lap, pack, ledger)


def _judge(
    pack: Pack, marks: Landmarks, best: Array, land: Landscape
) -> tuple[Streams, Odds, Array]:
    """The greedy update: a settled stream moves its home to the new minimum if that is lower.

    A guest must beat every stream, or all homes would soon lie in the leader's funnel. Also
    returns which streams have a minimum for the table.
    """
    (descent, home, trip), odds, table = pack
    origin, bar = choose(trip.guest, (table.x[:1], table.fun[:1]), (home.x, home.fun))
    fun, apart = descent.fun, separation(descent.x, origin, land.box)
    # Where minima form a continuum, as a molecule's do, only the value shows that it is the same.
    level = jnp.abs(fun - bar) + jnp.abs(descent.gain) < SAME_VALUE * odds.loss
    returned = (apart < SAME_MINIMUM) | (level & (apart < DRIFT))
    # A stream that is falling back to where it jumped from has nothing more to learn.
    wasted = returned & (fun >= bar) & (trip.move != streaming.SENT) & (descent.age > 0)
    trip = trip._replace(calm=jnp.where(wasted, SETTLED, trip.calm))
    settled = trip.settled
    record = settled & (fun < jnp.minimum(alone(least(home.fun)), table.fun[0]))
    better = jnp.where(trip.guest, record, settled & (fun < home.fun))
    # Finding the same minimum a little more precisely is no win.
    margin = jnp.where(returned, (bar - best) / 10, 0) + 100 * rounding(bar, land.eps)
    won = better & (fun < bar - finite_or_zero(margin))

    counted = settled & (trip.move != PROBE)
    hop = home.hop * jnp.where(won | (returned & ~better) | (fun == bar), HOP_UP, HOP_DOWN)
    stall = jnp.where(won, 0, home.stall + (counted & ~trip.guest))
    hop = jnp.where(settled & (trip.move == HOP), jnp.clip(hop, *HOP_RANGE), home.hop)
    reward = jnp.where(won & jnp.isfinite(bar), 1, CONSOLATION * (~returned & (fun < marks.low)))
    reward = reward.astype(fun.dtype)
    verdict = (
        better,
        (jnp.where(better, fun, home.fun), stall, hop),
        trip,
        reward,
        won & record,
        jnp.where(returned, 0, fun - bar),
        settled & ~wasted,
    )
    better, home_values, trip, reward, record, loss, new = stored(verdict)
    home = Home(choose(better, descent.x, home.x), *home_values)
    odds = odds_of.book(odds, trip.settled, trip.move, reward, descent.age)
    odds = odds_of.track(odds, trip.settled & (trip.move != PROBE), record, loss)
    return Streams(descent, home, trip), odds, new


def _penetrate(seed: Array, pack: Pack, surveying: Array, land: Landscape) -> Streams:
    """Send each settled stream to a new landing. One that has long stalled gives up its home."""
    (descent, home, trip), odds, table = pack
    settled, patience = trip.settled, 30 + 2 * descent.x.shape[1]
    dice = noise.uniform(noise.bits(noise.fold(seed, 1), (2, len(settled))), home.fun.dtype)
    move = odds_of.draw(odds, dice[0])
    move = jnp.where(((move == COOPERATE) | (move == PROBE)) & (table.filled < 3), FRESH, move)
    move = jnp.where(surveying, FRESH, move)
    follows = dice[1] * jnp.maximum(odds.drought / patience, 1) < FOLLOW
    guest = (follows | (move == PROBE)) & (table.filled > 0) & (move != FRESH)
    restart = settled & ((home.stall > patience) | jnp.isinf(home.fun))
    move = jnp.where(restart & ~guest, FRESH, move)
    trip = choose(settled, Trip(move, guest, 0 * move), trip)
    trip, fun, stall = stored((trip, jnp.where(restart, jnp.inf, home.fun), home.stall * ~restart))

    origin, inset = choose(trip.guest, table.x[:1], home.x), surveying * SURVEY_INSET
    landing = jumps.jump(seed, trip.move, origin, home.hop, table, land.box, inset)
    descent = descents.land(descent, settled, landing, trip.move != FRESH)
    return Streams(descent, home._replace(fun=fun, stall=stall), trip)
