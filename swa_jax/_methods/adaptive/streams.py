"""The streams: each descends to a minimum, keeps it if it beats its home, and jumps again."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._operators import descent as descents
from swa_jax._operators import jumps, minima, noise
from swa_jax._operators.archive import SAME_MINIMUM, separation
from swa_jax._operators.descent import Descent, rounding
from swa_jax._operators.minima import Minima
from swa_jax._operators.point import Box, Landscape, Point, along, choose, finite_or_zero, rows
from swa_jax._operators.ledger import Ledger, repeat

OFFER = jumps.NUM_MOVES  # The "move" of a stream that was sent somewhere.
LAP = 4
FIRST_HOP = 0.1
HOPELESS = 3e-3
FINE = 1e-2
HOPEFUL = 1e-4
NEARBY = (1., 1., 1., 0., 1.)
HASTY = 0.5
PROBE_GUEST = 1.
PRIOR_WINS = 0.5
FEW = 0.3
HOP_MIN = 1e-4
FLOOR = (0.08, 0.04, 0.1, 0.06, 0.5)
FOLLOW = 0.6
PATIENCE = 1.0
MEMORY = 0.997
HOP_UP, HOP_DOWN = 1.2, 0.8
PRIOR = (1.0, 1.0, 1.0, 1.0, 3.0)


class Home(NamedTuple):
    """The minimum from which a stream jumps."""

    x: Array
    fun: Array
    stall: Array  # Descents since it last improved.
    hop: Array  # The width of its hops.


class Trip(NamedTuple):
    """How a stream came to its present descent, and whether that has ended."""

    move: Array
    guest: Array  # It jumped from the best minimum, not from its home.
    calm: Array  # Ticks in a row that promised too little.

    @property
    def settled(self) -> Array:
        return self.calm >= 2


class Streams(NamedTuple):
    descent: Descent
    home: Home
    trip: Trip


class Odds(NamedTuple):
    """What the streams share about their jumps."""

    wins: Array  # Recent improvements by each move.
    costs: Array  # Recent evaluations spent on each move.
    flatness: Array
    drought: Array  # Descents since the best minimum last improved.


Pack = tuple[Streams, Odds, Minima]


def start(first: Point, landings: Array, land: Landscape) -> Streams:
    """The first stream has landed on `first`. The others are about to land."""
    descent = jax.vmap(descents.begin)(landings)
    lead = descents.advance(rows(descent, 0), first, land.box, land.eps)
    descent = jax.tree.map(lambda batch, one: batch.at[0].set(one), descent, lead)
    zeros, inf = jnp.zeros_like(descent.age), jnp.full_like(descent.fun, jnp.inf)
    home = Home(landings, inf, zeros, jnp.full_like(inf, FIRST_HOP))
    return Streams(descent, home, Trip(zeros + OFFER, zeros > 0, 2 * jnp.int32(descent.gain == 0)))


def even_odds(dtype: Any) -> Odds:
    none = jnp.zeros(jumps.NUM_MOVES, dtype)
    return Odds(none, none, jnp.zeros((), dtype), jnp.zeros((), jnp.int32))


def send(stream: Streams, now: Array, x: Array) -> Streams:
    """Make one stream land at x, if `now`."""
    trip = choose(now, Trip(*map(jnp.asarray, (jnp.int32(OFFER), False, jnp.int32(0)))), stream.trip)
    return Streams(descents.land(stream.descent, now, x, jnp.zeros((), bool)), stream.home, trip)


def share_axes(streams: Streams, now: Array) -> Streams:
    """If `now`, give all streams the axes that the leader has learned."""
    descent = streams.descent
    axes = descent.curvature.axes
    axes = choose(now, jax.tree.map(lambda a: along(a[jnp.argmin(descent.fun)], a), axes), axes)
    return streams._replace(descent=descent._replace(curvature=descent.curvature._replace(axes=axes)))


def landmarks(table: Minima) -> tuple[Array, Array]:
    """The upper quartile of the minima, and the narrower of the two middle quarters."""
    low, middle, high = table.fun[jnp.maximum(table.filled - 1, 0) * jnp.arange(1, 4) // 4]
    return high, jnp.minimum(high - middle, middle - low)


def laps(
    seed: Array, pack: Pack, land: Landscape, ledger: Ledger, times: Array
) -> tuple[Pack, Ledger]:
    """Run all streams for `times` laps. The minima of a lap enter the table at its end."""

    def lap(i: Array, pack: Pack, ledger: Ledger) -> tuple[Pack, Ledger]:
        streams, odds, table = pack
        marks = landmarks(table)

        def tick(j: Array, loop: Any) -> Any:
            streams, odds, found, ledger = loop
            lower = streams.trip.settled & (streams.descent.fun < found[1])
            found = choose(lower, streams.descent[:2], found)
            streams, odds = penetrate(noise.fold(seed, i * LAP + j), streams, odds, ledger.best, table, land.box, land.eps)
            points = jax.vmap(land.point)(streams.descent.trial)
            ledger = ledger.enter(points, len(points.x))
            streams = jax.vmap(lambda s, p: flow(s, p, ledger.best.fun, marks, land))(streams, points)
            return streams, odds, found, ledger

        nothing = streams.descent.x, jnp.full_like(streams.descent.fun, jnp.inf)
        streams, odds, found, ledger = jax.lax.fori_loop(0, LAP, tick, (streams, odds, nothing, ledger))
        return (streams, odds, minima.record(table, *found, land.box)), ledger

    return repeat(times, lap, pack, ledger)


def flow(stream: Streams, point: Point, best: Array, marks: tuple[Array, Array], land: Landscape) -> Streams:
    """One tick of one stream. It settles once more precision would tell the search nothing."""
    eps = land.eps
    descent = descents.advance(stream.descent, point, land.box, eps)
    high, spacing = marks
    bar = jnp.where(stream.trip.guest, best, stream.home.fun)
    # The leader has no gap to the best, so it goes on to full precision.
    enough = HOPELESS * jnp.maximum(descent.fun - bar, 0) + HOPEFUL * (descent.fun - best)
    # The water table needs its minima to be precise beside the differences among them.
    precise = HOPELESS * jnp.maximum(descent.fun - high, 0) + FINE * spacing
    enough = jnp.where(precise > 0, jnp.minimum(enough, precise), enough)
    small = jnp.abs(descent.gain) <= finite_or_zero(enough) + rounding(descent.fun, eps)
    calm = jnp.where(descent.gain == 0, 2, jnp.where(small, stream.trip.calm + 1, 0))
    dropped = (stream.trip.move == jumps.PROBE) & (jnp.abs(descent.gain) < HASTY * (descent.fun - bar))
    descent = descent._replace(fun=jnp.where(dropped, jnp.inf, descent.fun))
    return Streams(descent, stream.home, stream.trip._replace(calm=jnp.where(dropped, 2, calm)))


def penetrate(
    seed: Array, streams: Streams, odds: Odds, best: Point, table: Minima, box: Box, eps: float
) -> tuple[Streams, Odds]:
    """Let each settled stream judge its minimum, and send it to a new landing."""
    descent, home, trip = streams
    settled, n = trip.settled, descent.x.shape[1]
    patience = PATIENCE * (30 + 2 * n)

    origin = choose(trip.guest, table.x[:1], home.x)
    returned = separation(descent.x, origin, box) < SAME_MINIMUM
    record = settled & (descent.fun < jnp.minimum(home.fun.min(), table.fun[0]))
    better = jnp.where(trip.guest, record, settled & (descent.fun < home.fun))
    # Finding the same minimum a little more precisely is no win.
    bar = jnp.where(trip.guest, table.fun[0], home.fun)
    margin = jnp.where(returned, 0.1 * (bar - best.fun), 0) + 100 * rounding(bar, eps)
    won = better & (descent.fun < bar - finite_or_zero(margin))
    tuned = home.hop * jnp.where(won | (returned & ~better) | (descent.fun == bar), HOP_UP, HOP_DOWN)
    home = Home(
        *choose(better, descent[:2], home[:2]),
        jnp.where(won, 0, home.stall + (settled & ~trip.guest & (trip.move != jumps.PROBE))),
        jnp.where(settled & (trip.move == jumps.HOP), jnp.clip(tuned, HOP_MIN, 0.5), home.hop),
    )

    made = settled[:, None] & (trip.move[:, None] == jnp.arange(jumps.NUM_MOVES)[None])
    fade = MEMORY ** settled.sum().astype(odds.wins.dtype)
    odds = Odds(
        fade * odds.wins + jnp.sum(made & won[:, None], axis=0, dtype=jnp.int32),
        fade * odds.costs + jnp.sum(made * descent.age[:, None], axis=0, dtype=jnp.int32),
        0.98 * odds.flatness + 0.02 * (settled & (descent.age == 1) & (descent.gain == 0)).mean(dtype=odds.flatness.dtype),
        jnp.where(jnp.any(won & record), 0, odds.drought + jnp.sum(settled & (trip.move != jumps.PROBE), dtype=jnp.int32)),
    )

    dice = noise.uniform(noise.bits(noise.fold(seed, 1), (2, len(settled))), home.fun.dtype)
    rates = jnp.asarray(PRIOR, odds.wins.dtype) * (odds.wins + PRIOR_WINS) / (odds.costs + odds.costs.mean() / 4 + 1)
    chances = jnp.cumsum(jnp.asarray(FLOOR, odds.wins.dtype) + rates / rates.sum())
    move = jnp.sum(dice[0, :, None] * chances[-1] > chances[None, :-1], axis=1, dtype=jnp.int32)
    move = jnp.where(((move == jumps.COOPERATE) | (move == jumps.PROBE)) & (table.filled < 3), jumps.FRESH, move)
    restart = settled & ((home.stall > patience) | jnp.isinf(home.fun))
    guest = (dice[1] * jnp.maximum(odds.drought / patience, 1) < FOLLOW) & (table.filled > 0)
    move = jnp.where(restart & ~guest, jumps.FRESH, move)
    guest = (guest | ((move == jumps.PROBE) & (PROBE_GUEST > 0.5))) & (move != jumps.FRESH)
    home = home._replace(fun=jnp.where(restart, jnp.inf, home.fun), stall=choose(~restart, home.stall, 0))

    landing = jumps.jump(seed, move, choose(guest, table.x[:1], home.x), home.hop, table, box)
    trip = choose(settled, Trip(move, guest, jnp.zeros_like(move)), trip)
    return Streams(descents.land(descent, settled, landing, jnp.asarray(NEARBY)[move] > 0.5), home, trip), odds
