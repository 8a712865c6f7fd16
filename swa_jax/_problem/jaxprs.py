"""What can be read off a traced function without running it."""

import math
from typing import Any

from swa_jax._xla.walker import equations

USUAL_TURNS = 32  # A guess for a loop of unknown length, such as that of a differential equation.


def without_constants(closed: Any) -> Any:
    """Return its jaxpr, which takes them as arguments.

    In newer versions of JAX that still holds them.
    """
    jaxpr = closed.jaxpr
    return jaxpr.with_consts([0] * len(closed.consts)) if jaxpr is closed else jaxpr


def has_custom_vjp(jaxpr: Any) -> bool:
    return any(each.primitive.name.startswith("custom_vjp") for each, _ in equations(jaxpr))


def _turns(equation: Any) -> int:
    return USUAL_TURNS if equation.primitive.name == "while" else equation.params.get("length", 1)


def bytes_computed(jaxpr: Any) -> int:
    """Return the size of all its intermediate values, which reverse mode may keep."""
    return sum(
        math.prod(map(_turns, around)) * var.aval.size * var.aval.dtype.itemsize
        for equation, around in equations(jaxpr)
        for var in equation.outvars
        if hasattr(var.aval, "dtype")
    )
