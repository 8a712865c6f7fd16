"""The tick of `Streams`.

Each stream evaluates one point and takes one step of its descent. If that descent has ended, the
search takes note of its minimum, and the stream takes its next job by a select. So there is no
branch and one copy of the objective, and the runs of a batch never wait for each other.
"""

import jax.numpy as jnp
from jax import Array

from swa_jax._methods import windows
from swa_jax._methods.ledger import Ledger
from swa_jax._methods.local import solver
from swa_jax._methods.local.descent import Descent
from swa_jax._methods.minima import Minima
from swa_jax._methods.moves.bandit import POLISH, START, Bandit
from swa_jax._methods.moves.move import Report
from swa_jax._methods.points import Box, Point
from swa_jax._methods.protocol import Batch, Task
from swa_jax._methods.streams import jobs
from swa_jax._methods.streams.state import Job, Search, window
from swa_jax._numerics.arrays import (
    choose,
    comparable,
    each_row,
    finite_or_zero,
    rounding,
    rows,
    take_row,
)

HOPELESS = 5e-3  # A descent ends once a step promises less than this share of its gap to the best.
DOUBT = 20  # A descent may have had this many times more to gain than its last step promised.
LONGEST = 1_000, 20  # Steps, and more for each variable. A crawl along a kink must end.


def ask(search: Search, ledger: Ledger) -> tuple[Search, Batch]:
    """Return the streams' trials. One that is idle repeats the best point, and is not counted."""
    streams = search.streams
    wanted = streams.active & (ledger.remaining > 0)
    return search, Batch(choose(wanted, streams.descent.trial, ledger.best.x[None]), wanted)


def tell(task: Task, search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
    """Take the values of the trials, and prepare the next."""
    (before, job, active), eps, box = search.streams, task.eps, window(task, search.reach)
    landed = active & (before.age == 0)
    search, ledger = _entered(search, ledger, points)
    assert ledger.confirmations is not None
    confirmations = ledger.confirmations.with_starts(points.fun, landed & job.uniform)
    margin = confirmations.margin(ledger.best.standing, eps)

    def step(descent: Descent, job: Job, point: Point) -> tuple[Descent, Array]:
        return _step(descent, job, point, ledger, task, search.lowest_end, margin)

    descent, is_minimum = each_row(step, before, job, points)
    ended = active & job.descends & descent.settled
    fun = jnp.where(ended & is_minimum, descent.fun, jnp.inf)
    won = fun < search.lowest_end - margin
    returned = ~won & (fun <= search.lowest_end + margin) & jnp.isfinite(fun)
    report = Report(box, points, landed & job.uniform, landed & job.descends, ended, won, returned)

    # A descent that was given up where it landed has seen flat ground, and no minimum.
    found = jnp.where(ledger.best.feasible & (won | (descent.age > 1)), fun, jnp.inf)
    independent = jnp.where(job.move == START, fun, jnp.inf)
    confirmations = confirmations.with_ends(descent.x, independent, ledger.best, box, eps)
    ledger = ledger._replace(confirmations=confirmations)
    ledger = ledger.reviewed(ledger.has_gained(box, eps), jobs.reserve(ledger, task))
    search = search._replace(
        streams=search.streams._replace(descent=descent),
        bandit=search.bandit.learn(job.move, active, report),
        minima=_recorded(search.minima, descent.x, found, ledger.best.fun, box),
        lowest_end=jnp.minimum(search.lowest_end, fun.min()),
        alone=search.alone & ~ended.any(),
    )
    if task.wide:
        search = _following(search, ledger.best.x, task.box)
    return jobs.assign(search, ledger, task, margin), ledger


def _entered(search: Search, ledger: Ledger, points: Point) -> tuple[Search, Ledger]:
    """Keep the best point. Until one is feasible, descents are compared by their violations."""
    before, ledger = ledger.best, ledger.enter(points)
    if before.constraints is None:
        return search, ledger
    first = ledger.best.feasible & ~before.feasible
    return search._replace(lowest_end=jnp.where(first, jnp.inf, search.lowest_end)), ledger


def _step(
    descent: Descent,
    job: Job,
    point: Point,
    ledger: Ledger,
    task: Task,
    lowest_end: Array,
    margin: Array,
) -> tuple[Descent, Array]:
    """Advance one descent. Also returns whether its end is a minimum, and not a window's doing.

    One that leads goes on to full precision. Any other ends as soon as it cannot take the lead.
    """
    own = task.within(window(task, job.reach))
    descent = solver.advance(descent, point, ledger, own, quick=True)
    crawls = descent.age > LONGEST[0] + LONGEST[1] * task.size
    follows = (descent.fun >= lowest_end) & (job.move != POLISH)
    gap = descent.fun - comparable(ledger.best.standing)
    enough = finite_or_zero(jnp.where(follows, HOPELESS * gap + margin / 4, 0))
    enough = jnp.where(crawls, jnp.inf, enough + rounding(descent.fun, task.eps))
    descent = solver.settle(descent, ledger, own, enough, follows)
    misfits = task.wide and windows.misfits(job.reach, descent.x, task.box)
    return descent, jnp.logical_not(misfits)


def _recorded(minima: Minima, x: Array, fun: Array, best: Array, box: Box) -> Minima:
    """Return the table with the lowest of these ends, of which a tick seldom has more than one."""
    x, fun = rows((x, fun), 0) if len(fun) == 1 else take_row((x, fun), jnp.argmin(fun))
    return minima.inserted(x, fun, box, DOUBT * HOPELESS * (fun - best))


def _following(search: Search, best: Array, box: Box) -> Search:
    """Move the window if the best point no longer suits it. The moves then begin anew."""
    moves = windows.misfits(search.reach, best, box)
    old, new = (search.reach, search.bandit), (box.reach(best), Bandit.init(best))
    reach, bandit = choose(moves, new, old)
    return search._replace(reach=reach, bandit=bandit)
