"""Descents that run one evaluation at a time, because the whole search waits for their outcome.

A round ends with up to four: from the rain's bowl, from the water table's, from a hop, and the
leader's, which runs to full precision. Each borrows the lane of a stream.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.adaptive import streams as streaming
from swa_jax._methods.adaptive.minima import Minima
from swa_jax._methods.adaptive.streams import Stream
from swa_jax._methods.archive import SAME_MINIMUM
from swa_jax._methods.ledger import Ledger
from swa_jax._methods.points import Point
from swa_jax._methods.protocol import Batch, Task
from swa_jax._numerics.arrays import choose, put_row, rounding, rows, take_row

BOWL, TABLE, HOP, LEADER, NOBODY = range(5)
OFFER_TICKS, HOP_TICKS = 60, 200  # An offer that needs more goes on among the other streams.


class Offers(NamedTuple):
    """The bottoms of the two bowls and the end of a hop, and whether each waits for a visit."""

    x: Array  # (3, n)
    waiting: Array

    def add(self, source: int, x: Array, sound: Array) -> "Offers":
        return Offers(self.x.at[source].set(x), self.waiting.at[source].set(sound))


class Solo(NamedTuple):
    stream: Stream
    lane: Array
    source: Array
    end: Array  # The count of points at which it must stop.
    known: Array  # Its landing is the best point, whose gradient is at hand.
    best_x: Array  # The best point when it began,
    about_best: Array  # and a value that only rounding sets apart from that one's.
    polished: Array  # The lowest value at which a solo descent has ended.


def start(streams: Stream) -> tuple[Solo, Offers]:
    stream, zero = rows(streams, 0), jnp.zeros((), jnp.int32)
    x, inf = stream.descent.x, stream.descent.fun
    solo = Solo(stream, zero, zero + NOBODY, zero, zero > 0, x, inf, inf)
    return solo, Offers(jnp.stack([x] * LEADER), jnp.zeros(LEADER, bool))


def launch(
    solo: Solo, offers: Offers, streams: Stream, ledger: Ledger, leader_ticks: Array, eps: float
) -> tuple[Solo, Offers]:
    """Begin the descent from the first offer that waits, or else the leader's, if it needs one."""
    descent, best, waiting = streams.descent, ledger.best, offers.waiting & ~ledger.reached
    source = jnp.argmax(jnp.append(waiting, True)).astype(jnp.int32)
    leads, leader, sloped = source == LEADER, jnp.argmin(descent.fun), ~jnp.isnan(best.grad).all()
    about_best = best.standing + 4 * rounding(best.standing, eps)
    resume = (
        leads & sloped & (descent.fun.min() <= about_best) & (take_row(descent.age, leader) > 0)
    )
    # A best point that no stream holds came from the rain or the cloud.
    send = ~leads | ~sloped | (~resume & (solo.polished > about_best))

    # Borrow the lane that has the least to lose.
    stake = jnp.where(descent.settled, 2**29, descent.age)
    stake = jnp.where((descent.age > 0) & (jnp.arange(len(stake)) == leader), 2**30, stake)
    lane = jnp.where(resume, leader, jnp.argmin(stake)).astype(jnp.int32)
    x = jnp.where(leads, best.x, take_row(offers.x, source))
    stream = streaming.send(take_row(streams, lane), send, x)
    stream = stream._replace(guest=stream.guest | (source == HOP))
    most = jnp.where(leads, leader_ticks, jnp.where(source == HOP, HOP_TICKS, OFFER_TICKS))
    most = jnp.where(send | resume, most, 0)
    end = ledger.spent + jnp.minimum(most, ledger.remaining)
    known, polished = leads & send & sloped, _polished(solo.polished, stream)
    new = Solo(stream, lane, source, end, known, best.x, about_best, polished)
    source = jnp.where((solo.source != LEADER) & going(new, ledger), source, NOBODY)
    waiting &= jnp.arange(LEADER, dtype=jnp.int32) > source
    return new._replace(source=source), offers._replace(waiting=waiting)


def going(solo: Solo, ledger: Ledger) -> Array:
    return ~solo.stream.descent.settled & (ledger.spent < solo.end) & ledger.may_polish


def ask(solo: Solo) -> Batch:
    return Batch(solo.stream.descent.trial[None], ~solo.known[None])


def tell(solo: Solo, ledger: Ledger, points: Point, table: Minima, task: Task) -> Solo:
    """For points that the ledger has seen."""
    point = choose(solo.known, ledger.best, rows(points, 0))
    stream = streaming.flow(solo.stream, point, ledger, table, task)
    # An offer that comes back to the best minimum has nothing more to tell.
    back = task.box.separation(stream.descent.x, solo.best_x) < SAME_MINIMUM
    back &= (solo.source != LEADER) & (stream.descent.fun > solo.about_best)
    return solo._replace(stream=streaming.drop(stream, back), known=jnp.zeros((), bool))


def rejoin(solo: Solo, streams: Stream) -> tuple[Solo, Stream]:
    """Give back the lane, if one was borrowed."""
    stream = choose(solo.source != NOBODY, solo.stream, take_row(streams, solo.lane))
    polished = jnp.where(solo.source != NOBODY, _polished(solo.polished, stream), solo.polished)
    return solo._replace(polished=polished), put_row(streams, solo.lane, stream)


def _polished(before: Array, stream: Stream) -> Array:
    return jnp.minimum(before, jnp.where(stream.descent.settled, stream.descent.fun, jnp.inf))
