"""The checks on a box, and on the flags that go with it."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from swa_jax._checks import first_index, is_key, is_traced, unmasked, warn, whole_number
from swa_jax._machine import memory
from swa_jax._problem.layout import Layout
from swa_jax._problem.precision import REMEDY

BLUR = 0.1  # Rounding to its dtype may move a bound by this share of the range.


def is_number_list(node: Any) -> bool:
    """Return whether a node is a (nested) list or tuple of scalars, which stands for one array."""
    return type(node) in (list, tuple, range) and all(
        is_number_list(item) or np.isscalar(item) or getattr(item, "shape", None) == ()
        for item in node
    )


def as_numbers(name: str, value: Any) -> Any:
    """Convert to a real array: NumPy where the value is known, so that it can be checked."""
    if isinstance(value, jax.Array) and not is_traced(value) and not is_key(value):
        value = jax.device_get(value)  # `jax.transfer_guard` allows an explicit transfer.
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(unmasked(value))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must hold real numbers, not {value!r}.")
    return array


def check_box(lower: Any, upper: Any, shape: int | Sequence[int] | None) -> tuple[Any, Any]:
    (lows, structure), (highs, other) = (
        jax.tree.flatten_with_path(bound, is_leaf=lambda n: n is None or is_number_list(n))
        for bound in (lower, upper)
    )
    if structure != other:
        if np.isscalar(lower):
            lows, structure = [(path, lower) for path, _ in highs], other
        elif np.isscalar(upper):
            highs = [(path, upper) for path, _ in lows]
        else:
            raise ValueError(
                f"lower and upper differ in structure: {structure} and {other}. "
                "Give two arrays, or two pytrees of one structure."
            )
    if shape is not None:
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        shape = tuple(whole_number("shape", size, least=1) for size in sizes)

    common = _float_type((lower, upper), default=jnp.result_type(float))
    pairs = [
        _leaf_box(jax.tree_util.keystr(path), low, high, shape, _float_type((low, high), common))
        for (path, low), (_, high) in zip(lows, highs, strict=True)
    ]
    if not sum(low.size for low, _ in pairs):
        raise ValueError("The bounds are empty. Give a bound for at least one variable.")
    return tuple(jax.tree.unflatten(structure, side) for side in zip(*pairs, strict=True))


def _float_type(tree: Any, default: Any) -> Any:
    """Return the dtype that the floating-point arrays call for; Python numbers and ints have no
    say.
    """
    dtypes = [
        jax.dtypes.canonicalize_dtype(leaf.dtype)
        for leaf in jax.tree.leaves(tree)
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    return widest(dtypes) if dtypes else default


def widest(dtypes: Sequence[Any]) -> Any:
    """Return the floating-point dtype with the most bits, the last among equals."""
    return sorted(dtypes, key=lambda dtype: jnp.finfo(dtype).bits)[-1]


def _leaf_box(
    path: str, lower: Any, upper: Any, shape: tuple[int, ...] | None, dtype: Any
) -> tuple[jax.Array, jax.Array]:
    low, high = as_numbers(f"lower{path}", lower), as_numbers(f"upper{path}", upper)
    try:
        full = np.broadcast_shapes(low.shape, high.shape, shape or ())
    except ValueError:
        asked = "" if shape is None else f" and shape={shape}"
        raise ValueError(
            f"lower{path} has shape {low.shape}, which does not broadcast against upper{path} "
            f"of shape {high.shape}{asked}. Give one bound per variable, or a scalar."
        ) from None
    memory.require_variables(math.prod(full), dtype)
    for name, bound, end in (("lower", low, -np.inf), ("upper", high, np.inf)):
        if not is_traced(bound):
            _check_side(name + path, bound, end, dtype)
    if not is_traced((low, high)):
        _check_order(path, dtype, *np.broadcast_arrays(low, high))
    # Known bounds stay known inside a user's jit, so x0 can be checked against them.
    with jax.ensure_compile_time_eval():
        low, high = (
            jnp.broadcast_to(bound.astype(dtype), full)
            if is_traced(bound)
            else jax.device_put(np.broadcast_to(bound, full).astype(dtype))
            for bound in (low, high)
        )
    return low, high


def _check_side(name: str, bound: np.ndarray, end: float, dtype: Any) -> None:
    values = bound.astype(float)
    if (wrong := ~(np.abs(values) <= float(jnp.finfo(dtype).max)) & (values != end)).any():
        index, at = first_index(wrong)
        raise ValueError(
            f"{name}{at} = {bound[index]} is not finite in {np.dtype(dtype).name}. Give a number "
            f"that is, or {end} for no bound."
        )


def _check_order(path: str, dtype: Any, low: np.ndarray, high: np.ndarray) -> None:
    closed = np.isfinite(low.astype(float)) & np.isfinite(high.astype(float))
    low, high = np.where(closed, low, 0), np.where(closed, high, 0)
    half_width = high.astype(float) / 2 - low.astype(float) / 2
    moved = np.maximum(*(abs(side.astype(dtype).astype(float) - side) for side in (low, high)))
    if (low > high).any():
        index, at = first_index(low > high)
        raise ValueError(
            f"lower{path}{at} = {low[index]} is above upper{path}{at} = {high[index]}. "
            "Were the bounds swapped?"
        )
    if (too_wide := half_width > float(jnp.finfo(dtype).max) / 2).any():
        _, at = first_index(too_wide)
        raise ValueError(
            f"upper{path}{at} - lower{path}{at} is not finite in {np.dtype(dtype).name}. "
            "Narrow the box or rescale that variable."
        )
    if (blurred := (half_width > 0) & (moved > 2 * BLUR * half_width)).any():
        index, at = first_index(blurred)
        raise ValueError(
            f"{np.dtype(dtype).name} cannot tell apart the values from lower{path}{at} = "
            f"{low[index]} to upper{path}{at} = {high[index]}. Give float64 bounds. {REMEDY}"
        )


def check_flags(name: str, flags: Any, lower: Any) -> bytes | None:
    """Return booleans that broadcast like the bounds, as a byte for each variable.

    None if all are off.
    """
    if flags is None:
        return None
    bounds, structure = jax.tree.flatten_with_path(lower)
    if is_traced(flags):
        raise TypeError(f"{name} cannot be traced. Give it in Python or NumPy.")
    try:
        lone = isinstance(flags, bool | np.bool_)
        given = [flags] * len(bounds) if lone else structure.flatten_up_to(flags)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be one boolean, or have the structure of the bounds, {structure}."
        ) from None
    marks = b""
    for (path, bound), leaf in zip(bounds, given, strict=True):
        label = name + jax.tree_util.keystr(path)
        mask = as_numbers(label, leaf)
        if not np.isin(mask, (0, 1)).all():
            raise TypeError(
                f"{label} must hold True or False for each variable, not {leaf!r}."
                + _as_mask(mask, bound.shape)
            )
        try:
            marks += np.broadcast_to(mask.astype(bool), bound.shape).tobytes()
        except ValueError:
            raise ValueError(
                f"{label} has shape {mask.shape}, which does not broadcast to the bounds' "
                f"{bound.shape}. Give one boolean per variable, or one for all."
                + _as_mask(mask, bound.shape)
            ) from None
        if mask.shape == (1,) and bound.size > 1 and (hint := _as_mask(mask, bound.shape)):
            flag = bool(mask[0])
            warn(
                f"{label}={leaf!r} is taken for one flag, so it is {flag} for every variable.{hint}"
            )
    return marks if any(marks) else None


def _as_mask(given: np.ndarray, shape: tuple[int, ...]) -> str:
    """Return a sentence with the flags that these numbers would mean as indices, if they can."""
    size = math.prod(shape)
    if given.dtype.kind not in "iu" or given.ndim != 1 or not np.all(np.abs(given) < size):
        return ""
    mask = np.isin(np.arange(size), given % size).reshape(shape)
    shown = mask.tolist() if size <= 12 else f"np.isin(np.arange({size}), {given.tolist()})"
    return f" If you mean the indices of variables, give the mask {shown}."


def check_positive(lower: Any, log: Any) -> None:
    for (path, low), mask in zip(
        jax.tree.leaves_with_path(lower), jax.tree.leaves(log), strict=True
    ):
        if is_traced(low):
            continue
        values, name = np.asarray(low), jax.tree_util.keystr(path)
        if (wrong := mask & (values < jnp.finfo(low.dtype).tiny)).any():
            index, at = first_index(wrong)
            raise ValueError(
                f"lower{name}{at} = {values[index]} is not positive in {low.dtype}, but log{name}"
                f"{at} is set. Give the smallest value that makes sense, or leave log off for it."
                + " If it underflowed, turn on x64."
                * (low.dtype != float and values[index] >= 0)
            )


def check_integers(lower: Any, upper: Any, integer: Any) -> None:
    sides = jax.tree.leaves_with_path(lower), jax.tree.leaves(upper), jax.tree.leaves(integer)
    for (path, low), high, mask in zip(*sides, strict=True):
        if is_traced((low, high)):
            continue
        name, dtype = jax.tree_util.keystr(path), np.dtype(low.dtype)
        low, high = np.asarray(low, float), np.asarray(high, float)
        size = np.maximum(*(np.where(np.isinf(side), 0, np.abs(side)) for side in (low, high)))
        if (wrong := mask & (size >= exact_below(dtype))).any():
            index, at = first_index(wrong)
            raise ValueError(
                f"integer{name}{at} is set for the range [{low[index]:.0f}, {high[index]:.0f}], "
                f"which is too large: {dtype.name} holds every whole number only below "
                f"{exact_below(dtype):.0f}. Narrow or shift the range"
                + ("." if dtype == np.float64 else f", or give float64 bounds. {REMEDY}")
            )
        if (wrong := mask & (np.ceil(low) > np.floor(high))).any():
            index, at = first_index(wrong)
            raise ValueError(
                f"integer{name}{at} is set, but there is no whole number from lower{name}{at} = "
                f"{low[index]:g} to upper{name}{at} = {high[index]:g}. Widen that range."
            )


def check_periods(lower: Any, upper: Any, periodic: Any, integer: Any) -> None:
    sides = jax.tree.leaves_with_path(lower), *map(jax.tree.leaves, (upper, periodic, integer))
    for (path, low), high, mask, whole in zip(*sides, strict=True):
        if is_traced((low, high)):
            continue
        name, ends = jax.tree_util.keystr(path), np.array([low, high], float)
        if (wrong := mask & np.isinf(ends).any(axis=0)).any():
            raise ValueError(
                f"periodic{name}{first_index(wrong)[1]} is set for a variable with an infinite "
                "bound. Its bounds must span one period, such as -pi and pi."
            )
        if (wrong := mask & whole & (ends != np.round(ends)).any(axis=0)).any():
            raise ValueError(
                f"periodic{name}{first_index(wrong)[1]} is set for an integer whose bounds are not "
                "whole. They must span one period, such as 0 and 12."
            )


def integer_bounds(lower: Any, upper: Any, mask: np.ndarray, layout: Layout) -> tuple[Any, Any]:
    """Return flat bounds moved in to integers, or NaN where a traced one is too large for that."""
    xp = jnp if is_traced((lower, upper)) else np
    limits = layout.each_variable(map(exact_below, layout.dtypes))
    exact = xp.maximum(-lower, upper) < limits.astype(lower.dtype)
    whole = xp.where(exact, xp.ceil(lower) + 0, np.nan), xp.floor(upper)
    return xp.where(mask, whole[0], lower), xp.where(mask, whole[1], upper)


def exact_below(dtype: Any) -> float:
    return 2 / float(jnp.finfo(dtype).eps)
