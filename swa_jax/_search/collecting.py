"""The table of minima, for a user who wants several. They are its first entries.

Those are followed to full precision. The table's notes are, for each entry, how many descents have
ended there, and its room: about the distance to the nearest of the others that are wanted.
"""

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.archive import SAME_MINIMUM, Kept
from swa_jax._core.minima import Minima
from swa_jax._core.points import Box
from swa_jax._core.progress import Progress
from swa_jax._core.task import Task
from swa_jax._linalg.arrays import choose, comparable, count, rounding, rows
from swa_jax._search.basins import distances
from swa_jax._search.state import Entry


def collect(
    table: Minima, log: Entry, progress: Progress, task: Task
) -> tuple[Minima, Entry, Progress]:
    """Enter the minima of this log. A descent that has added to the wanted minima has won."""
    assert progress.wanted_minima is not None
    wanted, tie = len(progress.wanted_minima), _tie(progress, task)

    def enter(loop: tuple[Array, Array, Minima]) -> tuple[Array, Array, Minima]:
        waiting, won, table = loop
        row = jnp.argmax(waiting)
        table, gained = _admitted(table, wanted, rows(log, row), tie, task.box)
        return waiting.at[row].set(False), won.at[row].set(gained), table

    waiting = log.ended & jnp.isfinite(log.minimum) & (log.minimum <= table.fun[-1] + tie)
    first = waiting, jnp.zeros_like(waiting), table
    _, won, table = jax.lax.while_loop(lambda loop: loop[0].any(), enter, first)
    since = jnp.where(won.any(), progress.num_evals, progress.patience.since)
    patience = progress.patience._replace(since=since)
    progress = progress._replace(wanted_minima=table.fun[:wanted], patience=patience)
    return table, log._replace(won=log.won | won, returned=log.returned & ~won), progress


def pick(table: Minima, dice: Array) -> Array:
    """Return a minimum for each uniform number. The better and the rarer ones are likelier."""
    assert table.notes is not None
    filled, finds = jnp.isfinite(table.fun), table.notes[0]
    gap = jnp.where(filled, table.fun - table.fun[0], 0)
    usual = gap.sum() / jnp.maximum(table.filled, 1)
    merit = jnp.where(usual > 0, usual / (usual + 10 * gap), 1)
    edges = jnp.cumsum(jnp.where(filled, merit**2 / finds**0.5, 0))
    return table.x.T[count(dice[:, None] * edges[-1] > edges[None, :-1])]


def archive(table: Minima, progress: Progress, task: Task) -> Kept:
    """Return the wanted minima.

    The run's best point, if it has converged, replaces its own entry or the nearest worst one.
    """
    assert progress.wanted_minima is not None
    best, table = progress.best, table.first(len(progress.wanted_minima))
    apart = distances(table, best.x, task.box)
    may_go = (apart <= SAME_MINIMUM) | (table.fun >= table.fun[-1] - _tie(progress, task))
    led = table.without(jnp.lexsort((apart, ~may_go))[0])
    led = led.led_by(best.x, comparable(best.value), task.box.around(best.x), same=0)
    return choose(progress.has_converged(task.box, task.eps), led.archive(), table.archive())


def _tie(progress: Progress, task: Task) -> Array:
    """Return the most by which equal minima may differ."""
    assert progress.confirmations is not None
    # Minima of 0 have no rounding of their own, so the height of the landscape lends them one.
    best = progress.best.fun
    return 4 * rounding(jnp.abs(best) + progress.confirmations.height(best), task.eps)


def _admitted(table: Minima, wanted: int, end: Entry, tie: Array, box: Box) -> tuple[Minima, Array]:
    """Enter a minimum, and say whether it is a new one that is better than a wanted one was.

    If it only equals the worst of those, it may replace the most crowded of its equals. So the
    points in a flat valley spread out. An end that has not converged cannot be a wanted one.
    """
    assert table.notes is not None and end.basin is not None
    x, fun = end.x, end.minimum
    (finds, room), slots, worst = table.notes, jnp.arange(len(table.fun)), table.fun[wanted - 1]
    apart = distances(table, x, box)
    known = apart.min() <= end.basin.reach
    competes = ~known & (jnp.abs(fun - worst) <= tie)
    crowded = jnp.argmin(jnp.where((slots < wanted) & (table.fun >= worst - tie), room, jnp.inf))
    rival = jnp.where(known, jnp.argmin(apart), crowded)
    # The rival's neighbor may have gone since its room was measured.
    others = (slots < wanted) & ~((known | competes) & (slots == rival))
    had, has = (
        jnp.where(others, each, 1).min()
        for each in (distances(table, table.x[:, rival], box), apart)
    )
    own = jnp.stack([jnp.where(known, finds[rival] + 1, 1), has])
    rivals = jnp.stack([finds[rival] + known, jnp.where(competes, had, room[rival])])
    table = table._replace(notes=table.notes.at[:, rival].set(rivals))

    takes = jnp.where(known, fun < table.fun[rival], ~competes | (has > had))
    takes &= end.basin.converged | (fun > worst + tie)
    table = table.without(jnp.where(takes & (known | competes), rival, len(slots)))
    table = table.inserted(x, jnp.where(takes, fun, jnp.inf), box.around(x), notes=own, same=0)
    return table, takes & (fun < worst - tie) & ~(known & (rival < wanted))
