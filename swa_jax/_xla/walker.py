"""The one walk through a jaxpr on which every rewrite for the compiler is built.

A rewrite says only what to do with an innermost equation. The walk opens inner calls, skips what
leads to no result, and does each computation once, however often the trace repeats it. It drops
custom derivatives, so rewritten code is not for differentiating.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

Apply = Callable[[Any, list[Any]], Sequence[Any]]  # From an equation and its inputs to its outputs.

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
_BODIES = {"scan": "jaxpr", "while": "body_jaxpr", "cond": "branches"}


def bind(equation: Any, inputs: Sequence[Any]) -> list[Any]:
    """Return the outputs of the equation's own operation."""
    primitive = equation.primitive
    given = primitive.get_bind_params(equation.params)  # Older versions of JAX add functions.
    functions, params = given if isinstance(given, tuple) else ((), given)
    made = primitive.bind(*functions, *inputs, **params)
    return made if primitive.multiple_results else [made]


def walk(
    closed: Any,
    inputs: Sequence[Any],
    apply: Apply = bind,
    constant: Callable[[Any, Any], Any] = lambda array, aval: array,
) -> list[Any]:
    """Return the outputs of a closed jaxpr. Values are whatever `apply` and `constant` make."""
    done: dict[Hashable, tuple[Any, Any]] = {}  # Each entry keeps alive what its key names.

    def literal(atom: Any) -> Any:
        is_array = atom.aval.shape or isinstance(atom.val, jax.Array)
        key = id(atom) if is_array else (atom.aval, np.asarray(atom.val).tobytes())
        if key not in done:
            done[key] = atom, constant(atom.val, atom.aval)
        return done[key][1]

    def outputs_of(equation: Any, given: list[Any]) -> Sequence[Any]:
        if inner := _CALLS.get(equation.primitive.name):
            return through(equation.params[inner], given)
        if equation.effects:
            return apply(equation, given)
        key = equation.primitive, *equation.params.items(), *map(id, given)
        if key not in done:
            done[key] = given, apply(equation, given)
        return done[key][1]

    def through(closed: Any, given: Sequence[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.invars, given, strict=True))
        for var, array in zip(jaxpr.constvars, closed.consts, strict=True):
            values[var] = constant(array, var.aval)

        def read(atoms: Any) -> list[Any]:
            return [literal(each) if isinstance(each, Literal) else values[each] for each in atoms]

        for equation in _needed(jaxpr):
            made = outputs_of(equation, read(equation.invars))
            values.update(zip(equation.outvars, made, strict=True))
        return read(jaxpr.outvars)

    return through(closed, inputs)


def retraced(closed: Any, rewrite: Callable[[Any, Sequence[Any]], Sequence[Any]]) -> Any:
    """Return the closed jaxpr of `rewrite(closed, inputs)`."""
    return jax.make_jaxpr(lambda *inputs: rewrite(closed, inputs))(*closed.in_avals)


def with_bodies(equation: Any, rewrite: Callable[[Any, Sequence[Any]], Sequence[Any]]) -> Any:
    """Return a loop or a branch whose bodies are `retraced`. Any other equation stays itself."""
    if (key := _BODIES.get(equation.primitive.name)) is None:
        return equation
    bodies = jax.tree.map(lambda body: retraced(body, rewrite), equation.params[key])
    return equation.replace(params=equation.params | {key: bodies})


def inner_jaxprs(equation: Any) -> list[Any]:
    groups = (value if isinstance(value, tuple) else (value,) for value in equation.params.values())
    return [item for group in groups for item in group if hasattr(item, "eqns")]


def equations(jaxpr: Any, around: tuple[Any, ...] = ()) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Yield every equation at any depth, with the calls and loops around it."""
    for equation in jaxpr.eqns:
        yield equation, around
        for inner in inner_jaxprs(equation):
            yield from equations(inner, (*around, equation))


def _needed(jaxpr: Any) -> list[Any]:
    """Return the equations that lead to a result or have an effect."""

    def variables(atoms: Any) -> list[Any]:
        return [each for each in atoms if not isinstance(each, Literal)]

    needed, used = [], set(variables(jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not used.isdisjoint(equation.outvars):
            needed.append(equation)
            used.update(variables(equation.invars))
    return needed[::-1]
