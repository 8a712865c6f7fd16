"""The streams, and how far each one follows its descent."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._operators import descent as descents
from swa_jax._operators import jumps
from swa_jax._operators.descent import SETTLED, Descent, count_calm, rounding
from swa_jax._operators.minima import Minima
from swa_jax._operators.passes import stored
from swa_jax._operators.point import Landscape, Point, along, choose, finite_or_zero

SENT = jumps.NUM_MOVES  # The "move" of a stream that did not choose its landing.
FIRST_HOP = 0.1

# A descent ends when a step promises less than these shares of:
HOPELESS = 5e-3  # its gap to the value that it must beat,
HOPEFUL = 1e-4  # plus its gap to the best, which is 0 for the leader;
FINE = 1e-2  # but, for the water table's sake, at most the spacing of the minima.
HASTY = 0.5  # A probe is dropped as soon as it promises less than this share of its gap.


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
    calm: Array

    @property
    def settled(self) -> Array:
        return self.calm >= SETTLED


class Streams(NamedTuple):
    descent: Descent
    home: Home
    trip: Trip


class Landmarks(NamedTuple):
    """Values that sum up the table of minima."""

    low: Array  # The lower quartile.
    high: Array  # The upper quartile.
    spacing: Array  # The narrower of the two middle quarters.


def start(landings: Array) -> Streams:
    """Streams that are about to land."""
    descent = jax.vmap(descents.begin)(landings)
    zeros, inf = jnp.zeros_like(descent.age), jnp.full_like(descent.fun, jnp.inf)
    home = Home(landings, inf, zeros, jnp.full_like(inf, FIRST_HOP))
    return Streams(descent, home, Trip(zeros + SENT, zeros > 0, zeros))


def take(streams: Streams, lane: Array) -> Streams:
    index = lane.astype(jnp.uint32)  # A signed index costs a check for each array.
    return jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, index, keepdims=False), streams)


def put(streams: Streams, lane: Array, stream: Streams) -> Streams:
    index = lane.astype(jnp.uint32)
    return jax.tree.map(
        lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, index, 0), streams, stream
    )


def send(stream: Streams, now: Array, x: Array) -> Streams:
    """Make one stream land at x, if `now`."""
    no = jnp.zeros((), bool)
    trip = choose(now, Trip(jnp.int32(SENT), no, jnp.int32(0)), stream.trip)
    return Streams(descents.land(stream.descent, now, x, no), stream.home, trip)


def share_axes(streams: Streams, now: Array) -> Streams:
    """If `now`, give all streams the axes that the leader has learned."""
    descent, axes = streams.descent, streams.descent.curvature.axes
    leader = jnp.argmin(descent.fun)
    axes = choose(now, jax.tree.map(lambda a: along(a[leader], a), axes), axes)
    return streams._replace(
        descent=descent._replace(curvature=descent.curvature._replace(axes=axes))
    )


def landmarks(table: Minima) -> Landmarks:
    low, middle, high = table.fun[jnp.maximum(table.filled - 1, 0) * jnp.arange(1, 4) // 4]
    return Landmarks(low, high, jnp.minimum(high - middle, middle - low))


def flow(stream: Streams, point: Point, best: Array, marks: Landmarks, land: Landscape) -> Streams:
    """One tick of one stream. It settles once more precision would tell the search nothing."""
    descent, trip = descents.advance(stream.descent, point, land.box, land.eps), stream.trip
    gap = descent.fun - jnp.where(trip.guest, best, stream.home.fun)
    enough = HOPELESS * jnp.maximum(gap, 0) + HOPEFUL * (descent.fun - best)
    precise = HOPELESS * jnp.maximum(descent.fun - marks.high, 0) + FINE * marks.spacing
    enough = jnp.where(precise > 0, jnp.minimum(enough, precise), enough)
    calm = count_calm(
        trip.calm, descent.gain, finite_or_zero(enough) + rounding(descent.fun, land.eps)
    )

    hopeless = (trip.move == jumps.PROBE) & (jnp.abs(descent.gain) < HASTY * gap)
    return drop(Streams(descent, stream.home, trip._replace(calm=calm)), hopeless)


def drop(stream: Streams, now: Array) -> Streams:
    """If `now`, give a descent up. It has reached no minimum, so it reports none."""
    descent, home, trip = stream
    fun, calm = choose(now, (jnp.inf, SETTLED), (descent.fun, trip.calm))
    fun, calm, gain, age = stored((fun, calm, descent.gain, descent.age))
    return Streams(descent._replace(fun=fun, gain=gain, age=age), home, trip._replace(calm=calm))
