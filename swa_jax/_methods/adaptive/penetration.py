"""What a stream does at a minimum: keep it if it is better, and jump to the next landing."""

import jax.numpy as jnp
from jax import Array

from swa_jax._methods import collection
from swa_jax._methods.adaptive import jumps
from swa_jax._methods.adaptive import odds as odds_of
from swa_jax._methods.adaptive.jumps import FRESH, HOP, PROBE, REDRAW
from swa_jax._methods.adaptive.minima import Minima
from swa_jax._methods.adaptive.odds import Entry, Odds
from swa_jax._methods.adaptive.streams import SENT, Home, Stream, at_rest
from swa_jax._methods.archive import SAME_MINIMUM
from swa_jax._methods.collection import Collection
from swa_jax._methods.ledger import Ledger
from swa_jax._methods.local import constrained
from swa_jax._methods.local import descent as descents
from swa_jax._methods.protocol import Task
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose, count, finite_or_zero, rounding

FOLLOW = 0.6  # The chance to jump from the best minimum, while that keeps improving.
# A hop that wins or falls back home widens the next, and any other narrows it.
HOP_UP, HOP_DOWN, HOP_RANGE = 1.2, 0.85, (1e-4, 0.5)
# Wins are too rare to rank the moves, so a new minimum in the top quarter earns this much too.
CONSOLATION = 0.2
SURVEY_INSET = 0.05  # A wall cuts ripples short, and such minima would mislead the bowl.
# A minimum within this share of a typical loss, and this share of the box, is the same one.
SAME_VALUE, DRIFT = 5e-3, 0.1
PATIENCE = 45  # Descents without a win. Then a home is given up, or the leader followed less.
NEIGHBORS = 3  # Variables hardly interact if a probe disturbs no more slopes than in a chain.


def judge(
    streams: Stream, odds: Odds, table: Minima, ledger: Ledger, task: Task
) -> tuple[Stream, Entry, Array]:
    """The greedy update: a settled stream moves its home to the new minimum if that is lower.

    A guest must beat every stream, or all homes would soon lie in the leader's funnel. Also
    returns which streams have a minimum for the table.
    """
    (descent, home, move, guest), best = streams, ledger.best.standing
    origin, bar = choose(guest, (table.x[:1], table.fun[:1]), (home.x, home.fun))
    fun, apart = descent.fun, task.box.separation(descent.x, origin)
    # Where minima form a continuum, as a molecule's do, only the value shows that it is the same.
    level = jnp.abs(fun - bar) + jnp.abs(descent.gain) < SAME_VALUE * odds.loss
    level &= ledger.collection is None  # Equal minima are just what is wanted then.
    returned = (apart < SAME_MINIMUM) | (level & (apart < DRIFT))
    # A stream that is falling back to where it jumped from has nothing more to learn.
    wasted = returned & (fun >= bar) & (move != SENT) & (descent.age > 0)
    wasted &= ledger.collection is None
    if ledger.confirmations is not None:  # A fresh one may yet confirm the best minimum.
        wasted &= (move != FRESH) | (bar > table.fun[0])
    descent = descents.halt(descent, wasted)
    settled = descent.settled
    record = settled & (fun < jnp.minimum(home.fun.min(), table.fun[0]))
    better = jnp.where(guest, record, settled & (fun < home.fun))
    # Finding the same minimum a little more precisely is no win.
    margin = jnp.where(returned, (bar - best) / 10, 0) + 100 * rounding(bar, task.eps)
    won = better & (fun < bar - finite_or_zero(margin))

    counted = settled & (move != PROBE)
    hop = home.hop * jnp.where(won | (returned & ~better) | (fun == bar), HOP_UP, HOP_DOWN)
    hop = jnp.where(settled & (move == HOP), jnp.clip(hop, *HOP_RANGE), home.hop)
    stall = jnp.where(won, 0, home.stall + (counted & ~guest))
    home = Home(*choose(better, (descent.x, fun), (home.x, home.fun)), stall, hop)

    consoled = ~returned & (fun < table.quartiles[0])
    reward = jnp.where(won & jnp.isfinite(bar), 1, jnp.where(consoled, CONSOLATION, 0 * hop))
    sparse = jnp.full_like(move, -1)
    if task.is_plain:  # A constraint ties variables together, whatever the slopes show.
        few = count(~at_rest(descent.slope)) <= min(task.size // 2, NEIGHBORS)
        sparse = jnp.where((move == PROBE) & (descent.age == 1), few, sparse)
    ended, loss = jnp.where(settled, move, -1), jnp.where(returned, 0, fun - bar)
    entry = Entry(ended, reward, descent.age, won & record, loss, sparse)
    return Stream(descent, home, move, guest), entry, settled & ~wasted


def penetrate(
    seed: Array,
    streams: Stream,
    odds: Odds,
    table: Minima,
    surveying: Array,
    task: Task,
    held: Collection | None,
    bearings: Array | None,
) -> Stream:
    """Send each settled stream to a new landing. One that has long stalled gives up its home."""
    descent, home, settled = streams.descent, streams.home, streams.descent.settled
    dice = noise.dice(noise.fold(seed, 1), (2, len(settled)), home.fun.dtype)
    move = odds_of.draw(odds, dice[0])
    move = jnp.where((move == PROBE) & (table.filled < 3), FRESH, move)
    move = jnp.where(surveying, FRESH, move)
    drought = jnp.maximum(odds.drought.astype(dice.dtype) / PATIENCE, 1) if held is None else 1
    follows = dice[1] * drought < FOLLOW
    guest = (follows | (move == PROBE)) & (table.filled > 0) & (move != FRESH)
    restart = settled & ((home.stall > PATIENCE) | jnp.isinf(home.fun))
    move = jnp.where(restart & ~guest, FRESH, move)
    move, guest = choose(settled, (move, guest), (streams.move, streams.guest))

    host, hop, inset = table.x[:1], home.hop, jnp.where(surveying, SURVEY_INSET, 0)
    if held is not None:  # Minima may lie at any distance from each other.
        lots = noise.dice(noise.fold(seed, 3), dice.shape, dice.dtype)
        host = choose(jnp.isfinite(held.fun[0]), collection.pick(held, lots[0]), host)
        hop = jnp.where(guest, HOP_RANGE[1] * SAME_MINIMUM ** lots[1], hop)
    origin = choose(guest, host, home.x)
    landing = jumps.jump(seed, move, origin, hop, task.box, inset, bearings)
    if task.whole is not None:
        flat = jnp.all(descent.slope == 0, axis=1)
        landing = jumps.whole(noise.fold(seed, 2), move, origin, landing, flat, task)
        redrawn = ((move == REDRAW) | (move == PROBE))[:, None] & (landing != origin)
        descent = constrained.pin(descent, settled, redrawn & task.whole[None])
    fun, stall = choose(restart, (jnp.inf, 0), (home.fun, home.stall))
    descent = descents.land(descent, settled, landing, nearby=move != FRESH)
    return Stream(descent, home._replace(fun=fun, stall=stall), move, guest)
