"""Derivatives that ignore what an objective masks, such as missing data or an unused branch.

The chain rule multiplies the partial derivatives along a path. A mask, as in `where(x > 0, sqrt(x),
0)`, puts a 0 among them, but if another is NaN or infinite, JAX's product is NaN. Here that 0 wins.
Only derivatives that would be NaN change, and an objective with no mask is left as it is.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from swa_jax._problem.differentiable import Function, as_function, of_moving, with_rule
from swa_jax._problem.jaxprs import without_constants
from swa_jax._xla import strong_zero
from swa_jax._xla.flow import NONE, Flow, Marks, as_call

# Operations that leave out some of their input: by a mask or an index, by size, or by place.
_MASKS = {"select_n", "cond", "gather", "scatter"}
_CLIPS = {"max", "min", "clamp", "reduce_max", "reduce_min", "sort", "top_k"}
_CUTS = {"slice", "dynamic_slice", "dynamic_update_slice", "split", "unstack"}
_PRODUCTS = {"dot_general", "conv_general_dilated"}
# Operations whose partial derivatives are constants, or that pass on those of their insides.
_PLAIN = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type", "copy"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "concatenate", "stack", "pad"),
    *("jit", "pjit", "scan", "while", *_MASKS, *_CLIPS, *_CUTS, *_PRODUCTS),
}
# Operations whose slope is infinite at the end of their domain, to which a clip moves its input.
_STEEP = {"sqrt", "rsqrt", "cbrt", "pow", "log", "log1p", "asin", "acos", "acosh", "atanh", "atan2"}
_MOVES = frozenset({"moves"})


def respecting(jaxpr: Any, variables: int) -> Function:
    """Return the jaxpr as a function. So many of its first arguments are the variables."""
    found = _found(jaxpr, variables)
    if "masked product" in found:
        jaxpr = Flow(_without_gaps).through(jaxpr)[0]
    return with_strong_zeros(as_function(jaxpr)) if "masked" in found else as_function(jaxpr)


def has_mask(jaxpr: Any, variables: int) -> bool:
    return "masked" in _found(jaxpr, variables)


def _found(jaxpr: Any, variables: int) -> Marks:
    return NONE.union(*Flow(mark=_mark).through(jaxpr, [_MOVES] * variables)[1])


def _mark(equation: Any, marks: Marks) -> Marks:
    """Note what has happened to a value on its way from the variables."""
    name, dtypes = (
        equation.primitive.name,
        (getattr(v.aval, "dtype", int) for v in equation.outvars),
    )
    if not (marks and any(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes)):
        return NONE
    events = {
        "scaled": name not in _PLAIN and not _by_a_number(equation),
        "clipped": name in _MASKS | _CLIPS,
        "product": name in _PRODUCTS,
        "masked product": name in _MASKS and "product" in marks,
        "masked": (name in _MASKS | _CLIPS | _CUTS and "scaled" in marks)
        or (name in _STEEP and "clipped" in marks),
    }
    return marks.union(event for event, happens in events.items() if happens)


def _by_a_number(equation: Any) -> bool:
    """Return whether it multiplies or divides by a literal that is neither 0 nor infinite."""
    factors = {"mul": equation.invars, "div": equation.invars[1:]}.get(equation.primitive.name, ())
    return any(isinstance(v, Literal) and 0 < np.abs(v.val) < np.inf for v in factors)


def with_strong_zeros(function: Function, eager: bool = False) -> Function:
    """Return the function with derivatives, of any order and mode, in which 0 times NaN is 0.

    If `eager`, the function itself is not traced, and this holds only for first derivatives.
    """

    def rule(inputs: Any, moving: tuple[int, ...], tangents: list[Array]) -> tuple[Any, Any]:
        maps = []

        def linearised(*inputs: Any) -> tuple[Any, Any]:
            values = [inputs[i] for i in moving]
            outputs, linear = jax.linearize(of_moving(function, inputs, moving), *values)
            closed = jax.make_jaxpr(linear)(*values)
            maps.append(without_constants(closed))
            return outputs, closed.consts

        outputs, partials = linearised(*inputs) if eager else _recursively(linearised, inputs)
        linear = Flow(_strengthened).through(maps[0], [_MOVES] * len(moving))[0]
        return outputs, as_function(linear)(*partials, *tangents)

    return with_rule(function, rule)


def _recursively(linearised: Function, inputs: Any) -> Any:
    """Return the values and the partial derivatives, with strong zeros in their derivatives too."""
    closed, shapes = jax.make_jaxpr(linearised, return_shape=True)(*inputs)
    leaves = with_strong_zeros(as_function(without_constants(closed)))(*closed.consts, *inputs)
    return jax.tree.structure(shapes).unflatten(leaves)


def _strengthened(equation: Any, marks: Sequence[Marks]) -> Any:
    """Return a tangent's product or quotient with a strong zero. Any other equation stays."""
    strong = {"mul": strong_zero.times, "div": strong_zero.over}.get(equation.primitive.name)
    if not (strong and any(marks)) or _by_a_number(equation):
        return equation
    dtypes = {var.aval.dtype for var in (*equation.invars, *equation.outvars)}
    if len(dtypes) > 1 or not jnp.issubdtype(dtypes.pop(), jnp.inexact):
        return equation
    return equation.replace(primitive=strong, params={})


def _without_gaps(equation: Any, _: Any) -> Any:
    """Return a matrix product whose derivative reads 0 for each entry that is not finite.

    Such an entry spoils every value that it enters, so those values are masked if `fun` is finite.
    """
    if equation.primitive.name not in _PRODUCTS:
        return equation
    product = functools.partial(equation.primitive.bind, **equation.params)

    def filled(*factors: Array) -> Array:
        return product(
            *(jnp.where(jnp.isfinite(each), each, jnp.zeros_like(each)) for each in factors)
        )

    def rule(inputs: Any, moving: tuple[int, ...], tangents: list[Array]) -> tuple[Any, Any]:
        values = [inputs[i] for i in moving]
        return ruled(*inputs), jax.jvp(of_moving(filled, inputs, moving), values, tangents)[1]

    ruled = with_rule(product, rule)
    return as_call(equation, ruled)
