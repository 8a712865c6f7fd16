"""Descents that run one evaluation at a time, because the whole search waits for their outcome."""

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods.adaptive import streams as streaming
from swa_jax._methods.adaptive.streams import Streams
from swa_jax._operators.archive import SAME_MINIMUM, separation
from swa_jax._operators.descent import rounding
from swa_jax._operators.ledger import Ledger
from swa_jax._operators.minima import Minima
from swa_jax._operators.passes import alone, anywhere
from swa_jax._operators.point import Landscape, rows

OFFER_TICKS = 60  # An offer that needs more goes on among the other streams.


def descend(
    offers: list[tuple[Array, Array]],
    streams: Streams,
    polished: Array,
    table: Minima,
    land: Landscape,
    ledger: Ledger,
    leader_ticks: Array,
) -> tuple[Streams, Array, Ledger, Array]:
    """Descend from each offer that is worth it, and then let the leader run to full precision.

    Args:
        offers: Pairs of a point and whether to visit it.
        polished: The lowest value at which a descent has ended. It is returned updated.

    Returns:
        Last, the best value after each descent.
    """
    marks = streaming.landmarks(table)

    def one(
        carry: tuple[Streams, Array, Ledger], job: tuple[Array, Array, Array]
    ) -> tuple[tuple[Streams, Array, Ledger], Array]:
        (streams, polished, ledger), (x, wanted, leads) = carry, job
        descent, best = streams.descent, ledger.best
        about_best = best.fun + 4 * rounding(best.fun, land.eps)
        leader = jnp.argmin(descent.fun)
        unknown = ~alone(anywhere(~jnp.isnan(best.grad)))
        resume = leads & ~unknown & (descent.fun[leader] <= about_best) & (descent.age[leader] > 0)
        # A best point that no stream holds came from the rain or the cloud.
        send = jnp.where(
            leads, unknown | (~resume & (polished > about_best)), wanted & ~ledger.reached
        )
        # Borrow the lane that has the least to lose.
        stake = jnp.where(streams.trip.settled, 2**29, descent.age)
        stake = jnp.where((descent.age > 0) & (jnp.arange(len(stake)) == leader), 2**30, stake)
        lane = jnp.where(resume, leader, jnp.argmin(stake))
        stream = streaming.send(streaming.take(streams, lane), send, jnp.where(leads, best.x, x))
        most = jnp.where(send | resume, jnp.where(leads, leader_ticks, OFFER_TICKS), 0)
        end = ledger.num_evals + jnp.minimum(most.astype(jnp.int32), ledger.remaining)

        def tick(loop: tuple[Streams, Ledger]) -> tuple[Streams, Ledger]:
            stream, ledger = loop
            known = leads & ~unknown & (stream.descent.age == 0)  # A landing on the best point.
            point = jax.lax.cond(known, lambda _: best, land.point, stream.descent.trial)
            ledger = ledger.enter(rows(point, None), ~known)
            stream = streaming.flow(stream, point, ledger.best.fun, marks, land)
            # An offer that comes back to the best minimum has nothing more to tell.
            back = ~leads & (separation(stream.descent.x, best.x, land.box) < SAME_MINIMUM)
            return streaming.drop(stream, back & (stream.descent.fun > about_best)), ledger

        def going(loop: tuple[Streams, Ledger]) -> Array:
            stream, ledger = loop
            return ~stream.trip.settled & (ledger.num_evals < end) & ledger.may_polish

        stream, ledger = jax.lax.while_loop(going, tick, (stream, ledger))
        polished = jnp.minimum(
            polished, jnp.where(stream.trip.settled, stream.descent.fun, jnp.inf)
        )
        return (streaming.put(streams, lane, stream), polished, ledger), ledger.best.fun

    xs, wanted = zip(*offers, (ledger.best.x, jnp.zeros((), bool)), strict=True)
    jobs = jnp.stack(xs), jnp.stack(wanted), jnp.arange(len(xs)) == len(offers)
    (streams, polished, ledger), bests = jax.lax.scan(one, (streams, polished, ledger), jobs)
    return streams, polished, ledger, bests
