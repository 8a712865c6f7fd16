"""The user's description of a problem, and the checks on its box."""

import inspect
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from swa_jax._checks import first_index, is_traced, whole_number
from swa_jax._numerics import memory
from swa_jax._problem.external import External


@jax.tree_util.register_pytree_with_keys_class
class Problem:
    """Minimise `fun(x, *args)` over the box `lower <= x <= upper`.

    A `Problem` is a pytree. `fun` is static. The bounds and `args` are traced, so they can be
    vmapped, and new values need no new compilation.

    Args:
        fun: A pure JAX function. It returns a scalar, or shape `(m,)` for m objectives.
            Or an `External`, if you evaluate the points yourself.
        lower: Finite lower bounds: an array, a list, a scalar, or a pytree of those.
        upper: Finite upper bounds, which broadcast against `lower`. `x` takes the shape,
            structure and floating-point dtype of the bounds.
        args: A tuple of further arguments of `fun`: arrays, or pytrees of arrays.
        shape: A shape to which the bounds are broadcast.

    Example:
        >>> Problem(lambda x: jnp.sum(x**2), -1, [2, 3], shape=(4, 2)).lower.shape
        (4, 2)
    """

    fun: Any
    lower: Any
    upper: Any
    args: tuple[Any, ...]

    def __init__(
        self,
        fun: Callable[..., Any] | External,
        lower: Any,
        upper: Any,
        args: tuple[Any, ...] = (),
        *,
        shape: int | Sequence[int] | None = None,
    ) -> None:
        if fun is External:
            raise TypeError(
                "fun is the class External. Call it: Problem(External(), lower, upper)."
            )
        if not (callable(fun) or isinstance(fun, External)):
            raise TypeError(
                f"fun must be a function, not {type(fun).__name__}. "
                "The order is Problem(fun, lower, upper)."
            )
        self.fun = fun
        self.lower, self.upper = _box(lower, upper, shape)
        self.args = check_args(args)

    def __repr__(self) -> str:
        name = getattr(self.fun, "__name__", type(self.fun).__name__)
        shapes = jax.tree.map(lambda leaf: getattr(leaf, "shape", leaf), self.lower)
        return f"Problem({name}, shape={shapes}, {len(self.args)} args)"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], "Identity"]:
        names = ("lower", "upper", "args")
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names]
        return children, Identity(self.fun)

    @classmethod
    def tree_unflatten(cls, static: "Identity", children: Sequence[Any]) -> "Problem":
        # No checks: JAX rebuilds pytrees from stacked arrays and from placeholders.
        problem = object.__new__(cls)
        problem.fun = static.fun
        problem.lower, problem.upper, problem.args = children
        return problem


def check_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a swa_jax.Problem, not {type(problem).__name__}. "
            "Wrap the objective: Problem(fun, lower, upper)."
        )
    return problem


class Identity:
    """A function compared by identity, since a callable object may not be hashable."""

    def __init__(self, fun: Callable[..., Any]) -> None:
        self.fun = fun
        # Each look-up of a method makes a new object, so it is known by its instance.
        owner = fun.__self__ if inspect.ismethod(fun) else fun
        self.key: Hashable = id(owner), fun.__func__ if inspect.ismethod(fun) else None

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.key == other.key


def is_number_list(node: Any) -> bool:
    """Whether a node is a (nested) list or tuple of scalars, which stands for one array."""
    return type(node) in (list, tuple, range) and all(
        is_number_list(item) or np.isscalar(item) or getattr(item, "shape", None) == ()
        for item in node
    )


def as_numbers(name: str, value: Any) -> Any:
    """Convert to a real array: NumPy where the value is known, so that it can be checked."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must hold finite real numbers, not {value!r}.")
    return array


def _box(lower: Any, upper: Any, shape: int | Sequence[int] | None) -> tuple[Any, Any]:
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
    """The dtype that the floating-point arrays call for; Python numbers and ints have no say."""
    dtypes = [
        jax.dtypes.canonicalize_dtype(leaf.dtype)
        for leaf in jax.tree.leaves(tree)
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    return widest(dtypes) if dtypes else default


def widest(dtypes: Sequence[Any]) -> Any:
    """The floating-point dtype with the most bits, the last among equals."""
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
    for name, bound in (("lower", low), ("upper", high)):
        if not is_traced(bound):
            _check_finite(name + path, bound, dtype)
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


def _check_finite(name: str, bound: np.ndarray, dtype: Any) -> None:
    wrong = ~(np.abs(bound.astype(float)) <= float(jnp.finfo(dtype).max))
    if wrong.any():
        index, at = first_index(wrong)
        raise ValueError(
            f"{name}{at} = {bound[index]} is not finite in {np.dtype(dtype).name}. A global "
            "search needs a finite box: give the widest range that makes sense."
        )


def _check_order(path: str, dtype: Any, low: np.ndarray, high: np.ndarray) -> None:
    half_width = high.astype(float) / 2 - low.astype(float) / 2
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


def check_args(args: Any) -> tuple[Any, ...]:
    args = args if type(args) is tuple else (args,)
    for path, leaf in jax.tree.leaves_with_path(args):
        numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufcV"
        if not (numeric or isinstance(leaf, jax.Array | int | float | complex)):
            raise TypeError(
                f"args{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, but args may hold "
                "only arrays and numbers. Bind anything else to fun with functools.partial."
            )
    return args
