"""The streams, and how far each one follows its descent."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods.adaptive import jumps
from swa_jax._methods.adaptive.minima import Minima
from swa_jax._methods.ledger import Ledger
from swa_jax._methods.local import constrained, solver
from swa_jax._methods.local import descent as descents
from swa_jax._methods.local.descent import Descent, Goal
from swa_jax._methods.points import Point
from swa_jax._methods.protocol import Task
from swa_jax._numerics.arrays import along, choose, finite_or_zero, peak, rounding, take_row

SENT = jumps.NUM_MOVES  # The "move" of a stream that did not choose its landing.
FIRST_HOP = 0.1

# A descent ends when a step promises less than these shares of:
HOPELESS = 5e-3  # its gap to the value that it must beat,
HOPEFUL = 1e-4  # plus its gap to the best, which is 0 for the leader;
FINE = 1e-2  # but, for the water table's sake, at most the spacing of the minima.
HASTY = 0.25  # A probe is dropped as soon as it promises less than this share of its gap.
AT_REST = 1e-2  # A slope below this share of the steepest.


class Home(NamedTuple):
    """The minimum from which a stream jumps."""

    x: Array
    fun: Array
    stall: Array  # Descents since it last improved.
    hop: Array  # The width of its hops.


class Stream(NamedTuple):
    """One stream, or all of them along a leading axis."""

    descent: Descent
    home: Home
    move: Array  # By which it came to its present descent.
    guest: Array  # It jumped from the best minimum, not from its home.


def at_rest(slope: Array) -> Array:
    return jnp.abs(slope) < AT_REST * peak(slope)[..., None]


@dataclasses.dataclass(frozen=True)
class Probing(Goal):
    """Above this value, a descent moves only the variables that its jump has disturbed."""

    above: Array

    def rests(self, descent: Descent) -> Array:
        return (descent.fun > self.above) & at_rest(descent.slope)


def start(landings: Array, task: Task) -> Stream:
    """Streams that are about to land."""
    descent = jax.vmap(lambda x: solver.begin(x, task))(landings)
    zeros, inf = descent.age, descent.fun
    home = Home(landings, inf, zeros, jnp.full_like(inf, FIRST_HOP))
    return Stream(descent, home, zeros + SENT, zeros > 0)


def send(stream: Stream, now: Array, x: Array) -> Stream:
    """Make one stream land at x, if `now`."""
    descent = constrained.pin(descents.land(stream.descent, now, x), now, False)
    return Stream(descent, stream.home, jnp.where(now, SENT, stream.move), stream.guest & ~now)


def forget(stream: Stream) -> Stream:
    """Void the values of its descent and its home."""
    never = jnp.full_like(stream.home.fun, jnp.inf)
    descent, home = stream.descent._replace(fun=never), stream.home._replace(fun=never)
    return stream._replace(descent=descent, home=home)


def share_axes(streams: Stream, now: Array) -> Stream:
    """If `now`, give all streams the axes that the leader has learned."""
    descent, curvature = streams.descent, streams.descent.curvature
    if curvature is None:  # A fit learns none.
        return streams
    leaders = jax.tree.map(along, take_row(curvature.axes, jnp.argmin(descent.fun)), curvature.axes)
    curvature = curvature._replace(axes=choose(now, leaders, curvature.axes))
    return streams._replace(descent=descent._replace(curvature=curvature))


def flow(stream: Stream, point: Point, ledger: Ledger, table: Minima, task: Task) -> Stream:
    """One tick of one stream. It settles once more precision would tell the search nothing."""
    best, own = ledger.or_worse(ledger.best.standing), ledger.or_worse(stream.home.fun)
    goal = Probing(jnp.where(stream.move == jumps.PROBE, best, jnp.inf))
    descent = solver.advance(stream.descent, point, ledger, task, goal)
    gap = descent.fun - jnp.where(stream.guest, best, own)
    enough = HOPELESS * jnp.maximum(gap, 0) + HOPEFUL * jnp.maximum(descent.fun - best, 0)
    low, middle, high = table.quartiles
    spacing = jnp.minimum(high - middle, middle - low)
    precise = HOPELESS * jnp.maximum(descent.fun - high, 0) + FINE * spacing
    enough = jnp.where(precise > 0, jnp.minimum(enough, precise), enough)
    enough = finite_or_zero(enough) + rounding(descent.fun, task.eps)

    hopeless = (stream.move == jumps.PROBE) & (jnp.abs(descent.gain) < HASTY * gap)
    descent = solver.settle(descent, ledger, task, enough)
    return drop(stream._replace(descent=descent), hopeless)


def confirm(
    streams: Stream, independent: Array, points: Point, ledger: Ledger, task: Task
) -> Ledger:
    """Count the `independent` descents that have just ended at the best minimum."""
    if (counted := ledger.confirmations) is None:
        return ledger
    descent, best = streams.descent, ledger.best
    counted = counted.with_starts(points.fun, (streams.move == jumps.FRESH) & (descent.age == 1))
    ends = jnp.where(independent & descent.settled, descent.fun, jnp.inf)
    return ledger._replace(
        confirmations=counted.with_ends(descent.x, ends, best, task.box, task.eps)
    )


def drop(stream: Stream, now: Array) -> Stream:
    """If `now`, give a descent up. It has reached no minimum, so it reports none."""
    descent = descents.halt(stream.descent, now)
    return stream._replace(descent=descent._replace(fun=jnp.where(now, jnp.inf, descent.fun)))
