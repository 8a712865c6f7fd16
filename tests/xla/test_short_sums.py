import jax
import jax.numpy as jnp
import numpy as np

from swa_jax._xla.short_sums import MOST_TERMS, written_out


def test_short_sums_are_written_out_at_any_depth_and_keep_their_values():
    def sums(a):
        turned = jax.lax.scan(lambda b, _: (jnp.sin(b) + b.sum(axis=0)[None], None), a, length=2)[0]
        chosen = jax.lax.cond(a[0, 0] > 0, lambda: a.sum(axis=1), lambda: (a * a).sum(axis=1))
        return turned, chosen, jax.jit(lambda: a.sum(axis=1, keepdims=True))()

    a = np.random.default_rng(0).normal(size=(3, MOST_TERMS))
    old = jax.make_jaxpr(sums)(a)
    new = written_out(old)
    assert "reduce_sum" in str(old) and "reduce_sum" not in str(new)
    for got, expected in zip(jax.core.eval_jaxpr(new.jaxpr, new.consts, a), sums(a), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-13)


def test_other_sums_are_left_alone():
    def sums(a):
        return a.sum(axis=1), a.sum(), (a > 0).sum(axis=0), a[:0].sum(axis=0)

    traced = jax.make_jaxpr(sums)(np.ones((2, MOST_TERMS + 1)))
    assert written_out(traced) is traced
