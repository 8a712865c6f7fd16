import jax
import jax.numpy as jnp
import numpy as np
import pytest

from swa_jax._linalg import factors

RNG = np.random.default_rng(0)


def test_a_small_system_is_solved_unless_it_is_indefinite():
    a, b = RNG.normal(size=(4, 6)), RNG.normal(size=(4, 2))
    np.testing.assert_allclose(factors.solve_small(a @ a.T, b), np.linalg.solve(a @ a.T, b))
    assert np.isnan(factors.solve_small(jnp.diag(jnp.array([1.0, 1, -1, 1])), b)).any()


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("shape", [(32, 31), (32, 62), (32, 67), (129, 9)], ids=str)
def test_a_triangular_system_is_solved_for_any_number_of_sides(shape, transposed):
    size, b = shape[0], RNG.normal(size=shape)
    lower = np.tril(RNG.normal(size=(2, size, size))) + 20 * np.eye(size)
    got = jax.jit(jax.vmap(lambda a: factors.solve_lower(a, b, transposed)))(lower)
    np.testing.assert_allclose(got, np.linalg.solve(lower.mT if transposed else lower, b))


def test_the_pseudo_inverse_has_jaxs_derivative_below_full_rank():
    def derivative(invert):
        return jax.jit(jax.jacrev(lambda a: invert(a[:, :2] @ a[:2], rtol=1e-9)))(a)

    a = RNG.normal(size=(3, 5))
    np.testing.assert_allclose(
        derivative(factors.pseudo_inverse), derivative(jnp.linalg.pinv), atol=1e-9
    )
