"""Control flow that stays cheap under `vmap`.

There a `cond` with a batched predicate runs both branches, and a `while_loop` selects among all
that it carries. These ask only whether any run of the batch is due, and select what has changed.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Tree = TypeVar("Tree")

WRITTEN_OUT = 8  # Turns of a loop. More take too long to compile.


@jax.custom_batching.custom_vmap
def in_any_run(flag: Array) -> Array:
    return flag


@in_any_run.def_vmap
def _in_any_run(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return in_any_run(flag.any(axis=0) if batched[0] else flag), False


@jax.custom_batching.custom_vmap
def _in_this_run(flag: Array) -> Array:
    """Return whether this run has it, for a flag that holds in some run.

    A lone run needs no select, and XLA drops it.
    """
    return jnp.ones((), bool)


@_in_this_run.def_vmap
def _in_each_run(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return (flag, True) if batched[0] else (_in_this_run(flag), False)


@jax.custom_batching.custom_vmap
def batched_alike(tree: Tree) -> Tree:
    """If one leaf is batched, batch all. JAX would find that out by tracing each loop again."""
    return tree


@batched_alike.def_vmap
def _batch_all(size: int, batched: Any, tree: Any) -> tuple[Any, Any]:
    def leaf(array: Array, has_axis: bool) -> Array:
        return array if has_axis else jax.lax.broadcast(array, (size,))

    return jax.tree.map(leaf, tree, batched[0]), jax.tree.map(lambda _: True, tree)


def when(due: Array, work: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Return `work(state)` if it is due, and else the state."""

    def done(old: Tree) -> Tree:
        now = _in_this_run(due)
        return jax.tree.map(lambda a, b: a if a is b else jnp.where(now, a, b), work(old), old)

    return jax.lax.cond(in_any_run(due), done, lambda old: old, state)


def skipped_unless(due: Array, work: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Return `work(state)`, which is harmless but needless unless it is due.

    Only a CPU skips it.
    """
    if on_accelerator():
        return work(state)
    return jax.lax.cond(in_any_run(due), work, lambda old: old, state)


def until_all_rest(due: Callable[[Tree], Array], work: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Repeat `work` while any run is due. It must leave the other runs as they are."""
    return jax.lax.while_loop(lambda state: in_any_run(due(state)), work, state)


def uncounted(going: Array, count: Array) -> Array:
    """Return a loop's condition, as one that also reads a `count` that the loop carries.

    If a condition reads only one array, XLA hopes for a counter. It then copies and analyses the
    whole body, again after many of its passes, which adds half to the time to compile a run.
    """
    return going & (count >= 0)


def keeping_rules(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Return a function whose custom derivatives survive inside a `scan`.

    Reverse mode lifts the invariant part out of a scan's body, and drops each rule that it meets
    there. A second derivative is then silently wrong. It does not look inside a checkpoint.
    """
    keep_all = jax.checkpoint_policies.everything_saveable
    return jax.checkpoint(function, prevent_cse=False, policy=keep_all)  # pyright: ignore[reportPrivateImportUsage]


def short_loop(times: int, work: Callable[[Any, Tree], Tree], state: Tree) -> Tree:
    """Do as `lax.fori_loop` does from 0, for little work.

    A GPU can fuse it only if it is written out.
    """
    if on_accelerator() and times <= WRITTEN_OUT:
        return functools.reduce(lambda state, k: work(np.int32(k), state), range(times), state)
    return jax.lax.fori_loop(0, times, work, state)


def on_accelerator() -> bool:
    """Return whether to trace for one. Such code is right on any device."""
    device = jax.config.jax_default_device or jax.default_backend()  # pyright: ignore[reportAttributeAccessIssue]
    return getattr(device, "platform", device) != "cpu"
