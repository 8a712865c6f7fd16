"""`vmap` with the batch along the last axis of every array, as in the lanes of a CPU's vectors.

`jax.vmap` moves the batch to the front. A kernel's inner loop then runs over a few variables, and
XLA cannot vectorise it. With the batch last, the same code is faster to compile and to run. An
operation that has no rule here is left to `jax.vmap`, so any function may be given.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from swa_jax._xla.kernels import COMBINERS, ELEMENTWISE, computed_once
from swa_jax._xla.walker import bind, walk

FEW_ROWS = 8  # Each costs a select.
FEW_TERMS = 2**13  # In a product. With more, the library makes up for its calls.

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
    apply = functools.partial(_apply, size=size)
    return walk(closed, given, apply, lambda array, _: _Value(array, False))


def _apply(equation: Any, inputs: list[_Value], size: int) -> list[_Value]:
    params, name = equation.params, equation.primitive.name

    def bound(*arrays: Any) -> list[Any]:
        return bind(equation, arrays)

    flags = [each.batched for each in inputs]
    if not any(flags) and not equation.effects:
        return [_Value(a, False) for a in bound(*(each.array for each in inputs))]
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
        (made,) = bound(*arrays)
        return [_Value(computed_once(made) if name in ("sin", "cos") else made, True)]
    axes = list(params.get("dimensions" if name == "reshape" else "broadcast_dimensions") or ())
    if name in _RESHAPES and axes == sorted(axes) and math.prod(pairs[0][1]) == math.prod(shape):
        return [_Value(_reshaped(inputs[0].array, (*_long(shape), size)), True)]
    if name == "broadcast_in_dim":
        return [_Value(inputs[0].spread(pairs[0][1], shape, axes, size), True)]
    if name == "concatenate":
        return [_Value.of(_joined(pairs, params["dimension"], size))]
    if name == "scan" and _only_carries(equation):
        return _loop(equation, inputs, size)
    if name in _REWRITES and (plainer := _REWRITES[name](equation, flags)):
        closed = jax.make_jaxpr(plainer)(*(var.aval for var in equation.invars))
        return _evaluate(closed, inputs, size)
    if name == "dynamic_update_slice" and not any(flags[2:]):
        array, update = (each.whole(own, size) for each, own in pairs[:2])
        starts = _with_first_lane([each.array for each in inputs[2:]])
        return [
            _Value.of(lax.dynamic_update_slice(array, update, starts, allow_negative_indices=False))
        ]
    if name in _UNCHANGED:
        return list(map(_Value.of, bound(*(each.whole(own, size) for each, own in pairs))))

    arrays = [each.whole(own, size) if each.batched else each.array for each, own in pairs]
    if name in _MOVERS and not any(flags[1:]):
        return [_Value.of(_MOVERS[name](params, shape, *arrays))]
    batch_axes = [-1 if flag else None for flag in flags]
    return list(map(_Value.of, jax.vmap(bound, batch_axes, -1, axis_size=size)(*arrays)))


def _transpose(params: Any, shape: Any, array: Any) -> Any:
    return lax.transpose(array, (*params["permutation"], len(shape)))


def _slice(params: Any, shape: Any, array: Any) -> Any:
    ends = (*params["start_indices"], 0), (*params["limit_indices"], array.shape[-1])
    return lax.slice(array, *ends, params["strides"] and (*params["strides"], 1))


def _pad(params: Any, shape: Any, array: Any, value: Any) -> Any:
    return lax.pad(array, value, (*params["padding_config"], (0, 0, 0)))


def _dynamic_slice(params: Any, shape: Any, array: Any, *starts: Any) -> Any:
    sizes = *shape, array.shape[-1]
    return lax.dynamic_slice(array, _with_first_lane(starts), sizes, allow_negative_indices=False)


def _with_first_lane(starts: Sequence[Any]) -> tuple[Any, ...]:
    return *starts, jnp.zeros_like(starts[0]) if starts else 0


# Operations that only move the entries of their first argument.
_MOVERS: dict[str, Callable[..., Any]] = {
    "transpose": _transpose,
    "slice": _slice,
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
}


def _by_selects(equation: Any, flags: list[bool]) -> Callable[..., Any] | None:
    """Return a function that takes one of a few rows, where each lane has its own index.

    A gather would get a kernel of its own, and would not be vectorised.
    """
    whole, part = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
    if not any(flags[1:]) or whole[1:] != part[1:] or part[0] != 1 or whole[0] > FEW_ROWS:
        return None

    def row(array: Any, index: Any, *_: Any) -> Any:
        chosen = array[:1]
        for i in range(1, len(array)):
            chosen = lax.select(index >= i, array[i : i + 1], chosen)
        return chosen

    return row


def _by_sums(equation: Any, flags: list[bool]) -> Callable[..., Any] | None:
    """Return a function that writes out a small product of two arrays that differ among the lanes.

    A library would be called for each lane by itself.
    """
    (left, right), (result,) = (var.aval for var in equation.invars), equation.outvars
    summed, joint = equation.params["dimension_numbers"]
    shape = *result.aval.shape, *(left.shape[axis] for axis in summed[0])
    alike = left.dtype == right.dtype == result.aval.dtype
    if not (all(flags) and alike and left.dtype.kind == "f" and math.prod(shape) <= FEW_TERMS):
        return None

    def product(*factors: Any) -> Any:
        free, spread = itertools.count(len(joint[0])), []
        for factor, common, inner in zip(factors, joint, summed, strict=True):
            places = {axis: i for i, axis in enumerate(common)}
            places |= {axis: i for i, axis in enumerate(inner, result.aval.ndim)}
            axes = [places[axis] if axis in places else next(free) for axis in range(factor.ndim)]
            ordered = lax.transpose(factor, np.argsort(axes).tolist())
            spread.append(lax.broadcast_in_dim(ordered, shape, sorted(axes)))
        return lax.reduce_sum(lax.mul(*spread), range(result.aval.ndim, len(shape)))

    return product


# Operations that are better written in terms of others, in some cases.
_REWRITES = {"dynamic_slice": _by_selects, "dot_general": _by_sums}


def _joined(pairs: list[tuple[_Value, Any]], axis: int, size: int) -> Any:
    """Concatenate the arrays.

    Neighbors that all lanes share are joined first, and so need one broadcast.
    """
    parts = []
    for batched, group in itertools.groupby(pairs, lambda pair: pair[0].batched):
        if batched:
            parts += [each.whole(own, size) for each, own in group]
        else:
            shared = lax.concatenate([each.array for each, _ in group], axis)
            parts.append(_Value(shared, False).whole(shared.shape, size))
    return lax.concatenate(parts, axis)


def _only_carries(scan: Any) -> bool:
    """Return whether a scan neither reads nor writes a stack, as in a `fori_loop`.

    A stack has an axis more than in the body. The parameters that say so differ among versions.
    """
    body = scan.params["jaxpr"]
    pairs = zip((*scan.invars, *scan.outvars), (*body.in_avals, *body.out_avals), strict=True)
    return all(outer.aval.ndim == inner.ndim for outer, inner in pairs)


def _loop(scan: Any, inputs: list[_Value], size: int) -> list[_Value]:
    """Run such a scan. What no batched value reaches, such as its counter, stays shared."""
    params, fixed = scan.params, len(scan.invars) - len(scan.outvars)
    body, flags, before = params["jaxpr"], [each.batched for each in inputs], None

    def reached(equation: Any, flags: list[bool]) -> list[bool]:
        return [any(flags) or bool(equation.effects)] * len(equation.outvars)

    while flags != before:
        ends = walk(body, flags, reached, lambda *_: False)
        before, flags = flags, list(map(max, flags, [False] * fixed + ends))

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
