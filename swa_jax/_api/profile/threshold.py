"""How far the objective may rise above its minimum within an interval."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._linalg.arrays import count
from swa_jax._problem import residuals
from swa_jax._problem.objective import Objective

# Student's quantile is tabulated for these degrees of freedom. Between the last two it is linear in
# their reciprocal, to seven digits.
FREEDOMS = np.append(np.arange(1, 2_049), np.inf)


def quantiles(level: float) -> np.ndarray:
    """Return Student's two-sided quantile for each of the `FREEDOMS`. The last is the normal's."""
    from scipy import special  # JAX depends on it, but it is slow to import.

    share = (1 + level) / 2
    return np.append(special.stdtrit(FREEDOMS[:-1], share), special.ndtri(share))


def at_minimum(objective: Objective, x: Array, quantiles: Array) -> tuple[Array, Array, Array]:
    """Return the value at x, the rise above it that is allowed, and the quantile behind that.

    The F test of one variable is Student's. With known errors, or a likelihood, it is the normal.
    """
    signature, normal = objective.signature, quantiles[-1]
    if not signature.residuals:
        return objective.value(x).ravel()[0], normal**2 / 2, normal

    def plain(x: Array) -> Array:
        return signature.outputs(objective.program.call, objective.params, objective.outward(x))[0]

    r, slopes = jax.jvp(plain, (x,), (residuals.any_direction(x),))
    if signature.absolute_sigma and not signature.loss:
        return jnp.sum(r * r), normal**2, normal
    measured, free = residuals.is_measured(r, slopes[:, None]), objective.box.width > 0
    free = free if objective.integers is None else free & ~objective.integers
    freedom = (count(measured) - jnp.maximum(count(free) - signature.kinds.eq, 0)).astype(x.dtype)
    quantile = jnp.interp(-1 / freedom, (-1 / FREEDOMS).astype(x.dtype), quantiles)

    influence, curvature = r, jnp.ones((), x.dtype)
    if loss := objective.loss:  # Then the variance is that of Schrader and Hettmansperger's test.
        r, _, influence, curvatures = loss.of(r)
        curvature = jnp.mean(curvatures, where=measured)
    variance = jnp.maximum(jnp.sum(influence**2) / freedom / curvature, jnp.finfo(x.dtype).tiny)
    allowed = jnp.where((freedom > 0) & (curvature > 0), quantile**2 * variance, jnp.inf)
    return jnp.sum(r * r), allowed, jnp.where(freedom > 0, quantile, jnp.inf)
