"""Row-wise operations on batches, and arithmetic that is safe at 0 and at NaN."""

from collections.abc import Callable
from typing import Any, TypeVar

import chex
import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


def along(vector: Array, batch: Array) -> Array:
    """Broadcast a vector along the last axis of a batch."""
    return jnp.broadcast_to(vector, batch.shape)


def divide(a: Array | float, b: Array) -> Array:
    """Return a / b, and 0 where b is 0. Its derivative is finite there too."""
    nonzero = b != 0
    return jnp.where(nonzero, a / jnp.where(nonzero, b, 1), 0)


def comparable(fun: Array) -> Array:
    """Return values that sort safely: NaN and both infinities come last."""
    return jnp.where(jnp.isfinite(fun), fun, jnp.inf)


def finite_or_zero(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def rounding(fun: Array, eps: float) -> Array:
    """Return a difference in value too small to mean anything."""
    return 4 * eps * jnp.abs(finite_or_zero(fun))


def power_of_two_above(x: Any) -> Any:
    """Round numbers of at least 1 up to a power of 2, exactly, as Rump's NextPowerTwo does.

    That is many times faster than a logarithm and a power. NumPy arrays stay in NumPy.
    """
    half_ulp = float(jnp.finfo(x.dtype).eps) / 2
    ulp = (x + half_ulp * x) - x  # The sum rounds back to x only at a power of 2.
    return x.__array_namespace__().where(ulp == 0, x, ulp / half_ulp)


def choose(mask: Array, new: Tree, old: Any) -> Tree:
    """Return `new` where the mask holds and `old` elsewhere. The mask covers the leading axes."""

    def leaf(a: Any, b: Any) -> Array:
        if a is b and isinstance(a, Array):
            return a
        extra = max(jnp.ndim(a), jnp.ndim(b)) - mask.ndim
        return jnp.where(mask.reshape(mask.shape + (1,) * extra) if mask.ndim else mask, a, b)

    return jax.tree.map(leaf, new, old)


def rows(tree: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def each_row(function: Callable[..., Any], *trees: Any) -> Any:
    """Do as `jax.vmap` does, but trace a lone row without it, which is faster."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.vmap(function)(*trees)
    lone = function(*jax.tree.map(lambda a: jax.lax.squeeze(a, (0,)), trees))
    return jax.tree.map(lambda a: jax.lax.broadcast(a, (1,)), lone)


def take_row(tree: Tree, index: Array) -> Tree:
    index = index.astype(jnp.uint32)  # A signed index costs a check for each array.
    return jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, index, keepdims=False), tree)


def put_row(tree: Tree, index: Array, row: Tree) -> Tree:
    index = index.astype(jnp.uint32)

    def put(a: Array, b: Array) -> Array:
        if a.ndim == 1:  # Selects share a kernel, and updates do not.
            return jnp.where(jnp.arange(len(a), dtype=index.dtype) == index, b, a)
        return jax.lax.dynamic_update_index_in_dim(a, b, index, 0)

    return jax.tree.map(put, tree, row)


def count(mask: Array, axis: int = -1) -> Array:
    return jnp.sum(mask, axis=axis, dtype=jnp.int32)


def peak(array: Array) -> Array:
    """Return the largest magnitude along the last axis, or NaN."""
    return jnp.max(jnp.abs(array), axis=-1)


def length(array: Array) -> Array:
    """Return the Euclidean length along the last axis, even where its square would overflow."""
    size = peak(array)
    return size * jnp.sqrt(jnp.sum(divide(array, size[..., None]) ** 2, axis=-1))


def contract(subscripts: str, *arrays: Array) -> Array:
    """Return `einsum` at full precision: a GPU's default float32 product is coarser."""
    return jnp.einsum(subscripts, *arrays, precision="highest")


def dot(a: Array, b: Array) -> Array:
    """Return the dot product along the last axis.

    On a CPU this is many times faster than a sum of products.
    """
    return contract("...i,...i->...", a, b)


def small_product(matrix: Array, vector: Array) -> Array:
    """Return the product for a small matrix, where a library's product spends most of its time on
    the call.
    """
    return jnp.sum(matrix * vector[None], axis=1)


def combination(weights: Array, vectors: Array) -> Array:
    """Return the linear combination of a few rows.

    Unlike a product, it becomes part of the kernel that reads it.
    """
    terms = [weight * vector for weight, vector in zip(weights, vectors, strict=True)]
    return jnp.asarray(sum(terms[1:], terms[0]))


def projections(vectors: Array, onto: Array) -> Array:
    """Return the dot products with one vector of a few long rows.

    A CPU vectorises a product, but not several sums in one kernel.
    """
    return contract("kn,n->k", vectors, onto)


def squared_distances(a: Array, b: Array) -> Array:
    """Return the squared distance from each row of a to each row of b.

    They are short, so no third axis is made.
    """
    chex.assert_shape([a, b], (None, a.shape[1]))
    squares = [(a[:, j, None] - b[None, :, j]) ** 2 for j in range(a.shape[1])]
    return sum(squares[1:], jnp.asarray(squares[0]))


def precedes(values: Array) -> Array:
    """Return the matrix whose entry (i, k) says whether k comes before i in ascending order.

    Ties keep their order.
    """
    index, mine, theirs = jnp.arange(len(values), dtype=jnp.int32), values[:, None], values[None]
    return (theirs < mine) | ((theirs == mine) & (index[None] < index[:, None]))


def ranks(values: Array) -> Array:
    """Return the place of each value in ascending order. For a few hundred, this beats a sort."""
    return count(precedes(values))
