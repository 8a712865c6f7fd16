"""True Pareto fronts, computed from a problem's own formula."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from swa_jax._fronts.weights import farthest_points
from swa_jax.problems._family import Family

SAMPLES_PER_POINT = 40


@functools.lru_cache(maxsize=32)
def true_front(family: Family, dim: int, m: int, count: int) -> np.ndarray:
    """Return `count` points at even distances on the image of z = 0."""
    samples = SAMPLES_PER_POINT * max(count, 1_000)
    if m <= 3:
        axis = np.linspace(0, 1, round(samples ** (1 / (m - 1))))
        positions = np.stack(np.meshgrid(*[axis] * (m - 1)), axis=-1).reshape(-1, m - 1)
    else:
        # Stretched past the ends, so that the faces and corners get points too.
        positions = np.random.default_rng(0).uniform(-0.1, 1.1, (samples, m - 1)).clip(0, 1)
    if family.front_positions is not None:
        positions = family.front_positions(positions)
    with jax.enable_x64(), jax.ensure_compile_time_eval():
        z = jnp.zeros(dim - m + 1)
        values = np.asarray(jax.vmap(lambda p: family.formula(p, z))(jnp.asarray(positions)))
    if m == 2:
        return _along_curve(values, count)
    return values[farthest_points(values, count, first=np.unique(values.argmax(axis=0)))]


def _along_curve(values: np.ndarray, count: int) -> np.ndarray:
    """Return equal steps of arc length over the non-dominated pieces of a curve."""
    values = np.unique(values, axis=0)
    kept = np.flatnonzero(values[:, 1] < np.minimum.accumulate(np.r_[np.inf, values[:-1, 1]]))
    steps = np.linalg.norm(np.diff(values[kept], axis=0), axis=1)
    length = np.r_[0, np.cumsum(np.where(np.diff(kept) == 1, steps, 0))]
    places = np.interp(np.linspace(0, length[-1], count), length, np.arange(len(kept)))
    return values[kept[places.round().astype(int)]]
