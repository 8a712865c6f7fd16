"""Runs side by side in a fixed number of slots, which are refilled at reviews.

A run that is done gives its slot to one that waits, so few points are computed in vain. A part
reads nothing but its own run, so a result does not depend on its slot or on its neighbors.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from swa_jax._driver.buffers import Buffers, wanted_in
from swa_jax._driver.runs import RunAxis

IDLE = 1 / 32  # The share of the slots that must stand idle before a refill is worth its time.


class Loop(Protocol):
    """One of the two ways round the loop: in Python with NumPy, or under a trace."""

    @property
    def runs(self) -> RunAxis:
        """Of the slots."""
        ...

    def while_loop(
        self, going: Callable[[Any], Any], work: Callable[[Any], Any], first: Any, /
    ) -> Any: ...

    def rounds(self, own: list[Any], buffers: Buffers, enough: Any) -> Buffers:
        """Do rounds until so many of the runs in the slots are done."""
        ...

    def copied(self, target: Any, to: Any, source: Any, origins: Any, mask: Any) -> Any:
        """Return `target` with the runs `origins` of `source` at `to`, where the `mask` holds."""
        ...


class _Pool(NamedTuple):
    buffers: Buffers  # Of all the runs.
    seats: tuple[list[Any], Buffers]  # The objectives' own leaves and the buffers, in the slots.
    seated: Any  # The run in each slot.
    begun: Any  # How many have had one.
    finished: Any  # Whether all are done.


def are_done(runs: RunAxis, wanted: Any) -> Any:
    """Return whether each run is done, given which points it wants. NumPy stays NumPy."""
    return ~runs.outward(wanted).any(axis=1)


def solve(loop: Loop, own: list[Any], buffers: Buffers) -> Buffers:
    """Return the buffers of the runs at their ends. `own` holds the leaves of their objectives."""
    runs, total = loop.runs, len(loop.runs.outward(wanted_in(buffers)))
    if total == runs.size:
        return loop.rounds(own, buffers, total)
    slots = np.arange(runs.size, dtype=np.int32)

    def refill(pool: _Pool) -> _Pool:
        xp = pool.seated.__array_namespace__()
        enough = xp.where(pool.begun < total, math.ceil(IDLE * runs.size), runs.size)
        seats = pool.seats[0], loop.rounds(*pool.seats, enough)
        free = are_done(runs, wanted_in(seats[1]))
        ended = loop.copied(pool.buffers, pool.seated, seats[1], slots, free)
        following = pool.begun + xp.cumsum(free, dtype=np.int32) - 1
        enters = free & (following < total)
        seated = xp.where(enters, following, pool.seated)
        seats = loop.copied(seats, slots, (own, ended), seated, enters)
        return _Pool(ended, seats, seated, following[-1] + 1, finished=pool.begun >= total)

    seats = runs.inward(jax.tree.map(lambda a: a[: runs.size], runs.outward((own, buffers))))
    first = _Pool(buffers, seats, slots, np.int32(runs.size), np.False_)
    return loop.while_loop(lambda pool: ~pool.finished, refill, first).buffers
