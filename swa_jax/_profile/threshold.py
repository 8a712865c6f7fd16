"""How far the objective may rise above its minimum within an interval."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._numerics.arrays import count
from swa_jax._problem.objective import Objective


def quantiles(objective: Objective, level: float) -> np.ndarray:
    """Return the two-sided quantile of the test, for each number of unknowns from 0 to n.

    The F test of one variable is Student's. With known errors, or a likelihood, it is the normal.
    """
    from scipy import special  # JAX depends on it, but it is slow to import.

    signature, share = objective.signature, (1 + level) / 2
    if not _is_estimated(objective):
        return np.full(objective.size + 1, special.ndtri(share), signature.dtype)
    spare = objective.program.jaxpr.outvars[0].aval.size - np.arange(objective.size + 1)
    values = special.stdtrit(np.maximum(spare, 1), share)
    return np.where(spare > 0, values, np.inf).astype(signature.dtype)


def at_minimum(objective: Objective, x: Array, quantiles: Array) -> tuple[Array, Array, Array]:
    """Return the value at x, the rise above it that is allowed, and the quantile behind that."""
    signature, free = objective.signature, objective.box.width > 0
    free = free if objective.whole is None else free & ~objective.whole
    unknowns = jnp.maximum(count(free) - signature.kinds.eq, 0)
    quantile = jnp.asarray(quantiles)[unknowns]
    if not signature.residuals:
        return objective.value(x).ravel()[0], quantile**2 / 2, quantile
    r = signature.outputs(objective.program.call, objective.params, objective.outward(x))[0]
    influence, curvature = r, 1
    if loss := objective.loss:  # Then the variance is that of Schrader and Hettmansperger's test.
        r, _, influence, curvature = loss.of(r)
    variance = jnp.sum(influence**2) / jnp.maximum(len(r) - unknowns, 1) / jnp.mean(curvature)
    variance = jnp.where(jnp.mean(curvature) > 0, variance, jnp.inf)
    variance = jnp.maximum(variance, jnp.finfo(x.dtype).tiny) if _is_estimated(objective) else 1
    return jnp.sum(r * r), quantile**2 * variance, quantile


def _is_estimated(objective: Objective) -> bool:
    """Return whether the size of the errors comes from the residuals."""
    signature = objective.signature
    return signature.residuals and (bool(signature.loss) or not signature.absolute_sigma)
