"""`vmap` with the batch along the last axis of every array, as in the lanes of a CPU's vectors.

`jax.vmap` moves the batch to the front. A kernel's inner loop then runs over a few variables, and
XLA cannot vectorise it. With the batch last, the same code is faster to compile and to run. An
operation that has no rule here is left to `jax.vmap`, so any function may be given.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from swa_jax._numerics.kernels import CALLS, COMBINERS, ELEMENTWISE, computed_once

_ELEMENTWISE = (ELEMENTWISE - {"bitcast_convert_type"}) | {
    *("rsqrt", "expm1", "sin", "cos", "tan", "tanh", "logistic", "erf", "floor", "ceil"),
    *("add_any", "shift_left", "stop_gradient", "atan2"),
}
# Their parameters count axes from the front, so a last axis leaves them as they are.
_UNCHANGED = {*COMBINERS, "rev", "split", "stack", "unstack", "argmin", "argmax"}
# If these keep the number of entries and the order of the axes, they keep the entries too.
_RESHAPES = {*COMBINERS, "broadcast_in_dim", "reshape", "squeeze", "slice"}


class _Value(NamedTuple):
    """A batched one is held without its axes of length 1, so that like arrays can share kernels."""

    array: Any
    batched: bool

    @staticmethod
    def of(array: Any) -> "_Value":
        """Wrap an array whose last axis is the batch."""
        return _Value(_reshaped(array, (*_long(array.shape[:-1]), array.shape[-1])), True)

    def whole(self, shape: tuple[int, ...], size: int) -> Any:
        """Return the array with this shape of its own, followed by a batch of this size."""
        if self.batched:
            return _reshaped(self.array, (*shape, size))
        return lax.broadcast_in_dim(self.array, (*shape, size), range(len(shape)))

    def spread(self, own: tuple[int, ...], shape: tuple[int, ...], axes: Any, size: int) -> Any:
        """Return it broadcast from its `own` shape to these `axes` of another, as that is held."""
        places = [len(_long(shape[:axis])) for axis, n in zip(axes, own, strict=True) if n != 1]
        array, target = self.array, (*_long(shape), size)
        if not self.batched:
            return lax.broadcast_in_dim(_reshaped(array, _long(own)), target, places)
        # JAX drops a broadcast that keeps the shape, even if it transposes.
        array = lax.transpose(array, (*np.argsort(places).tolist(), len(places)))
        if array.shape == target:
            return array
        return lax.broadcast_in_dim(array, target, (*sorted(places), len(target) - 1))


def batch_last(function: Callable[..., Any], shared: Any, own: Any) -> Any:
    """Return `function(shared, own)` for each entry along the last axis of the arrays of `own`."""
    size = jax.tree.leaves(own)[0].shape[-1]
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), own)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(shared, one)
    given = [_Value(a, False) for a in jax.tree.leaves(shared)]
    results = _evaluate(closed, [*given, *map(_Value.of, jax.tree.leaves(own))], size)
    pairs = zip(results, closed.out_avals, strict=True)
    return jax.tree.structure(shapes).unflatten([r.whole(aval.shape, size) for r, aval in pairs])


def _long(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(n for n in shape if n != 1)


def _reshaped(array: Any, shape: tuple[int, ...]) -> Any:
    return array if np.shape(array) == shape else lax.reshape(array, shape)


def _evaluate(closed: Any, given: Sequence[_Value], size: int) -> list[_Value]:
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.invars, given, strict=True))
    for var, const in zip(jaxpr.constvars, closed.consts, strict=True):
        values[var] = _Value(const, False)

    def read(var: Any) -> _Value:
        return _Value(var.val, False) if isinstance(var, Literal) else values[var]

    for equation in _needed(jaxpr):
        made = _apply(equation, list(map(read, equation.invars)), size)
        values.update(zip(equation.outvars, made, strict=True))
    return list(map(read, jaxpr.outvars))


def _needed(jaxpr: Any) -> list[Any]:
    """Return the equations that lead to a result or have an effect."""
    needed, used = [], set(_variables(jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not used.isdisjoint(equation.outvars):
            needed.append(equation)
            used.update(_variables(equation.invars))
    return needed[::-1]


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [each for each in atoms if not isinstance(each, Literal)]


def _apply(equation: Any, inputs: list[_Value], size: int) -> list[_Value]:
    primitive, params, name = equation.primitive, equation.params, equation.primitive.name
    if name in CALLS:
        return _evaluate(params[CALLS[name]], inputs, size)

    def bind(*arrays: Any) -> list[Any]:
        given = primitive.get_bind_params(params)  # Older versions of JAX return functions too.
        functions, named = given if isinstance(given, tuple) else ((), given)
        made = primitive.bind(*functions, *arrays, **named)
        return made if primitive.multiple_results else [made]

    flags = [each.batched for each in inputs]
    if not any(flags) and not equation.effects:
        return [_Value(a, False) for a in bind(*(each.array for each in inputs))]
    pairs = [(each, var.aval.shape) for each, var in zip(inputs, equation.invars, strict=True)]
    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    if name in _ELEMENTWISE:
        takes_scalars = len(inputs) == 2 and name != "add_any"
        arrays = [
            each.array
            if takes_scalars and not (each.batched or own)
            else each.spread(own, shape, range(len(own)), size)
            for each, own in pairs
        ]
        (made,) = bind(*arrays)
        return [_Value(computed_once(made) if name in ("sin", "cos") else made, True)]
    axes = list(params.get("dimensions" if name == "reshape" else "broadcast_dimensions") or ())
    if name in _RESHAPES and axes == sorted(axes) and math.prod(pairs[0][1]) == math.prod(shape):
        return [_Value(_reshaped(inputs[0].array, (*_long(shape), size)), True)]
    if name == "broadcast_in_dim":
        return [_Value(inputs[0].spread(pairs[0][1], shape, axes, size), True)]
    if name == "concatenate":
        return [_Value.of(_joined(pairs, params["dimension"], size))]
    if name == "scan" and _only_carries(equation):
        return _loop(params, inputs, size)
    if name in _UNCHANGED:
        return list(map(_Value.of, bind(*(each.whole(own, size) for each, own in pairs))))

    arrays = [each.whole(own, size) if each.batched else each.array for each, own in pairs]
    if name in _MOVERS and not any(flags[1:]):
        return [_Value.of(_MOVERS[name](params, shape, *arrays))]
    batch_axes = [-1 if flag else None for flag in flags]
    return list(map(_Value.of, jax.vmap(bind, batch_axes, -1, axis_size=size)(*arrays)))


def _transpose(params: Any, shape: Any, array: Any) -> Any:
    return lax.transpose(array, (*params["permutation"], len(shape)))


def _slice(params: Any, shape: Any, array: Any) -> Any:
    ends = (*params["start_indices"], 0), (*params["limit_indices"], array.shape[-1])
    return lax.slice(array, *ends, params["strides"] and (*params["strides"], 1))


def _pad(params: Any, shape: Any, array: Any, value: Any) -> Any:
    return lax.pad(array, value, (*params["padding_config"], (0, 0, 0)))


def _dynamic_slice(params: Any, shape: Any, array: Any, *starts: Any) -> Any:
    starts = (*starts, jnp.zeros_like(starts[0]) if starts else 0)
    return lax.dynamic_slice(array, starts, (*shape, array.shape[-1]), allow_negative_indices=False)


# Operations that only move the entries of their first argument.
_MOVERS: dict[str, Callable[..., Any]] = {
    "transpose": _transpose,
    "slice": _slice,
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
}


def _joined(pairs: list[tuple[_Value, Any]], axis: int, size: int) -> Any:
    """Concatenate. Neighbors that all lanes share are joined first, and so need one broadcast."""
    parts = []
    for batched, group in itertools.groupby(pairs, lambda pair: pair[0].batched):
        if batched:
            parts += [each.whole(own, size) for each, own in group]
        else:
            shared = lax.concatenate([each.array for each, _ in group], axis)
            parts.append(_Value(shared, False).whole(shared.shape, size))
    return lax.concatenate(parts, axis)


def _only_carries(scan: Any) -> bool:
    """Return whether a scan neither reads nor writes a stack, as in a `fori_loop`."""
    carried = scan.params.get("num_carry")
    return len(scan.outvars) == carried == len(scan.invars) - scan.params.get("num_consts", 0)


def _loop(params: Any, inputs: list[_Value], size: int) -> list[_Value]:
    """Run such a scan. What no batched value reaches, such as its counter, stays shared."""
    body, fixed = params["jaxpr"], params["num_consts"]
    flags, before = [each.batched for each in inputs], None
    while flags != before:
        reached = set(itertools.compress(body.jaxpr.invars, flags))
        for equation in body.jaxpr.eqns:
            if equation.effects or not reached.isdisjoint(_variables(equation.invars)):
                reached.update(equation.outvars)
        ends = [False] * fixed + [
            not reached.isdisjoint(_variables([v])) for v in body.jaxpr.outvars
        ]
        before, flags = flags, list(map(max, flags, ends))

    def carried(values: list[_Value]) -> list[Any]:
        return [
            each.spread(aval.shape, aval.shape, range(aval.ndim), size) if flag else each.array
            for each, flag, aval in zip(values, flags[fixed:], body.out_avals, strict=True)
        ]

    def turn(arrays: list[Any], _: None) -> tuple[list[Any], None]:
        given = inputs[:fixed] + list(map(_Value, arrays, flags[fixed:]))
        return carried(_evaluate(body, given, size)), None

    last, _ = lax.scan(
        turn, carried(inputs[fixed:]), None, params["length"], unroll=params["unroll"]
    )
    return list(map(_Value, last, flags[fixed:]))
