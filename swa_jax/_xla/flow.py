"""One walk through a jaxpr, at any depth, that follows values downstream and rewrites equations.

Each variable has a set of marks. The outputs of an equation inherit the marks of its inputs.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal

Marks = frozenset[str]
NONE: Marks = frozenset()
# The arguments of the jaxprs in these equations are the last inputs of the equation.
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "checkpoint", "remat2", "cond"}
_LOOPS = {"scan", "while"}


def as_call(equation: Any, function: Callable[..., Any]) -> Any:
    """Return the equation with this function of its inputs in the place of its operation."""
    inputs = [var.aval for var in equation.invars]
    with jax.disable_jit(False):
        (call,) = jax.make_jaxpr(jax.jit(function))(*inputs).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


class Flow(NamedTuple):
    """`rewrite` is given each innermost equation, with the marks of each of its inputs.

    `mark` is given every equation, with the marks that an output inherits, and may change them.
    """

    rewrite: Callable[[Any, Sequence[Marks]], Any] = lambda equation, marks: equation
    mark: Callable[[Any, Marks], Marks] = lambda equation, marks: marks

    def through(self, jaxpr: Any, given: Sequence[Marks] = ()) -> tuple[Any, list[Marks]]:
        """Return the new jaxpr and the marks of its outputs, given those of its first arguments.

        It may be closed. One in which nothing is rewritten stays itself.
        """
        if (inner := getattr(jaxpr, "jaxpr", jaxpr)) is not jaxpr:
            new, made = self.through(inner, given)
            return jaxpr if new is inner else jaxpr.replace(jaxpr=new), made
        known, equations = dict(zip(jaxpr.invars, given, strict=False)), []

        def read(variables: Any) -> list[Marks]:
            return [NONE if isinstance(v, Literal) else known.get(v, NONE) for v in variables]

        for equation in jaxpr.eqns:
            marks = read(equation.invars)
            if equation.primitive.name in _CALLS | _LOOPS:
                new, made = self._nested(equation, marks)
            else:
                new = self.rewrite(equation, marks)
                made = [NONE.union(*marks)] * len(equation.outvars)
            equations.append(new)
            for var, inherited in zip(equation.outvars, made, strict=True):
                known[var] = self.mark(equation, inherited)
        new = jaxpr if _same(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)
        return new, read(jaxpr.outvars)

    def _nested(self, equation: Any, marks: list[Marks]) -> tuple[Any, list[Marks]]:
        name, params = equation.primitive.name, equation.params
        (key,) = params.keys() & {"jaxpr", "call_jaxpr", "body_jaxpr", "branches"}
        old = params[key] if name == "cond" else (params[key],)
        inner = getattr(old[0], "jaxpr", old[0])
        given = marks[len(marks) - len(inner.invars) :]
        carried = _carried(equation, inner) if name in _LOOPS else ()
        while True:
            new, ends = zip(*(self.through(each, given) for each in old), strict=True)
            made = [NONE.union(*each) for each in zip(*ends, strict=True)]
            if all(end <= given[i] for i, end in zip(carried, made, strict=False)):
                break
            for i, end in zip(carried, made, strict=False):
                given[i] |= end
        if _same(new, old):
            return equation, made
        return equation.replace(params=params | {key: new if name == "cond" else new[0]}), made


def _carried(loop: Any, body: Any) -> range:
    """Return the places of a loop's state among the arguments of its body.

    The stacks that a scan reads and writes come last, and have an axis more than in the body.
    """

    def stacks(outer: Any, inner: Any) -> int:
        pairs = zip(outer[::-1], inner[::-1], strict=False)
        return sum(a.aval.ndim > b.aval.ndim for a, b in pairs)

    end = len(body.invars) - stacks(loop.invars, body.invars)
    return range(end - len(body.outvars) + stacks(loop.outvars, body.outvars), end)


def _same(new: Any, old: Any) -> bool:
    return all(map(operator.is_, new, old))
