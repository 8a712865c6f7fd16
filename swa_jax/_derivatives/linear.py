"""Linear maps for derivative rules, which give NaN rather than a plausible wrong number."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._numerics.arrays import choose, divide, dot

Operator = Callable[[Array], Array]
Loop = tuple[Array, Array, Array, Array, tuple[Array, Array]]

MAX_ITERATIONS = 5_000


def conjugate_gradients(operator: Operator, b: Array) -> tuple[Array, Array]:
    """Solve A x = b for a semidefinite A of about unit size. Also returns the largest residual.

    The best iterate is kept: on a singular A, rounding makes the later ones diverge.
    """
    size, eps = jnp.max(jnp.abs(b)), jnp.finfo(b.dtype).eps
    b = divide(b, size)

    def iterate(loop: Loop) -> Loop:
        i, x, r, p, best = loop
        ap = operator(p)
        length = dot(r, r) / jnp.where(dot(p, ap) > 0, dot(p, ap), jnp.nan)
        x, new = x + length * p, r - length * ap
        best = choose(dot(new, new) < best[1], (x, dot(new, new)), best)
        return i + 1, x, new, new + dot(new, new) / dot(r, r) * p, best

    def going(loop: Loop) -> Array:
        # NaN, from a direction of no positive curvature, ends the loop too.
        return (loop[0] < min(20 * len(b) + 20, MAX_ITERATIONS)) & (dot(loop[2], loop[2]) > eps**2)

    zero = jnp.zeros_like(b)
    x, _ = jax.lax.while_loop(going, iterate, (jnp.int32(0), zero, b, b, (zero, dot(b, b))))[-1]
    return x * size, jnp.max(jnp.abs(operator(x) - b)) * size


def solve(operator: Operator, project: Operator, b: Array, eps: float) -> Array:
    """A^-1 b within the range of `project`, differentiable and transposable; NaN if it fails."""

    def checked(operator: Operator, b: Array) -> Array:
        x, residual = conjugate_gradients(operator, b)
        return jnp.where(residual <= eps**0.4 * jnp.max(jnp.abs(b)), x, jnp.nan)

    def whole(v: Array) -> Array:
        inside = project(v)
        return project(operator(inside)) + (v - inside)

    return project(jax.lax.custom_linear_solve(whole, project(b), checked, symmetric=True))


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
