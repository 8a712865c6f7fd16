"""A product and a quotient in which 0 is a strong zero: it wins against NaN and infinity.

They are primitives because they must count as linear, so that reverse mode can transpose them. A
`where` on a tangent does not. Their own derivatives are again made of these two.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from swa_jax._xla.flow import Flow, as_call


def _product(a: Array, b: Array) -> Array:
    return jnp.where((a == 0) | (b == 0), 0, a * b)


def _quotient(a: Array, b: Array) -> Array:
    return jnp.where((a == 0) | jnp.isinf(b), 0, a / b)


def _primitive(name: str, function: Callable[[Array, Array], Array]) -> Primitive:
    """Return an operation on two arrays that broadcast as in `lax`."""
    primitive = Primitive(name)

    def transpose(cotangent: Any, a: Any, b: Any) -> tuple[Any, Any]:
        first = ad.is_undefined_primal(a)
        shape, known = (a.aval.shape, b) if first else (b.aval.shape, a)
        whole = primitive.bind(ad.instantiate_zeros(cotangent), known)
        spread = [i for i, size in enumerate(whole.shape) if not shape or shape[i] != size]
        summed = jnp.sum(whole, spread, keepdims=bool(shape))
        return (summed, None) if first else (None, summed)

    primitive.def_impl(function)
    primitive.def_effectful_abstract_eval(lax.div_p.abstract_eval)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    batching.defbroadcasting(primitive)
    ad.primitive_transposes[primitive] = transpose
    return primitive


times, over = _primitive("strong_mul", _product), _primitive("strong_div", _quotient)
ad.defjvp(times, lambda da, a, b: times.bind(da, b), lambda db, a, b: times.bind(a, db))
ad.defjvp2(
    over,
    lambda da, ratio, a, b: over.bind(da, b),
    lambda db, ratio, a, b: -over.bind(times.bind(db, ratio), b),
)


def written_out(jaxpr: Any) -> Any:
    """Return the jaxpr with ordinary operations for these two, which other rewrites can merge."""

    def rewrite(equation: Any, _: Any) -> Any:
        function = {times: _product, over: _quotient}.get(equation.primitive)
        return as_call(equation, function) if function else equation

    return Flow(rewrite).through(jaxpr)[0]
