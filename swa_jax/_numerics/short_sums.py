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

MOST_TERMS = 4  # For more, the library is sometimes the faster.
_NESTED = {"jit", "pjit", "custom_jvp_call", "scan", "while", "cond"}


def written_out(jaxpr: Any) -> Any:
    """Return a jaxpr, closed or not, with the same values. One with no short sum stays itself."""
    if (inner := getattr(jaxpr, "jaxpr", jaxpr)) is not jaxpr:
        return jaxpr if (new := written_out(inner)) is inner else jaxpr.replace(jaxpr=new)
    equations = list(map(_rewritten, jaxpr.eqns))
    return jaxpr if _same(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)


def _rewritten(equation: Any) -> Any:
    if equation.primitive.name in _NESTED:
        params = {name: _in_parameter(value) for name, value in equation.params.items()}
        same = _same(params.values(), equation.params.values())
        return equation if same else equation.replace(params=params)
    if equation.primitive.name != "reduce_sum" or len(axes := equation.params["axes"]) != 1:
        return equation
    terms = equation.invars[0].aval
    short = 1 < terms.shape[axes[0]] <= MOST_TERMS and terms.ndim > 1
    if not (short and jnp.issubdtype(terms.dtype, jnp.floating) and terms.sharding.mesh.empty):
        return equation
    (call,) = jax.make_jaxpr(functools.partial(_sum, axis=axes[0]))(terms).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def _in_parameter(value: Any) -> Any:
    if type(value) is tuple:  # The branches of a `cond`.
        new = tuple(map(_in_parameter, value))
        return value if _same(new, value) else new
    return written_out(value) if hasattr(value, "eqns") else value


def _same(new: Any, old: Any) -> bool:
    return all(map(operator.is_, new, old))


@functools.partial(jax.jit, static_argnames="axis")
def _sum(terms: Array, axis: int) -> Array:
    parts = (jax.lax.index_in_dim(terms, i, axis, keepdims=False) for i in range(terms.shape[axis]))
    return functools.reduce(operator.add, parts)
