"""Several results from one pass over the data, for the inner loops. None is differentiable.

XLA's CPU compiler gives each result a kernel of its own, or three for a sum of products, and
copies cheap work into every kernel that needs it. Each costs time to compile and to run. A
reduction with several results is the exception: it stays one kernel, on every device. But on a
CPU it has one thread, so long arrays are left to the usual kernels.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._operators.point import Tree

LONG = 512


class Part(NamedTuple):
    """One result of a pass."""

    terms: Array
    start: Any
    combine: Callable[[Array, Array], Array]
    dtype: Any  # As which the result's bits are read.


def total(terms: Array) -> Part:
    """The sum, or for a mask the count."""
    terms = terms.astype(jnp.int32) if terms.dtype == bool else terms
    return Part(terms, 0, jax.lax.add, terms.dtype)


def peak(terms: Array) -> Part:
    """The largest magnitude, or NaN. Magnitudes are ordered as their bits, which compare faster."""
    sizes = jnp.abs(terms)
    if terms.shape[-1] > LONG:
        return Part(sizes, -np.inf, jax.lax.max, terms.dtype)
    return Part(sizes.view(f"i{terms.dtype.itemsize}"), 0, jax.lax.max, terms.dtype)


def least(terms: Array) -> Part:
    return Part(terms, np.inf, jax.lax.min, terms.dtype)


def anywhere(mask: Array) -> Part:
    return Part(mask, False, jax.lax.bitwise_or, mask.dtype)


def together(*parts: Part, axis: int = -1) -> list[Array]:
    """Reduce arrays of one shape along an axis. The floating-point ones need one dtype."""
    if parts[0].terms.shape[axis] > LONG:
        return [_reduce([part], axis)[0] for part in parts]
    part, *others = parts
    if others:
        return _reduce(parts, axis)
    # A lone part gets a blank twin, which must be used or XLA would remove it.
    blank = part._replace(terms=jnp.full_like(part.terms, part.start))
    return [part.combine(*_reduce([part, blank], axis))]


def _reduce(parts: Sequence[Part], axis: int) -> list[Array]:
    terms, starts, combiners, _ = zip(*parts, strict=True)
    results = jax.lax.reduce(
        terms,
        tuple(np.array(start, each.dtype) for start, each in zip(starts, terms, strict=True)),
        lambda a, b: tuple(f(*pair) for f, *pair in zip(combiners, a, b, strict=True)),
        (axis % terms[0].ndim,),
    )
    return [result.view(part.dtype) for result, part in zip(results, parts, strict=True)]


def alone(part: Part, axis: int = -1) -> Array:
    return together(part, axis=axis)[0]


def stored(tree: Tree) -> Tree:
    """The same arrays, computed once: those of one shape in one kernel.

    `lax.optimization_barrier` does not do this on a CPU.
    """
    leaves, structure = jax.tree.flatten(tree)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    for shape in dict.fromkeys(leaf.shape for leaf in leaves if max(leaf.shape, default=0) <= LONG):
        places = [i for i, leaf in enumerate(leaves) if leaf.shape == shape]
        results = together(*(_twice(leaves[i]) for i in places), axis=0)
        for i, result in zip(places, results, strict=True):
            leaves[i] = result
    return jax.tree.unflatten(structure, leaves)


def _twice(array: Array) -> Part:
    """Two copies, whose maximum or union is the array."""
    copies = jax.lax.broadcast(array, (2,))
    if jnp.issubdtype(array.dtype, jnp.floating):
        return Part(copies, -np.inf, jax.lax.max, array.dtype)
    return Part(copies, 0, jax.lax.bitwise_or, array.dtype)


def precedes(values: Array) -> Array:
    """Entry (i, k) says whether k comes before i in ascending order. Ties keep their order."""
    index, mine, theirs = jnp.arange(len(values), dtype=jnp.int32), values[:, None], values[None]
    return (theirs < mine) | ((theirs == mine) & (index[None] < index[:, None]))


def ranks(values: Array) -> Array:
    """The place of each value in ascending order. For a few hundred, this beats a sort."""
    return alone(total(precedes(values)))
