"""What a problem's functions return, and the checks on it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._checks import names_its_options, unmasked
from swa_jax._problem.bounds import is_number_list, widest


@jax.tree_util.register_dataclass
@names_its_options
@dataclasses.dataclass(frozen=True)
class Outcome:
    """What `fun` may return where one computation gives the constraints too. It is a pytree.

    Args:
        value: What `fun` would otherwise return.
        ineq: Values that must be at most 0: a scalar, an array of any shape, or a pytree of those.
        eq: Values that must be 0.

    Example:
        >>> from swa_jax import Problem
        >>> def disc(x):
        ...     return Outcome(-x.sum(), ineq=(x**2).sum() - 1)
        >>> problem = Problem(disc, -2, 2, shape=2)
    """

    value: Any
    _: dataclasses.KW_ONLY
    ineq: Any = None
    eq: Any = None


def as_values(output: Any, dtype: Any) -> Array:
    """Bring what `fun` returned to a real array of shape () or (m,) with m > 1."""
    output = unmasked(output)
    items = output if isinstance(output, list | tuple) else [output]
    if not all(hasattr(item, "shape") or isinstance(item, int | float) for item in items):
        raise TypeError(
            f"fun returned {output!r}. It must return a scalar, or an array of shape (m,) "
            "for m objectives."
        )
    if items is output:
        if not items or any(jnp.size(item) != 1 for item in items):
            raise ValueError(
                f"fun returned a sequence with shapes {[jnp.shape(item) for item in items]}. "
                "Return one scalar per objective, and no gradient: JAX computes that."
            )
        output = jnp.stack([jnp.reshape(item, ()) for item in items])
    values = jnp.asarray(output)
    if values.ndim > 1 or values.size == 0:
        raise ValueError(
            f"fun returned shape {values.shape}. It must return a scalar, or shape (m,) for m "
            "objectives. Is a sum missing, or residuals=True?"
        )
    if jnp.iscomplexobj(values):
        raise TypeError("fun returned a complex value. Minimise its real part or its modulus.")
    if not jnp.issubdtype(values.dtype, jnp.floating):
        values = values.astype(dtype)
    return values.reshape(()) if values.size == 1 else values


def as_residuals(output: Any, dtype: Any) -> Array:
    """Bring any pytree of numbers to a real vector. A complex residual becomes two."""
    leaves = jax.tree.leaves(output)
    if not all(
        hasattr(leaf, "shape") or isinstance(leaf, int | float | complex) for leaf in leaves
    ):
        raise TypeError(f"fun returned {output!r}. With residuals=True it must return numbers.")
    if not sum(map(np.size, leaves)):
        raise ValueError(f"fun returned no residuals, but {output!r}. Return model - data.")
    parts = [as_real(jnp.ravel(jnp.asarray(unmasked(leaf))), axis=0) for leaf in leaves]
    floats = [part.dtype for part in parts if jnp.issubdtype(part.dtype, jnp.floating)]
    return jnp.concatenate([part.astype(widest(floats or [dtype])) for part in parts])


def as_real(array: Any, axis: int, residuals: Any = None) -> Any:
    """Return complex residuals as their real parts, followed along an axis by the imaginary ones.

    A Jacobian is split if its `residuals` are. NumPy stays NumPy.
    """
    if not np.iscomplexobj(array if residuals is None else residuals):
        return array
    return array.__array_namespace__().concat([array.real, array.imag], axis=axis)


def as_constraints(name: str, output: Any, dtype: Any) -> Any:
    """Return a pytree of real arrays. A list of scalars stands for one array."""

    def leaf(path: Any, value: Any) -> Array:
        label, items = name + jax.tree_util.keystr(path), jax.tree.leaves(value)
        if not all(hasattr(item, "shape") or isinstance(item, int | float) for item in items):
            raise TypeError(f"{label} gave {value!r}. It must give numbers.")
        refuse_booleans(label, items)
        array = jnp.asarray(unmasked(value))
        if jnp.iscomplexobj(array):
            raise TypeError(f"{label} is complex. Constrain its real and imaginary parts.")
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(dtype)

    return jax.tree.map_with_path(leaf, output, is_leaf=is_number_list)


def refuse_booleans(name: str, items: list[Any]) -> None:
    if any(isinstance(a, bool) or getattr(a, "dtype", None) == np.dtype(bool) for a in items):
        raise TypeError(
            f"{name} gave booleans, which do not say how far a point is from feasible. Give the "
            "difference of the two sides in place of their comparison, such as a - b for a <= b."
        )
