"""`profile`: all variables and both sides as one batch of short searches."""

import dataclasses
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from swa_jax._api.profile import threshold
from swa_jax._api.profile.result import RESOLVED, Profile, ends_of
from swa_jax._api.profile.side import CLOSE, RISE, Side
from swa_jax._checks import is_traced, names_its_options, warn
from swa_jax._driver import fused
from swa_jax._driver.solve import call
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import choose, comparable, rounding, rows
from swa_jax._machine import memory
from swa_jax._problem.objective import Objective, flatten
from swa_jax._problem.problem import Problem
from swa_jax._run.options import Options, check_key, check_options, footprint, refuse_external
from swa_jax._search.streams import Streams
from swa_jax._xla.modes import own_modes

POINTS = 64  # The most on one side. A smooth one takes about 6, and a constraint's edge about 20.
FIRST_STEP = 1e-3  # Of the box, for a variable that has no standard error.
# A side is open once it is this many times further than the variable's size or its error. Further
# out, rounding would spoil a compensation by the others, and so pass for a rise.
FARTHEST = 1e6


class _Course(NamedTuple):
    """All the sides, along the leading axis of each array. The lower ones come first."""

    sides: Side
    places: Array  # (2 n, POINTS): where each has held its variable,
    values: Array  # and the least value there.
    best_x: Array
    best_fun: Array
    evals: Array


@names_its_options
def profile(
    key: Array, problem: Problem, result: Any, level: float = 0.95, *, max_evals: int | None = None
) -> Profile:
    """Find the profile-likelihood interval of every variable.

    Each variable is held at values further and further from the minimum, while the others are
    fitted again. Its interval ends where the objective has risen by too much. A fit uses the F
    test, or chi-squared with `absolute_sigma`. A plain objective is a negative log-likelihood.

    Args:
        key: A JAX random key.
        problem: One objective in JAX, without noise.
        result: That of a run on this problem.
        level: The confidence level, between 0 and 1.
        max_evals: The budget of each point of a curve: a descent from its neighbor, and a global
            search with the rest. The default for n variables is 50 + 20 n.
    """
    key, objective = check_key(key), refuse_external("profile", flatten(problem))
    _check(objective, result, level)
    n, dtype = objective.size, objective.signature.dtype
    need = 2 * n * footprint(objective, Streams(), 0)
    memory.require(need, f"A profile of {n:,} variables", "Use x_error, or fit fewer variables.")
    budget = 50 + 20 * n if max_evals is None else max_evals
    options = check_options(objective, Streams(), max_evals=budget, x0=result.x)
    errors = getattr(result, "x_error", None)
    layout = objective.signature.layout
    errors = np.full(n, np.nan, dtype) if errors is None else layout.ravel(errors, dtype)
    given = objective, options, errors, threshold.quantiles(level).astype(dtype), dtype.type(level)
    found = call(_profile, jax.random.key_data(key), *given)
    if not is_traced(found) and (found.found_better or np.isnan(ends_of(found)).any()):
        warn(found.message)
    return found


def _check(objective: Objective, result: Any, level: Any) -> None:
    if objective.num_objectives > 1:
        raise ValueError(
            f"A profile needs one objective, but fun returns {objective.num_objectives}: a front "
            "has no likelihood. Profile one of them."
        )
    if objective.signature.noisy:
        raise ValueError(
            "A profile cannot be taken of a noisy objective. Leave noisy out, and average over a "
            "fixed set of keys in fun."
        )
    known = isinstance(level, numbers.Real) or (np.shape(level) == () and hasattr(level, "item"))
    if is_traced(level) or not known or not 0 < level < 1:  # pyright: ignore[reportOperatorIssue]
        raise ValueError(
            f"level must be a known number between 0 and 1, such as 0.95, not {level!r}."
        )
    if not (hasattr(result, "x") and hasattr(result, "fun")):
        raise TypeError(f"result must come from swa_jax.run, not be a {type(result).__name__}.")
    if np.ndim(result.fun):
        raise ValueError(
            "result is a batch or a front. Pick one run of one objective, as by "
            "jax.tree.map(lambda a: a[0], results)."
        )
    if not is_traced(result.fun) and not np.isfinite(result.fun):
        raise ValueError("result has no finite value, so there is no minimum to profile.")


