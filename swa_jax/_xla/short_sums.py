"""A rewrite of traced code that writes out each sum of a few terms, such as a squared distance.

XLA's CPU compiler hands a batch of sums to a library, which is up to five times slower for such
short ones. Only the outermost `jit` can switch that off, and that may be the user's.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._numerics.flow import Flow, as_call

MOST_TERMS = 4  # For more, the library is sometimes the faster.


def written_out(jaxpr: Any) -> Any:
    """Return a jaxpr, closed or not, with the same values. One with no short sum stays itself."""
    return Flow(_rewritten).through(jaxpr)[0]


def _rewritten(equation: Any, _: Any) -> Any:
    if equation.primitive.name != "reduce_sum" or len(axes := equation.params["axes"]) != 1:
        return equation
    terms = equation.invars[0].aval
    short = 1 < terms.shape[axes[0]] <= MOST_TERMS and terms.ndim > 1
    if not (short and jnp.issubdtype(terms.dtype, jnp.floating) and terms.sharding.mesh.empty):
        return equation
    return as_call(equation, functools.partial(_sum, axis=axes[0]))


def _sum(terms: Array, axis: int) -> Array:
    parts = (jax.lax.index_in_dim(terms, i, axis, keepdims=False) for i in range(terms.shape[axis]))
    return functools.reduce(operator.add, parts)
