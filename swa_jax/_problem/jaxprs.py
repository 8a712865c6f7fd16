"""What can be read off a traced function without running it."""

import re
from collections.abc import Iterator
from typing import Any


def _equations(jaxpr: Any, turns: int = 1) -> Iterator[tuple[Any, int]]:
    """Every equation, nested ones too, with the turns of the scans around it."""
    for equation in jaxpr.eqns:
        yield equation, turns
        for value in equation.params.values():
            for item in value if isinstance(value, tuple) else (value,):
                if hasattr(item, "eqns"):
                    yield from _equations(item, turns * equation.params.get("length", 1))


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


def text(jaxpr: Any) -> str:
    """The same in every process: without addresses, or the debugging calls that have no result."""
    lines = jaxpr.replace(eqns=[each for each in jaxpr.eqns if each.outvars])
    return re.sub(r"0x[0-9a-f]+", "", str(lines))
