"""JAX's modes, which are meant for the user's code and not for the solver's."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from swa_jax._xla.control import Tree

# Shares of the largest number that stand in for NaN and for infinity. No search computes these.
_NAN, _INFINITY = 0.987654, 0.976543


@contextlib.contextmanager
def own_modes() -> Iterator[None]:
    """Set aside the user's modes while the solver's own code runs.

    The solver marks what it does not know by NaN or infinity, and mixes counts with values.
    """
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Trace products at the highest precision, unless the user has set one.

    In a batch of points, a GPU would compute a float32 `A @ x` to only three digits.
    """
    chosen = jax.config.jax_default_matmul_precision  # pyright: ignore[reportAttributeAccessIssue]
    with jax.default_matmul_precision(chosen or "highest"):
        yield


def without_mesh() -> contextlib.AbstractContextManager[object]:
    """Hide any mesh that the user has set."""
    return jax.set_mesh(Mesh(np.empty((), object), ()))


def checks_values() -> bool:
    """Return whether JAX raises an error when compiled code returns a NaN or an infinity."""
    return jax.config.jax_debug_nans or jax.config.jax_debug_infs  # pyright: ignore[reportAttributeAccessIssue]


def padded(tree: Tree) -> Tree:
    """Return the tree with infinity for each NaN, or the largest number if JAX checks for
    infinities too.
    """
    checks_infs = jax.config.jax_debug_infs  # pyright: ignore[reportAttributeAccessIssue]
    return _on_floats(
        lambda a, top: jnp.where(jnp.isfinite(a), a, top if checks_infs else jnp.inf), tree
    )


def veiled(tree: Tree) -> Tree:
    """Return the tree with finite stand-ins for NaN and the infinities, which `unveiled` turns
    back.
    """

    def leaf(a: Any, top: float) -> Any:
        a = jnp.where(jnp.isinf(a), jnp.sign(a) * (_INFINITY * top), a)
        return jnp.where(jnp.isnan(a), _NAN * top, a)

    return _on_floats(leaf, tree)


def unveiled(tree: Tree) -> Tree:
    def leaf(a: Any, top: float) -> Any:
        a = jnp.where(jnp.abs(a) == _INFINITY * top, jnp.where(a > 0, jnp.inf, -jnp.inf), a)
        return jnp.where(a == _NAN * top, jnp.nan, a)

    return _on_floats(leaf, tree)


def _on_floats(function: Any, tree: Tree) -> Tree:
    def leaf(a: Any) -> Any:
        floating = jnp.issubdtype(a.dtype, jnp.floating)
        return function(a, float(jnp.finfo(a.dtype).max)) if floating else a

    with own_modes():
        return jax.tree.map(leaf, tree)
