"""The further arguments of an objective: how they are given, and which leaves are static."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from swa_jax._problem import precision

T = TypeVar("T")


@jax.tree_util.register_static
class Static:
    """Stands in a pytree for a leaf that is not traced."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self._key = type(value), hash(value), value
        except TypeError:
            self._key = id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


def as_tuple(fun: Any, args: Any) -> tuple[Any, ...]:
    """Return `args` as a tuple.

    Anything but a tuple is one argument, as in SciPy's `minimize`, if `fun` can take just one.

    If not, it is spread out, as in SciPy's global solvers.
    """
    if type(args) is tuple:
        return args
    spreads = args is None or isinstance(args, list | tuple) or getattr(args, "ndim", 0) > 0
    if spreads and not _takes(fun, 1) and _takes(fun, 0 if args is None else len(args)):
        return () if args is None else tuple(args)
    return (args,)


def _takes(fun: Any, count: int) -> bool:
    try:
        inspect.signature(fun).bind(None, *[None] * count)
    except (TypeError, ValueError):
        return False
    return True


def require_key(fun: Any, count: int) -> None:
    """Raise an error unless `fun` takes a key before so many further arguments."""
    try:
        signature = inspect.signature(fun)
    except (TypeError, ValueError):  # A builtin may have none.
        return
    if not _takes(fun, 1 + count):
        raise TypeError(
            f"With noisy=True, fun is called as fun(x, key, *args), here with {count} args, but "
            f"its signature is {getattr(fun, '__name__', 'fun')}{signature}. Make a JAX random "
            "key its second parameter, and draw all its noise from that."
        )


def check(args: tuple[Any, ...], stacked: bool = False) -> tuple[Any, ...]:
    """Refuse data that JAX would silently turn into other data. A stack has a row for each run."""
    for path, leaf in jax.tree.leaves_with_path(args):
        if is_data(leaf):
            name = "args" + jax.tree_util.keystr(path)
            if np.ma.is_masked(leaf):
                raise TypeError(
                    f"{name} has masked entries, which JAX would read as numbers. Leave them "
                    "out, or pass the filled array and its mask as two arguments."
                )
            precision.check_data(name, leaf, stacked)
    return args


def is_data(leaf: Any) -> bool:
    """Return whether JAX can trace it."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufcV"
    return isinstance(leaf, jax.Array | int | float | complex)


def _is_whole(leaf: Any) -> bool:
    return isinstance(leaf, int | np.integer | np.bool_)


def has_whole_numbers(args: tuple[Any, ...]) -> bool:
    return any(map(_is_whole, jax.tree.leaves(args)))


def sealed(args: tuple[Any, ...], whole_numbers: bool = False) -> tuple[Any, ...]:
    """Return the args with a `Static` for each leaf that cannot be traced, and if asked, for each
    int and bool.
    """

    def leaf(value: Any) -> Any:
        if not is_data(value) or (whole_numbers and _is_whole(value)):
            return Static(value)
        return value.data if isinstance(value, np.ma.MaskedArray) else value

    return jax.tree.map(leaf, args)


def opened(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return sealed args as the user gave them."""

    def is_static(node: Any) -> bool:
        return isinstance(node, Static)

    if not any(map(is_static, jax.tree.leaves(args, is_leaf=is_static))):
        return args
    return jax.tree.map(lambda n: n.value if is_static(n) else n, args, is_leaf=is_static)


def traced_by(trace: Callable[[Any], T], args: tuple[Any, ...]) -> tuple[T, tuple[Any, ...]]:
    """Return what `trace` makes of the sealed args, and those.

    An int or bool is static if it must be.
    """
    most = sealed(args)
    try:
        return trace(most), most
    except Exception:  # A slice, an `if`, a shape and a dict each refuse a tracer in their own way.
        if not has_whole_numbers(most):
            raise
    fewest = sealed(args, whole_numbers=True)
    return trace(fewest), fewest
