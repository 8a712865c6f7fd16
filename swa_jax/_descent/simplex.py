"""A small quadratic program on the unit simplex."""

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._linalg.arrays import contract, divide
from swa_jax._linalg.factors import solve_small


def best_mixture(gram: Array, terms: Array) -> Array:
    """Return the shares s >= 0, with sum 1, that maximise s . terms - s . gram . s / 2.

    A term may be -inf, which gives it no share. The method is the primal active set.
    """
    m, dtype = len(terms), terms.dtype
    size = jnp.max(jnp.diag(gram))
    size = jnp.where(size > 0, size, jnp.finfo(dtype).tiny)
    # A term more than 2 below the top can get no share, so it need not be any lower.
    gram, terms = gram / size, jnp.maximum((terms - terms.max()) / size, -3)
    if m == 2:
        rise = terms[0] - terms[1] + gram[1, 1] - gram[0, 1]
        bend = jnp.maximum(gram[0, 0] + gram[1, 1] - 2 * gram[0, 1], jnp.finfo(dtype).eps)
        first = jnp.clip(rise / bend, 0, 1)
        return jnp.stack([first, 1 - first])
    index, eye, slack = jnp.arange(m), jnp.eye(m, dtype=dtype), 20 * jnp.finfo(dtype).eps

    def pivot(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        shares, active = state
        # Adding a constant changes nothing on the simplex, and makes the matrix definite.
        matrix = jnp.where(active[:, None] & active[None], gram + 1 + slack * eye, eye)
        sides = jnp.where(active[:, None], jnp.stack([terms, jnp.ones_like(terms)], axis=1), 0)
        a, b = solve_small(matrix, sides).T
        goal = a + b * (1 - a.sum()) / b.sum()
        goal = jnp.where(jnp.isfinite(goal).all(), goal, shares)

        room = jnp.where(goal < 0, divide(shares, shares - goal), 1)
        shares = jnp.maximum(shares + room.min() * (goal - shares), 0)
        pull = terms - contract("ij,j->i", gram, shares)
        wish = jnp.where(active, -jnp.inf, pull - jnp.sum(shares * pull))
        joined = active | ((index == jnp.argmax(wish)) & (wish > slack))
        return shares, jnp.where(goal.min() < 0, active & (index != jnp.argmin(room)), joined)

    top = index == jnp.argmax(terms)
    shares, _ = jax.lax.fori_loop(0, 2 * m, pivot, (top.astype(dtype), top))
    return shares / shares.sum()
