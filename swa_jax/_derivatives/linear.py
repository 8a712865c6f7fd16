"""Linear maps for derivative rules. What they cannot compute is NaN, or else 0 by request."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import Tree, choose, divide, finite_or_zero, peak
from swa_jax._xla import kernels
from swa_jax._xla.control import until_all_rest

Operator = Callable[[Array], Array]

MAX_ITERATIONS = 5_000
MAX_PASSES = 6  # Each reaches equations that are smaller by nearly all the digits of a float.


class Refinement(NamedTuple):
    passes: Array
    solved: Array
    x: Array
    residual: Array  # 0 for each equation that holds.


class Loop(NamedTuple):
    iteration: Array
    going: Array
    x: Array
    residual: Array
    direction: Array
    square: Array  # Of the residual's length.
    best: tuple[Array, Array]  # The x whose square was least, and that square.


def conjugate_gradients(operator: Operator, b: Array, definite: bool = True) -> tuple[Array, Array]:
    """Return x with A x = b for a symmetric A, and its typical residual as a share of b's peak.

    If A must be `definite`, stop on a sign that it is not. The best iterate is kept: on a singular
    A, rounding makes the later ones diverge.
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
    x, square = until_all_rest(lambda loop: loop.going, iterate, first).best
    return x * size, jnp.sqrt(square / len(b))


def refined(operator: Operator, b: Array, tolerance: float, definite: bool) -> tuple[Array, Array]:
    """Return a solution of A x = b, and whether it was found to this relative tolerance.

    Conjugate gradients neglect an equation whose terms are below the rounding of the largest. So
    they are run again on the residuals of such equations, as in iterative refinement. Terms that
    are smaller than all of b do not count, since a solution may decay without end.
    """
    weights = random_bits.bell(random_bits.bits(jnp.ones(2, jnp.uint32), b.shape), b.dtype)
    least = jnp.min(jnp.where(b == 0, peak(b), jnp.abs(b)))

    def refine(loop: Refinement) -> Refinement:
        change, left = conjugate_gradients(operator, loop.residual, definite)
        x = loop.x + change
        # With random weights the terms of a row do not cancel, so their sum shows their size.
        product, terms = jax.vmap(operator)(jnp.stack([x, weights * x]))
        residual, size = b - product, jnp.maximum(jnp.abs(b) + jnp.abs(terms), least)
        solved = (left <= tolerance) & (peak(residual) <= tolerance * peak(b))
        residual = jnp.where(jnp.abs(residual) <= tolerance * size, 0, residual)
        return Refinement(loop.passes + 1, solved, x, residual)

    def going(loop: Refinement) -> Array:
        return loop.solved & (peak(loop.residual) != 0) & (loop.passes < MAX_PASSES)

    first = Refinement(jnp.int32(0), jnp.ones((), bool), jnp.zeros_like(b), b)
    end = jax.lax.while_loop(going, refine, first)
    return end.x, end.solved


def solve(operator: Operator, b: Array, eps: float) -> Array:
    """Return A^-1 b for a positive definite A, or NaN. It is differentiable and transposable."""

    def checked(operator: Operator, b: Array) -> Array:
        x, solved = refined(operator, b, eps**0.4, definite=True)
        return jnp.where(solved, x, jnp.nan)

    return jax.lax.custom_linear_solve(operator, b, checked, symmetric=True)


def solve_finitely(operator: Operator, b: Array, eps: float) -> Array:
    """Solve A x = b for any symmetric A, as nearly as possible.

    Whatever is not finite counts as 0.
    """

    def guarded(operator: Operator, b: Array) -> Array:
        def product(v: Array) -> Array:
            return finite_or_zero(operator(v))

        return finite_or_zero(refined(product, finite_or_zero(b), eps**0.4, definite=False)[0])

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


def vouch(sound: Array, causes: list[Array], tangent: Array) -> Array:
    """Return the tangent if it is `sound`, and NaN if not.

    In reverse mode the NaN reaches all the tangents that are its `causes`, even those on which it
    seems not to depend. Multiplying by NaN would also spoil a loss that never used this value.
    """
    link = sum(jnp.sum(each.real).astype(tangent.dtype) for each in causes)
    return jax.lax.custom_linear_solve(
        lambda v: v,
        tangent + jnp.where(sound, 0, link),
        lambda _, v: jnp.where(sound, v, jnp.nan),
        lambda _, v: jnp.where(sound | (v == 0), v, jnp.nan),
    )
