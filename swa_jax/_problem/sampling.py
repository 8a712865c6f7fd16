"""Means of a noisy objective's samples."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._linalg import random_bits
from swa_jax._xla.flow import NONE, Flow, Marks

FIXED = 32, 32  # The samples behind a derivative of a result: in turn, and side by side.
_DECISIONS = {"lt", "le", "gt", "ge", "eq", "ne", "argmax", "argmin", "floor", "round"}


def has_events(jaxpr: Any) -> bool:
    """Return whether a sample depends on a decision that its key takes. That is its last input."""

    def mark(equation: Any, marks: Marks) -> Marks:
        return marks | {"event"} if marks and equation.primitive.name in _DECISIONS else marks

    given = [NONE] * (len(jaxpr.invars) - 1) + [frozenset({"random"})]
    return "event" in Flow(mark=mark).through(jaxpr, given)[1][0]


def mean(sample: Callable[[Array], Any], seed: Array, count: Array, zeros: Any) -> Any:
    """Return the mean of so many samples, whose keys follow from the seed.

    Equal samples have an exact mean.
    """

    def add(i: Array, means: Any) -> Any:
        new = sample(random_bits.fold(seed, i))
        return jax.tree.map(lambda m, v: m + (v - m) / (i + 1).astype(m.dtype), means, new)

    return jax.lax.fori_loop(jnp.int32(0), count, add, zeros)


def fixed_mean(sample: Callable[[Array], Array]) -> Array:
    """Return the mean over one fixed set of keys, which is a smooth function like any other."""
    seeds = random_bits.bits(jnp.arange(2, dtype=jnp.uint32), (*FIXED, 2))
    some = jax.checkpoint(lambda seeds: jax.vmap(sample)(seeds).mean(axis=0))  # pyright: ignore[reportPrivateImportUsage]
    return jax.lax.map(some, seeds).mean(axis=0)
