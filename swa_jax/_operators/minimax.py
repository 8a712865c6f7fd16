"""A descent on max_j w_j (f_j - r_j) that takes one evaluation a tick, for one stream.

A subgradient step stalls at the kink where two terms meet, which is just where the answer lies.
This step minimises the largest of all the linearised terms plus one shared quadratic, so it
follows the kink and converges as fast as a quasi-Newton method does on a smooth function.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._operators import curvature as curvatures
from swa_jax._operators.curvature import Curvature
from swa_jax._operators.descent import RADIUS_GROWTH, WALL, rounding, stride_out
from swa_jax._operators.line_search import SUFFICIENT_DECREASE
from swa_jax._operators.passes import alone, anywhere, peak
from swa_jax._operators.point import Box, Point, choose, contract, finite_or_zero
from swa_jax._operators.simplex import best_mixture
from swa_jax._operators.tchebycheff import Subproblems

BOUND_PASSES = 3  # Guesses at which variables a bound holds. Each starts from the one before.
BACKTRACK = 0.3  # The maximum has kinks, so interpolating along a failed step would mislead.


class Minimax(NamedTuple):
    at: Point  # The lowest point so far.
    trial: Array
    radius: Array
    gain: Array  # The fall that the trial promises.
    age: Array  # 0 while `trial` is the landing.
    shares: Array  # The multipliers of the terms, (m,).
    shortened: Array  # The trial is this share of the full step.
    corrected: Array  # The trial already allows for the curvature of the kink.
    curvature: Curvature


def begin(x: Array, m: int) -> Minimax:
    n, dtype = len(x), x.dtype
    at = Point(x, jnp.full(m, jnp.nan, dtype), jnp.zeros((m, n), dtype))
    one, age = jnp.ones((), dtype), jnp.zeros((), jnp.int32)
    return Minimax(
        at, x, one, one, age, jnp.zeros(m, dtype), one, age > 0, curvatures.unknown(n, dtype)
    )


def land(state: Minimax, now: Array, x: Array, radius: Array) -> Minimax:
    """Begin again at x, if `now`. Only the axes of the curvature will carry over."""
    trial, radius = choose(now, (x, radius), (state.trial, state.radius))
    return state._replace(trial=trial, radius=radius, age=state.age * ~now)


def noise_level(state: Minimax, goal: Subproblems, eps: float) -> Array:
    """A difference in the subproblem's value too small to mean anything."""
    return jnp.max(goal.weights * (rounding(state.at.fun, eps) + rounding(goal.ideal, eps)))


def advance(
    state: Minimax, point: Point, goal: Subproblems, box: Box, frozen: Array, eps: float
) -> Minimax:
    """Judge the evaluated trial, learn from it, and propose the next. `frozen` variables stay."""

    def slopes(point: Point) -> Array:
        return goal.weights[:, None] * finite_or_zero(point.grad * box.width[None])

    landing, step = state.age == 0, (point.x - state.at.x) * box.per_width
    rise = goal.value(point.fun) - goal.value(state.at.fun)
    old, new = (contract("j,jn->n", state.shares, slopes(p)) for p in (state.at, point))
    held = (step == 0) & (box.blocks(point.x, step) | frozen)
    stride = curvatures.measure(step, old, new, held)
    before, after, length = stride.before, stride.after, stride.length
    level = (rise <= noise_level(state, goal, eps)) & (jnp.abs(after) < -0.5 * before)
    accepted = landing | level | (rise < -SUFFICIENT_DECREASE * jnp.abs(state.gain))

    # Along the front the terms set the step, and a flat or concave front must not inflate H.
    learn = ~landing & ((after > before / 2) | (-before > 1e-2 * state.gain))
    learn &= accepted | ((rise < WALL * state.gain) & (after > 0))
    curvature = state.curvature.learn(learn, stride, state.shortened)

    # A step that fails only because the kink curves is tried again with the terms' real rise.
    at = choose(accepted, point, state.at)
    surprise = goal.weights * (point.fun - at.fun) - contract("jn,n->j", slopes(at), step)
    mixed_fall = jnp.sum(state.shares * goal.weights * (point.fun - at.fun)) < 0
    correct = ~accepted & ~state.corrected & mixed_fall & jnp.isfinite(surprise).all()
    terms = finite_or_zero(goal.weights * (at.fun - goal.ideal)) + jnp.where(correct, surprise, 0)
    terms = jnp.where(goal.weights > 0, terms, -jnp.inf)

    radius = jnp.where(
        accepted, jnp.maximum(RADIUS_GROWTH * length, state.radius), BACKTRACK * length
    )
    radius = jnp.where(landing | correct, state.radius, radius)
    curvature = curvature.reset(
        landing | ~(state.gain >= 0), radius / alone(peak(slopes(at).ravel()))
    )

    shares, direction = _direction(at.x, terms, slopes(at), curvature, box, frozen)
    trial, shortened, moves = stride_out(at.x, direction, alone(peak(direction)), radius, box, eps)
    fall = terms.max() - jnp.max(terms + shortened * contract("jn,n->j", slopes(at), direction))
    moves &= alone(anywhere(trial != at.x)) & jnp.isfinite(at.fun).all()
    gain = jnp.where(moves, jnp.where(correct, state.gain, fall), 0)
    return Minimax(at, trial, radius, gain, state.age + 1, shares, shortened, correct, curvature)


def _direction(
    x: Array, terms: Array, slopes: Array, curvature: Curvature, box: Box, frozen: Array
) -> tuple[Array, Array]:
    """The multipliers and the step d of min max_j (term_j + slope_j . d) + d . H^-1 d / 2."""

    def solve(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        held = (last[2] | frozen)[None]
        free = jnp.where(held, 0, slopes)
        turned = jnp.where(held, 0, finite_or_zero(jax.vmap(curvature.times)(free)))
        shares = best_mixture(contract("in,jn->ij", free, turned), terms)
        direction = -contract("j,jn->n", shares, turned)
        downhill = -contract("j,jn->n", shares, slopes)
        return shares, direction, box.blocks(x, direction) | (last[2] & box.blocks(x, downhill))

    surely_held = box.blocks(x, -slopes.min(axis=0)) & box.blocks(x, -slopes.max(axis=0))
    first = jnp.zeros_like(terms), jnp.zeros_like(x), surely_held
    shares, direction, _ = jax.lax.fori_loop(0, BOUND_PASSES, solve, first)
    return shares, direction


def stationarity(state: Minimax, goal: Subproblems, box: Box) -> Array:
    """The largest violation of the optimality conditions, in the units of the weighted terms."""
    at, mixture = state.at, state.shares * goal.weights
    slope = contract("j,jn->n", mixture, choose(mixture > 0, at.grad, 0))
    slack = jnp.where(mixture > 0, goal.value(at.fun) - goal.terms(at.fun), 0)
    return jnp.maximum(box.steepness(at.x, slope), jnp.sum(state.shares * slack))
