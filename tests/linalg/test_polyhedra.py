import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from swa_jax._linalg import polyhedra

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


@jax.jit
def from_guess(polyhedron, y, sides):
    foot = polyhedra.guessed(polyhedron, polyhedra.unbound(y, len(sides)), sides, 0)
    return foot, polyhedra.nearest(polyhedron, foot)


@given(st.integers(0, 10**6))
def test_any_guess_leads_to_the_same_point_and_the_right_one_needs_no_pivot(seed):
    rng = np.random.default_rng(seed)
    rows, y = rng.normal(size=(12, 6)), 9 * rng.normal(size=6)
    rows = np.vstack([rows, rows[:4], rows[:4] + rows[4:8], np.zeros(6)])
    below, above = rng.uniform(size=(2, 21))
    polyhedron = polyhedra.Polyhedron(rows, -below, above, np.full(21, 1e-13))
    cold = nearest(polyhedron, polyhedra.unbound(jnp.asarray(y), 21))
    multipliers = np.asarray(cold.multipliers(21))

    wild = from_guess(polyhedron, y, rng.integers(-1, 2, 21).astype(float))[1]
    np.testing.assert_allclose(wild.y, cold.y, atol=1e-9)
    np.testing.assert_allclose(wild.multipliers(21), multipliers, atol=1e-6)

    # The first row of a guess is always held at its upper bound.
    order, sign = np.argsort(-np.abs(multipliers)), np.where(multipliers < 0, -1, 1)
    lower, upper = np.sort([sign * polyhedron.lower, sign * polyhedron.upper], axis=0)[:, order]
    turned = polyhedra.Polyhedron((sign[:, None] * rows)[order], lower, upper, polyhedron.slack)
    guess = from_guess(turned, y, np.sign(np.abs(multipliers[order])))[0]
    np.testing.assert_allclose(guess.y, cold.y, atol=1e-9)
