"""Linear maps for derivative rules. What they cannot compute is NaN, or else 0 by request."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._numerics.arrays import Tree, choose, divide, dot, finite_or_zero, peak

Operator = Callable[[Array], Array]
Loop = tuple[Array, Array, Array, Array, tuple[Array, Array]]

MAX_ITERATIONS = 5_000


def conjugate_gradients(operator: Operator, b: Array, definite: bool = True) -> Array:
    """Solve A x = b for a symmetric A. If it must be `definite`, stop on a sign that it is not.

    The best iterate is kept: on a singular A, rounding makes the later ones diverge.
    """
    size, eps = peak(b), jnp.finfo(b.dtype).eps
    b = divide(b, size)

    def iterate(loop: Loop) -> Loop:
        i, x, r, p, best = loop
        ap = operator(p)
        bend = dot(p, ap)
        length = dot(r, r) / jnp.where(bend > 0 if definite else bend != 0, bend, jnp.nan)
        x, new = x + length * p, r - length * ap
        best = choose(dot(new, new) < best[1], (x, dot(new, new)), best)
        return i + 1, x, new, new + dot(new, new) / dot(r, r) * p, best

    def going(loop: Loop) -> Array:
        # NaN, from a direction in which no step can be taken, ends the loop too.
        return (loop[0] < min(20 * len(b) + 20, MAX_ITERATIONS)) & (dot(loop[2], loop[2]) > eps**2)

    zero = jnp.zeros_like(b)
    x, _ = jax.lax.while_loop(going, iterate, (jnp.int32(0), zero, b, b, (zero, dot(b, b))))[-1]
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
