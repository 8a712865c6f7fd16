import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from swa_jax._numerics import polyhedra

nearest = jax.jit(polyhedra.nearest)


@given(st.integers(0, 10**6))
def test_the_foot_meets_the_optimality_conditions(seed):
    """Some rows are repeated, some are sums of others, and some are equalities."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(12, 6)) * 10.0 ** rng.integers(-4, 4, (12, 1))
    rows = np.vstack([rows, rows[:4], rows[:4] + rows[4:8], np.zeros(6)])
    inside, sizes, y = (
        rows @ rng.normal(size=6),
        np.linalg.norm(rows, axis=1),
        9 * rng.normal(size=6),
    )
    below, above = sizes * rng.uniform(size=(2, 21)) * (rng.uniform(size=(2, 21)) < 0.8)
    polyhedron = polyhedra.Polyhedron(rows, inside - below, inside + above, 1e-13 * sizes)
    foot = nearest(polyhedron, polyhedra.unbound(jnp.asarray(y), 21))

    multipliers, values = np.asarray(foot.multipliers(21)), rows @ np.asarray(foot.y)
    np.testing.assert_allclose(foot.y + multipliers @ rows, y, atol=1e-7)
    gaps = values - polyhedron.lower, polyhedron.upper - values
    assert np.all(np.minimum(*gaps) >= -1e-9 * sizes)
    assert np.all(
        np.where(multipliers < 0, *gaps)[multipliers != 0] <= 1e-9 * sizes[multipliers != 0]
    )
