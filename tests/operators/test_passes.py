import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from swa_jax._operators import passes


@pytest.mark.parametrize("length", [7, passes.LONG + 1])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_pass_equals_numpys_reductions(length, dtype):
    a = np.random.default_rng(0).normal(size=(3, length)).astype(dtype)
    a[1, 2], a[2, 3] = np.nan, -np.inf

    def parts(a):
        return passes.total(a), passes.peak(a), passes.least(a), passes.anywhere(a < -9)

    expected = [a.sum(1), np.abs(a).max(1), a.min(1), (a < -9).any(1)]
    for reduce in (
        lambda a: passes.together(*parts(a)),
        lambda a: list(map(passes.alone, parts(a))),
    ):
        chex.assert_trees_all_close(jax.jit(reduce)(a), expected, rtol=1e-4)


def test_stored_arrays_are_unchanged():
    tree = jnp.array([np.nan, -np.inf, -1e-300]), jnp.array([-1, 0, 5]), jnp.array(True)
    chex.assert_trees_all_equal(jax.jit(passes.stored)(tree), tree, strict=True)


def test_ranks_keep_the_order_of_ties():
    assert passes.ranks(jnp.array([2, np.inf, 1, 2, np.inf])).tolist() == [1, 3, 0, 2, 4]
