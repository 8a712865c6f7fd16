"""Runs under `shard_map` and on explicit meshes, where JAX's types tell how arrays are laid out."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import extend

from swa_jax._checks import is_traced

F = TypeVar("F", bound=Callable[..., Any])


def under_shard_map(function: F) -> F:
    """Return the function as one that `shard_map` traces without checks of which values vary.

    Each loop of the solver would fail them, as it begins with constants.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> Any:
        mesh = jax.sharding.get_abstract_mesh()
        if not (mesh.manual_axes and _varying(jax.lax.axis_index(mesh.manual_axes[0]))):
            return function(*args, **options)

        def evaluate() -> tuple[Any, Any, Any]:
            closed, shapes = jax.make_jaxpr(lambda: function(*args, **options), return_shape=True)()
            return closed, shapes, jax.core.eval_jaxpr(closed.jaxpr, closed.consts)  # pyright: ignore[reportAttributeAccessIssue]

        closed, shapes, leaves = _unchecked(evaluate, mesh)
        axes = tuple(a for a in mesh.manual_axes if any(a in _varying(c) for c in closed.consts))
        return jax.tree.unflatten(jax.tree.structure(shapes), _vary(axes, leaves))

    return cast(F, wrapped)


def _unchecked(work: Callable[[], Any], mesh: Any) -> Any:
    """Return `work()`, done as under `check_vma=False`.

    Only `shard_map` has that option, and JAX refuses a second map over the same axes. So an empty
    map over a spare axis sets it, and from within that the work goes to the caller's trace.
    """
    results, spare = [], jax.sharding.AbstractMesh((mesh.size,), ("swa_jax",))
    # JAX 0.8 has the functions for the current trace in `jax.core`.
    core: Any = extend.core if hasattr(extend.core, "take_current_trace") else jax.core  # pyright: ignore[reportAttributeAccessIssue]

    def body() -> None:
        with jax.sharding.use_abstract_mesh(mesh), core.set_current_trace(trace):
            results.append(work())

    with core.take_current_trace() as trace, jax.sharding.use_abstract_mesh(spare):
        jax.make_jaxpr(jax.shard_map(body, in_specs=(), out_specs=None, check_vma=False))()
    return results[0]


def with_whole_batch(function: Callable[..., Any], *args: Any) -> Any:
    """Return `function(*args)`, for which `vmap` gathers a batch that lies along an explicit axis.

    JAX's batching rules fail there on the constants inside loops.
    """
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args) if is_traced(leaf))
    if (mesh := next((each for each in meshes if each.explicit_axes), None)) is None:
        return function(*args)

    def place(leaf: Any, *axis: Any) -> Any:
        spec = jax.P(*axis, *jax.typeof(leaf).sharding.spec[len(axis) :])
        return jax.sharding.reshard(leaf, jax.NamedSharding(mesh, spec))

    gathering = jax.custom_batching.custom_vmap(function)

    @gathering.def_vmap
    def _(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        flags = tuple(batched)
        pairs = zip(jax.tree.leaves(args), jax.tree.leaves(flags), strict=True)
        axis = next(jax.typeof(leaf).sharding.spec[0] for leaf, flag in pairs if flag)
        whole = jax.tree.map(lambda leaf, flag: place(leaf, None) if flag else leaf, args, flags)
        axes = jax.tree.map(lambda flag: 0 if flag else None, flags)
        output = jax.vmap(function, axes)(*whole)
        return jax.tree.map(lambda a: place(a, axis), output), jax.tree.map(lambda _: True, output)

    # That has no reverse mode.
    differentiable = jax.custom_jvp(lambda *args: gathering(*args))
    differentiable.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    with jax.sharding.use_abstract_mesh(mesh):  # Arrays with and without it do not mix.
        return differentiable(*jax.tree.map(place, args))


def put_rows(array: Any, start: Any, rows: Any) -> Any:
    """Return the array with these rows from `start` on.

    JAX wants both types to have the same mesh. XLA drops the selects that give it.
    """
    array, rows = jnp.where(True, array, rows[:1]), jnp.where(True, rows, array[: len(rows)])
    return jax.lax.dynamic_update_slice_in_dim(array, rows, start, 0)


def _varying(value: Any) -> frozenset[Any]:
    kind: Any = jax.typeof(value)
    return kind.mat.varying if hasattr(kind, "mat") else kind.vma


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _vary(axes: tuple[Any, ...], leaves: list[Any]) -> list[Any]:
    true = jax.lax.axis_index(axes) >= 0 if axes else True
    return [jnp.where(true, leaf, leaf) for leaf in leaves]


@_vary.defjvp
def _refuse(*_: Any) -> Any:
    """Refuse a derivative.

    In reverse mode, that cast would add up the cotangents of different devices.
    """
    raise TypeError(
        "A run cannot be differentiated under jax.shard_map while that checks which values vary. "
        "Pass check_vma=False to shard_map."
    )
