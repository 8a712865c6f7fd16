"""What can be read off a traced function without running it."""

from collections.abc import Iterator
from typing import Any

USUAL_TURNS = 32  # A guess for a loop of unknown length, such as that of a differential equation.


def inner_jaxprs(equation: Any) -> list[Any]:
    groups = (value if isinstance(value, tuple) else (value,) for value in equation.params.values())
    return [item for group in groups for item in group if hasattr(item, "eqns")]


def _equations(jaxpr: Any, turns: int = 1) -> Iterator[tuple[Any, int]]:
    """Every equation, nested ones too, with the turns of the loops around it."""
    for equation in jaxpr.eqns:
        yield equation, turns
        for inner in inner_jaxprs(equation):
            own = (
                USUAL_TURNS
                if equation.primitive.name == "while"
                else equation.params.get("length", 1)
            )
            yield from _equations(inner, turns * own)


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
