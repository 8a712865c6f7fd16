"""What can be read off a traced function without running it."""

import re
from collections.abc import Iterator
from typing import Any

from jax.extend.core import Literal


def _inner(equation: Any) -> list[Any]:
    groups = (value if isinstance(value, tuple) else (value,) for value in equation.params.values())
    return [item for group in groups for item in group if hasattr(item, "eqns")]


def _equations(jaxpr: Any, turns: int = 1) -> Iterator[tuple[Any, int]]:
    """Every equation, nested ones too, with the turns of the scans around it."""
    for equation in jaxpr.eqns:
        yield equation, turns
        for inner in _inner(equation):
            yield from _equations(inner, turns * equation.params.get("length", 1))


def without_constants(closed: Any) -> Any:
    """Its jaxpr, which takes them as arguments. In newer versions of JAX that still holds them."""
    jaxpr = closed.jaxpr
    return jaxpr.with_consts([0] * len(closed.consts)) if jaxpr is closed else jaxpr


def has_custom_vjp(jaxpr: Any) -> bool:
    return any(each.primitive.name.startswith("custom_vjp") for each, _ in _equations(jaxpr))


def bytes_computed(jaxpr: Any) -> int:
    """Of all its intermediate values, which reverse mode may keep."""
    return sum(
        turns * var.aval.size * var.aval.dtype.itemsize
        for equation, turns in _equations(jaxpr)
        for var in equation.outvars
        if hasattr(var.aval, "dtype")
    )


def constants(jaxpr: Any) -> Iterator[Any]:
    """All the values inside it, at any depth. Its text leaves out the arrays among them."""
    yield from getattr(jaxpr, "consts", ())
    equations = [each for each in jaxpr.eqns if each.outvars]
    variables = [var for each in equations for var in each.invars]
    variables += getattr(jaxpr, "jaxpr", jaxpr).outvars
    yield from (var.val for var in variables if isinstance(var, Literal))
    for equation in equations:
        for inner in _inner(equation):
            yield from constants(inner)


def text(jaxpr: Any) -> str:
    """The same in every process: without addresses, or the debugging calls that have no result."""
    lines = jaxpr.replace(eqns=[each for each in jaxpr.eqns if each.outvars])
    return re.sub(r"0x[0-9a-f]+", "", str(lines))
