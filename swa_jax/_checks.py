"""Small helpers for checking input that may or may not be traced."""

import difflib
import functools
import inspect
import numbers
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

_OWN_MODULES = "swa_jax._", "contextlib"
# What other libraries call our options.
_SYNONYMS = {
    **dict.fromkeys(("maxiter", "maxfun", "maxfev", "budget"), "max_evals"),
    **dict.fromkeys(("disp", "verbose"), "progress"),
    "seed": "rng",
    **dict.fromkeys(("tol", "atol", "ftol", "xtol"), "patience"),
}


def names_its_options(function: F) -> F:
    """Make a function or a class answer an unknown keyword with the one that was meant."""
    call: Any = function.__init__ if isinstance(function, type) else function
    names = [name for name in inspect.signature(call).parameters if name != "self"]
    public = [name for name in names if not name.startswith("_")]

    @functools.wraps(call)
    def checked(*args: Any, **options: Any) -> Any:
        for name in options:
            if name not in names:
                meant = difflib.get_close_matches(_SYNONYMS.get(name, name), public, n=1)
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument {name!r}. "
                    + (f"Did you mean {meant[0]!r}? " if meant else "")
                    + f"It takes {', '.join(public)}."
                )
        return call(*args, **options)

    if not isinstance(function, type):
        return cast(F, checked)
    function.__init__ = checked
    return cast(F, function)


def warn(message: str) -> None:
    """Warn at the line of the user's code that has called into this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OWN_MODULES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def is_traced(tree: Any) -> bool:
    """Return whether any leaf has no value yet, so that it can be checked only at run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore[reportAttributeAccessIssue]


def is_key(value: Any) -> bool:
    """Return whether it is a typed random key, or an array of them."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def whole_number(name: str, value: Any, *, least: int) -> int:
    """Return a size or count as an int. `1e4` counts as whole."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets the size of arrays, so it cannot be traced. Pass a Python int, "
            "and mark it static in jax.jit."
        )
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not float(number).is_integer() or float(number) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {number!r}.")
    return int(float(number))


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def unmasked(value: Any) -> Any:
    """Return the value with NaN for each masked entry, which NumPy and JAX would otherwise read as
    a number.
    """
    if type(value) in (list, tuple):
        return type(value)(map(unmasked, value))
    if not isinstance(value, np.ma.MaskedArray):
        return value
    return np.where(value.mask, np.nan, value.data) if np.ma.is_masked(value) else value.data


def first_index(mask: np.ndarray) -> tuple[tuple[int, ...], str]:
    """Return the first true entry of a mask, and its subscript as a user would type it."""
    index = tuple(int(i) for i in np.argwhere(mask)[0])
    return index, f"[{', '.join(map(str, index))}]" if index else ""
