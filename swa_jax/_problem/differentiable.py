"""Make a traced objective differentiable in both modes, even if JAX can use only one on it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from swa_jax._problem.jaxprs import has_custom_vjp

Function = Callable[..., Any]
# Rows per variable. Below this reverse mode is kept, in which an infinite slope spoils one column
# and not a whole row.
FORWARD = 2
_REFUSALS = ValueError, NotImplementedError, TypeError


def shapes(variables: Any) -> list[jax.ShapeDtypeStruct]:
    avals = (var.aval for var in variables)
    return [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]


def as_function(jaxpr: Any) -> Function:
    """Return the jaxpr as a function of its constants and its arguments."""
    first = len(jaxpr.constvars)

    def call(*inputs: Any) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, inputs[:first], *inputs[first:])  # pyright: ignore[reportAttributeAccessIssue]

    return call


def first_that_works(
    jaxpr: Any, call: Function, differentiate: Callable[[Function], Any]
) -> tuple[Any, Function]:
    """Return what `differentiate` makes of `call` in reverse mode, or failing that in forward mode.

    `call` computes the jaxpr. Also returns such a function that has both modes.
    """
    reverse = _by_reverse_mode(call) if has_custom_vjp(jaxpr) else call
    forward, errors = _by_forward_mode(as_function(jaxpr)), []
    for candidate, both_modes in ((call, reverse), (forward, forward)):
        try:
            return differentiate(candidate), both_modes
        except _REFUSALS as error:
            errors.append(error)
    raise TypeError(
        f"JAX cannot differentiate fun: {errors[0]}\nGive that part a jax.custom_jvp, or use "
        "swa_jax.minimize, which takes a jac or finite differences."
    ) from errors[0]


def jacobian(parts: Function, x: Array, forward: bool) -> tuple[Array, Array]:
    """Return the joined values of a function that gives a list of arrays, and their Jacobian.

    The function is computed once. Each array has its own passes, which skip what it does not need.
    """
    values, linear = jax.linearize(parts, x)

    def block(i: int) -> Array:
        def change(v: Array) -> Array:
            return jnp.ravel(linear(v)[i])

        if forward and values[i].size > FORWARD * len(x):
            return jax.vmap(change, out_axes=1)(jnp.eye(len(x), dtype=x.dtype))
        pull_back = jax.linear_transpose(change, x)
        return jax.vmap(pull_back)(jnp.eye(values[i].size, dtype=x.dtype))[0]

    return jnp.hstack(values), jnp.vstack([block(i) for i in range(len(values))])


def _by_forward_mode(function: Function) -> Function:
    """Return the function with a reverse mode that gets past a `while_loop`, for one tangent per
    input.
    """
    return _by_jacobian(function, jax.jacfwd, _by_forward_mode)


def _by_reverse_mode(function: Function) -> Function:
    """Return the function with a forward mode that gets past a `custom_vjp`."""
    return _by_jacobian(function, jax.jacrev, _by_transposing)


def _by_jacobian(function: Function, jacobian: Function, deeper: Function) -> Function:
    """Return the function with a product by its whole Jacobian as its derivative in both modes.

    `deeper` gives it a derivative too.
    """

    def rule(inputs: Any, moving: tuple[int, ...], tangents: list[Array]) -> tuple[Any, Any]:
        both = jacobian(lambda *inputs: (function(*inputs),) * 2, moving, has_aux=True)
        jacobians, output = deeper(both)(*inputs)

        def change(value: Array, blocks: Any) -> Array:
            pairs = zip(blocks, tangents, strict=True)
            terms = (jnp.tensordot(a, b, b.ndim, precision="highest") for a, b in pairs)
            return jnp.asarray(sum(terms), value.dtype)

        return output, jax.tree.map(change, output, jacobians)

    return with_rule(function, rule)


def _by_transposing(function: Function) -> Function:
    """Return the function with forward mode as the transpose of reverse mode, which forms no
    Jacobian.
    """

    def rule(inputs: Any, moving: tuple[int, ...], tangents: list[Array]) -> tuple[Any, Any]:
        values, partial = [inputs[i] for i in moving], of_moving(function, inputs, moving)
        try:
            output, pull_back = jax.vjp(partial, *values)
            return output, jax.linear_transpose(pull_back, output)(tuple(tangents))[0]
        except _REFUSALS:  # The user's backward rule may hold a `while_loop`.
            return jax.jvp(partial, values, tangents)

    return with_rule(function, rule)


def of_moving(function: Function, inputs: Any, moving: tuple[int, ...]) -> Function:
    """Return the function of the inputs at these places, with the others held."""

    def partial(*values: Array) -> Any:
        given = dict(zip(moving, values, strict=True))
        return function(*(given.get(i, each) for i, each in enumerate(inputs)))

    return partial


def with_rule(function: Function, rule: Function) -> Function:
    """Return the function with a custom derivative.

    `rule` gets the inputs, the places of those that move, and their tangents.
    """

    def jvp(inputs: Any, tangents: Any) -> tuple[Any, Any]:
        moving = tuple(i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero))
        return rule(inputs, moving, [tangents[i] for i in moving])

    wrapped = jax.custom_jvp(lambda *inputs: function(*inputs))
    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped
