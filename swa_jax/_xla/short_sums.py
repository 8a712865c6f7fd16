"""A rewrite of traced code that writes out each sum of a few terms, such as a squared distance.

XLA's CPU compiler hands a batch of sums to a library, which is up to five times slower for such
short ones. Only the outermost `jit` can switch that off, and that may be the user's.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from swa_jax._xla.walker import bind, equations, inner_jaxprs, retraced, walk, with_bodies

MOST_TERMS = 4  # For more, the library is sometimes the faster.


def written_out(closed: Any) -> Any:
    """Return a closed jaxpr with the same values. One with no short sum stays itself."""
    return retraced(closed, _rewritten) if _has_short_sum(closed) else closed


def _rewritten(closed: Any, inputs: Sequence[Any]) -> list[Any]:
    return walk(closed, inputs, _apply)


def _apply(equation: Any, inputs: list[Any]) -> list[Any]:
    if _is_short_sum(equation):
        (terms,), (axis,) = inputs, equation.params["axes"]
        parts = (jax.lax.index_in_dim(terms, i, axis, False) for i in range(terms.shape[axis]))
        return [functools.reduce(jax.lax.add, parts)]
    holds_one = any(map(_has_short_sum, inner_jaxprs(equation)))
    return bind(with_bodies(equation, _rewritten) if holds_one else equation, inputs)


def _has_short_sum(jaxpr: Any) -> bool:
    return any(_is_short_sum(equation) for equation, _ in equations(jaxpr))


def _is_short_sum(equation: Any) -> bool:
    if equation.primitive.name != "reduce_sum" or len(axes := equation.params["axes"]) != 1:
        return False
    terms = equation.invars[0].aval
    short = 1 < terms.shape[axes[0]] <= MOST_TERMS and terms.ndim > 1
    return short and jnp.issubdtype(terms.dtype, jnp.floating) and terms.sharding.mesh.empty
