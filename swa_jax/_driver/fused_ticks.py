"""A round's ticks as one program with the objective, for long runs that Python advances.

A tick that is called from Python costs ten times what it does in a compiled loop. This program
takes a fifth as long to compile as a whole run, since the review still comes from the disk.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from swa_jax._driver import code
from swa_jax._driver.buffers import Buffers, is_live
from swa_jax._driver.routines import Recipe, put_on, routines_for
from swa_jax._driver.runs import Shared
from swa_jax._driver.stored import Stored
from swa_jax._driver.traced import Loop
from swa_jax._problem.jaxprs import bytes_computed
from swa_jax._problem.objective import Objective, Program
from swa_jax._run.options import Options
from swa_jax._search.protocol import Method
from swa_jax._xla.modes import checks_values
from swa_jax._xla.walker import equations

WORTHWHILE = 8_000  # Ticks. Their calls take about as long as it does to compile this program.
# A tick of more points, or an objective that computes more bytes in one, dwarfs the calls. One with
# more operations takes too long to compile a second time.
MOST_POINTS, MOST_BYTES, MOST_OPERATIONS = 16, 2**20, 300


def first_tick(objective: Objective, options: Options, runs: int, streams: int) -> float:
    """Return after how many ticks of so many runs this program is to take over, or infinity.

    Runs that may stop early must first show that they are long. The change alters the rounding, so
    it goes by counts and never by the clock.
    """
    first = WORTHWHILE if options.may_stop_early else 0
    is_long = np.min(options.max_evals) // streams >= first + WORTHWHILE
    return first if is_long and _is_cheap(objective, runs * streams) else math.inf


def _is_cheap(objective: Objective, points: int) -> bool:
    """Return whether the objective, at so many points, is sure to cost less than a tick's calls."""
    if not isinstance(objective.program, Program) or checks_values() or points > MOST_POINTS:
        return False
    jaxpr = objective.program.jaxpr
    names = [each.primitive.name for each, _ in equations(jaxpr)]
    # A loop or a callback may take any time, and the clock is read only between programs.
    is_open_ended = any(name == "while" or "callback" in name for name in names)
    is_small = len(names) <= MOST_OPERATIONS and points * bytes_computed(jaxpr) <= MOST_BYTES
    return is_small and not is_open_ended and not jaxpr.effects


def compiled(
    objective: Shared, own: list[Any], method: Method, stored: Stored
) -> Callable[[Buffers, int, int, list[Any]], Buffers]:
    """Return a function that takes the ticks of a round from a first to an end, or until all rest.

    Its last argument holds the leaves in which the runs' objectives differ, like `own`.
    """
    objective = put_on(stored.device, jax.device_get(objective))

    def ticks(buffers: Buffers, first: Array, end: Array, own: Any, objective: Shared) -> Buffers:
        def going(tick: Array, buffers: Buffers) -> Array:
            return (tick < end) & is_live(buffers)

        loop = Loop(stored.runs, stored.layout, objective, method)
        return loop.ticks(own, first, going, buffers)[1]

    arguments = stored.shapes, np.int32(0), np.int32(0), own, objective
    recipe = Recipe(ticks, arguments, stored.often, stored.layout.reusable)
    key = code.form((objective, own)), stored.runs, stored.layout, method.code_name
    routines = routines_for(key, stored.device, stored=False)
    routines.prepare("ticks", lambda _: recipe)
    update, shared = routines.updater("ticks"), jax.tree.leaves(objective)

    def call(buffers: Buffers, first: int, end: int, own: list[Any]) -> Buffers:
        return update(buffers, np.int32(first), np.int32(end), *own, *shared)

    return call
