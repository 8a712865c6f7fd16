"""Several objectives as scalar subproblems: g(x | w, z) = max_j w_j (f_j(x) - z_j)."""

import functools
from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Point
from swa_jax._linalg.arrays import along, comparable, finite_or_zero


class Subproblems(NamedTuple):
    """What each member minimises. With one objective both fields are None, and g is f."""

    weights: Any  # (..., m)
    ideal: Any  # (m,)

    def terms(self, fun: Array) -> Array:
        """Return w_j (f_j - z_j). A zero weight drops its term, which would be a floor."""
        gaps = fun - along(finite_or_zero(self.ideal), fun)
        return jnp.where(self.weights > 0, self.weights * gaps, -jnp.inf)

    def value(self, fun: Array) -> Array:
        """Return g, or +inf if any objective is not finite."""
        if self.weights is None:
            return comparable(fun)
        return jnp.where(jnp.isfinite(fun).all(axis=-1), self.terms(fun).max(axis=-1), jnp.inf)

    def subgradient(self, point: Point) -> Array:
        """Return w_j grad f_j for the largest term j. Entries that are not finite count as 0."""
        if self.weights is None:
            return finite_or_zero(point.grad)
        active = jnp.argmax(self.terms(point.fun), axis=-1)[..., None, None]
        weighted = self.weights[..., None] * finite_or_zero(point.grad)
        return jnp.take_along_axis(weighted, active, axis=-2)[..., 0, :]


def best_for_each(weights: Array, ideal: Array, fun: Array) -> Array:
    """Return, for each of W weight vectors, the index of its best point among `fun`."""
    chex.assert_shape([weights, fun], (None, len(ideal)))
    gaps = fun - ideal[None]
    terms = (weights[:, j, None] * gaps[None, :, j] for j in range(fun.shape[1]))
    values = functools.reduce(jnp.maximum, terms)
    return jnp.argmin(jnp.where(jnp.isfinite(fun).all(axis=1)[None], values, jnp.inf), axis=1)