@own_modes()
def _profile(
    words: Array,
    objective: Objective,
    options: Options,
    errors: Array,
    quantiles: Array,
    level: Any,
) -> Profile:
    objective, options, errors = stop_gradient((objective, options, errors))
    centre, n, seed = options.x0[0], objective.size, random_bits.seed_from(words)
    fun, allowed, quantile = threshold.at_minimum(objective, centre, quantiles)
    held, signs = (
        jnp.tile(jnp.eye(n, dtype=bool), (2, 1)),
        np.repeat([-1, 1], n).astype(centre.dtype),
    )
    integers = jnp.tile(np.zeros(n, bool) if objective.integers is None else objective.integers, 2)
    first, limits = _extents(objective, centre, RISE * quantile * errors)
    origins = jnp.tile(centre, 2)

    def advance(loop: tuple[Array, _Course]) -> tuple[Array, _Course]:
        number, old = loop
        places, going = origins + signs * old.sides.trial, ~old.sides.done
        starts = jnp.where(held, places[:, None], old.sides.x)
        seeds = random_bits.bits(random_bits.fold(seed, number), (2 * n, 2))
        solve = jax.vmap(_solve, (None, None, 0, 0, 0, 0))
        x, values, evals = solve(objective, options, seeds, starts, held, going)
        heights = jnp.where(
            values < jnp.inf, jnp.sqrt(jnp.maximum(values - fun, 0) / allowed), jnp.inf
        )
        sides = jax.vmap(Side.after)(old.sides, heights, x, jnp.abs(places), limits, integers)
        sides = choose(going, sides, old.sides)
        return number + 1, _Course(
            sides,
            old.places.at[:, number].set(jnp.where(going, places, jnp.nan)),
            old.values.at[:, number].set(jnp.where(going, values, jnp.nan)),
            *choose(going & (values < old.best_fun), (x, values), (old.best_x, old.best_fun)),
            old.evals + evals,
        )

    sides = jax.vmap(Side.begin, (None, 0, 0, 0))(centre, first, limits, integers)
    blank = jnp.full((2 * n, POINTS), jnp.nan, centre.dtype)
    course = _Course(
        sides, blank, blank, sides.x, jnp.full(2 * n, fun), jnp.zeros(2 * n, jnp.int32)
    )
    _, course = jax.lax.while_loop(
        lambda loop: (loop[0] < POINTS) & ~loop[1].sides.done.all(), advance, (jnp.int32(0), course)
    )
    resolved = allowed > RESOLVED * objective.eps * jnp.abs(fun)
    ends = jnp.where(course.sides.done & resolved, course.sides.end, jnp.nan)
    ends = jnp.where(jnp.tile(objective.box.width > 0, 2), ends, 0)
    ends = (origins + signs * ends).reshape(2, n)
    return _reported(objective, course, centre, fun, allowed, ends, level)


def _extents(objective: Objective, x: Array, steps: Array) -> tuple[Array, Array]:
    """Return the first distance of each side and the greatest, given steps in the user's units."""
    box = objective.box.centred(x)
    if objective.logs is not None:
        steps /= objective.logs.stretch(objective.outward(x))
    width = box.around(x).width
    steps = jnp.where((steps > 0) & (steps < jnp.inf), steps, FIRST_STEP * width)
    limits = jnp.append(x - box.lower, box.upper - x)
    if objective.wide:
        farthest = FARTHEST * jnp.maximum(jnp.maximum(jnp.abs(x), steps), 1)
        farthest = jnp.where(width < box.width, farthest, jnp.inf)
        limits = jnp.minimum(limits, jnp.tile(farthest, 2))
    return jnp.tile(jnp.maximum(steps, 4 * rounding(x, objective.eps)), 2), limits


def _solve(
    objective: Objective, options: Options, words: Array, start: Array, held: Array, going: Array
) -> tuple[Array, Array, Array]:
    """Return the best point with this variable `held` at the start's, its value and the cost."""
    box, method = objective.box, Streams()
    start = box.clip(box.wrapped(start))
    box = box.with_sides(jnp.where(held, start, box.lower), jnp.where(held, start, box.upper))
    objective = dataclasses.replace(objective, box=box)
    # A side that is done gets no budget, which ends its run at once.
    options = dataclasses.replace(options, x0=start[None], max_evals=going * options.max_evals)
    state = fused.begin(words, objective, method, options)
    progress = fused.complete(state, objective, method, None)._progress
    return progress.best.x, comparable(progress.best.value), progress.num_evals


def _reported(
    objective: Objective,
    course: _Course,
    centre: Array,
    fun: Array,
    allowed: Array,
    ends: Array,
    level: Array,
) -> Profile:
    layout, n = objective.signature.layout, objective.size

    def curves(sides: Array, middle: Array) -> Array:
        return jnp.vstack([sides[:n].T, middle, sides[n:].T])

    def like_x(columns: Array) -> Any:
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), layout.unravel(columns))

    places, values = curves(course.places, centre), curves(course.values, jnp.full(n, fun))
    order = jnp.argsort(places, axis=0)
    places, values = (jnp.take_along_axis(each, order, axis=0) for each in (places, values))
    lower, upper = map(layout.unravel, jnp.where(jnp.isinf(ends), ends, objective.outward(ends)))
    best = rows((course.best_x, course.best_fun), jnp.argmin(course.best_fun))
    # A gain that moves no end by as much as its precision is only a last polish.
    better = best[1] < fun - CLOSE * allowed - rounding(fun, 8 * objective.eps)
    best_x, best_fun = choose(better, best, (centre, fun))
    return Profile(
        lower=lower,
        upper=upper,
        x=objective.unravel(centre),
        fun=fun,
        level=level,
        threshold=fun + allowed,
        curve_x=like_x(objective.outward(places)),
        curve_fun=like_x(values),
        found_better=better,
        best_x=objective.unravel(best_x),
        best_fun=best_fun,
        num_evals=1 + course.evals.sum(),
    )
