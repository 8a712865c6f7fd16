"""Linear maps for derivative rules. What they cannot compute is NaN, or else 0 by request."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._numerics import kernels
from swa_jax._numerics.arrays import Tree, choose, divide, finite_or_zero, peak
from swa_jax._numerics.control import until_all_rest

Operator = Callable[[Array], Array]

MAX_ITERATIONS = 5_000


class Loop(NamedTuple):
    iteration: Array
    going: Array
    x: Array
    residual: Array
    direction: Array
    square: Array  # Of the residual's length.
    best: tuple[Array, Array]  # The x whose square was least, and that square.


def conjugate_gradients(operator: Operator, b: Array, definite: bool = True) -> Array:
    """Solve A x = b for a symmetric A. If it must be `definite`, stop on a sign that it is not.

    The best iterate is kept: on a singular A, rounding makes the later ones diverge.
    """
    size, eps = peak(b), jnp.finfo(b.dtype).eps
    b = divide(b, size)

    def update(loop: Loop, ap: Array) -> Loop:
        i, going, x, r, p, square, best = loop
        bend = jnp.sum(p * ap)
        length = square / jnp.where(bend > 0 if definite else bend != 0, bend, jnp.nan)
        x, r = x + length * p, r - length * ap
        new = jnp.sum(r * r)
        best = choose(going & (new < best[1]), (x, new), best)
        # NaN, from a direction in which no step can be taken, ends the loop too.
        going &= (i < min(20 * len(b) + 20, MAX_ITERATIONS)) & (new > eps**2)
        return Loop(i + 1, going, x, r, r + new / square * p, new, best)

    def iterate(loop: Loop) -> Loop:
        return kernels.compact(update)(loop, operator(loop.direction))

    zero, square = jnp.zeros_like(b), jnp.sum(b * b)
    first = Loop(jnp.int32(1), square > 0, zero, b, b, square, (zero, square))
    x, _ = until_all_rest(lambda loop: loop.going, iterate, first).best
    return x * size


def solve(operator: Operator, b: Array, eps: float) -> Array:
    """Return A^-1 b for a positive definite A, or NaN. It is differentiable and transposable."""

    def checked(operator: Operator, b: Array) -> Array:
        x = conjugate_gradients(operator, b)
        return jnp.where(peak(operator(x) - b) <= eps**0.4 * peak(b), x, jnp.nan)

    return jax.lax.custom_linear_solve(operator, b, checked, symmetric=True)


def solve_finitely(operator: Operator, b: Array) -> Array:
    """The same for any symmetric A, as nearly as it can. Whatever is not finite counts as 0."""

    def guarded(operator: Operator, b: Array) -> Array:
        x = conjugate_gradients(lambda v: finite_or_zero(operator(v)), finite_or_zero(b), False)
        return finite_or_zero(x)

    return jax.lax.custom_linear_solve(operator, b, guarded, symmetric=True)


def finite(alive: Array, tangents: Tree) -> Tree:
    """Return tangents with 0 for whatever is not finite, and for all unless the run is `alive`.

    Reverse mode does the same to the cotangents, and under `vmap` it does so for each run.
    """

    def cleaned(_: Any, tree: Tree) -> Tree:
        return jax.tree.map(lambda v: jnp.where(alive & jnp.isfinite(v), v, 0), tree)

    if not jax.tree.leaves(tangents):
        return tangents
    return jax.lax.custom_linear_solve(lambda v: v, tangents, cleaned, symmetric=True)


def vouch(sound: Array, tangent: Array) -> Array:
    """The tangent if it is `sound`, and NaN if not.

    Multiplying by NaN would, in reverse mode, also spoil a loss that never used this value.
    """
    return jax.lax.custom_linear_solve(
        lambda v: v,
        tangent,
        lambda _, v: jnp.where(sound, v, jnp.nan),
        lambda _, v: jnp.where(sound | (v == 0), v, jnp.nan),
    )
