"""Whether a descent has ended at a minimum, and whether that is a known one, for `minima=`.

Minima that are far apart for the box are distinct. Nearer ones are told apart by the hill-valley
test: they are distinct if a point between them is higher than both.
"""

import jax.numpy as jnp
from jax import Array

from swa_jax._core.archive import SAME_MINIMUM
from swa_jax._core.minima import Minima
from swa_jax._core.points import Box, Point
from swa_jax._core.task import Task
from swa_jax._descent import descent as descents
from swa_jax._descent.convergence import with_trial
from swa_jax._descent.descent import Descent
from swa_jax._linalg.arrays import along, choose, rounding, take_row
from swa_jax._search.state import Basin

BETWEEN = 0.382  # The golden section. On a lattice of minima, the middle may be a third one.
# A descent is bound for a minimum if its next step leaves only this share of the way there.
HOMING = 0.05


def distances(table: Minima, x: Array, box: Box) -> Array:
    """Return how far x is from each entry, as a share of the window round it."""
    apart = box.around(x).separation(table.x.T, along(x, table.x.T))
    return jnp.where(jnp.isfinite(table.fun), apart, jnp.inf)


def nearest(table: Minima, x: Array, box: Box) -> tuple[Array, Array, Array]:
    """Return the entry that is nearest to x, its value and its distance."""
    apart = distances(table, x, box)
    place, fun = take_row((table.x.T, table.fun), jnp.argmin(apart))
    return box.nearest(place, x), fun, apart.min()


def is_bound_for(table: Minima, descent: Descent, task: Task) -> Array:
    """Return whether a descent is on its way into a minimum that is known better."""
    place, fun, apart = nearest(table, descent.x, task.box)
    left = task.box.around(descent.x).separation(descent.trial, place)
    return (apart <= SAME_MINIMUM) & (fun <= descent.fun) & (left <= HOMING * apart)


def examined(
    table: Minima, old: Descent, new: Descent, test: Array, point: Point, ended: Array, task: Task
) -> tuple[Descent, Array, Basin]:
    """Return the descent, the number of the test that it is to make next or 0, and its basin.

    It has just tried this `point`, for that `test` if any. The tests begin once it has `ended` at a
    minimum. They try the neighbors of each integer variable, and then the hill-valley test.
    """
    testing, last = test > 0, 2 * len(new.x) + 1
    end = choose(testing, descents.halt(old, testing), new)
    place, fun, apart = nearest(table, end.x, task.box)
    lower = point.value < end.fun - rounding(end.fun, task.eps)
    is_minimum = jnp.where(testing, ~lower | (test == last), ended)

    integers = jnp.zeros(len(end.x), bool) if task.integers is None else task.integers
    # Values cannot place a minimum more closely than this.
    is_new = jnp.any(jnp.abs(place - end.x) > 4 * task.eps**0.5 * _scales(end.x, task))
    wanted = jnp.hstack([False, integers, integers, apart <= SAME_MINIMUM]) & (
        is_new | jnp.isinf(fun)
    )
    following = jnp.argmax(wanted & is_minimum & (jnp.arange(last + 1) > test)).astype(jnp.int32)
    variable, sign = (following - 1) % len(end.x), jnp.where(following <= len(end.x), 1, -1)
    neighbor = task.box.clip(task.box.wrapped(end.x + sign * (jnp.arange(len(end.x)) == variable)))
    between = task.box.wrapped(end.x + BETWEEN * (place - end.x))
    end = with_trial(end, following > 0, jnp.where(following == last, between, neighbor))

    higher = jnp.maximum(fun, end.fun)
    valley = point.value <= higher + jnp.abs(fun - end.fun) + 4 * rounding(higher, task.eps)
    reach = jnp.where((test == last) & ~valley, jnp.minimum(apart / 2, SAME_MINIMUM), SAME_MINIMUM)
    return end, following, Basin(converged=is_minimum, reach=reach)


def jittered(x: Array, task: Task) -> Array:
    """Return a start a little off x. One on a line of symmetry could descend to a saddle."""
    step = task.eps ** (1 / 3) * _scales(x, task) * jnp.cos(jnp.arange(len(x), dtype=x.dtype))
    return task.box.clip(x + jnp.where(task.box.blocks(x, step), -step, step))


def _scales(x: Array, task: Task) -> Array:
    return jnp.minimum(task.reals(x).width, jnp.maximum(jnp.abs(x), 1))
