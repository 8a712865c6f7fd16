"""How a run tells that its objective falls without end."""

import jax.numpy as jnp
from jax import Array

from swa_jax._core.points import Point
from swa_jax._core.task import Task
from swa_jax._linalg.arrays import along, contract, finite_or_zero


def falls_without_end(best: Point, multipliers: Array | None, task: Task) -> Array:
    """Return whether the value still falls towards an infinite bound, where the numbers run out.

    Either x has come near the stand-in for that bound, or the value near overflow.
    """
    assert task.infinite is not None
    x, fun, grad = best.x, best.fun, best.grad
    below, above, lower, upper = (along(each, x) for each in (*task.infinite, *task.box))
    far = (below & (x <= lower + task.box.width / 16)) | (
        above & (x >= upper - task.box.width / 16)
    )
    # Constraints may tie a variable that the objective reads to one that has gone further.
    large = (below | above) & (jnp.abs(x) >= jnp.max(jnp.abs(x), axis=-1, keepdims=True) ** 0.25)
    at_end = far.any(axis=-1) & (jnp.where(large, finite_or_zero(grad) * x, 0).sum(axis=-1) < 0)

    if multipliers is not None and best.constraints is not None and fun.ndim == 0:
        grad += contract("k,kn->n", *map(finite_or_zero, (multipliers, best.constraints.grad)))
    outward = jnp.where((below & (grad > 0)) | (above & (grad < 0)), jnp.abs(grad), 0)
    steep = jnp.max(outward * jnp.maximum(jnp.abs(x), 1), axis=-1) > -fun / 10
    return jnp.any(best.feasible & (at_end | (steep & (fun < -(jnp.finfo(x.dtype).max ** 0.75)))))
