import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from swa_jax._numerics.lanes import batch_last


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))


def looped(w, x):
    def body(i, carry):
        a, b, c = carry
        return a + 1, b + c[i], c * x[0]  # The batch reaches b only in the second turn.

    return jax.lax.fori_loop(0, 3, body, (w[0, 0], w[1, 1], w[0]))


FUNCTIONS = {
    "broadcasts": lambda w, x: (
        w[:, :1] * x[:1],
        jnp.where(x > 0, w, 1.0),
        jnp.clip(w[0, 0], x, 9),
    ),
    "reductions": lambda w, x: (
        x.sum(0),
        x[:1].max(0),
        jnp.argmin(x, 1),
        jnp.cumsum(x, 1),
        x.prod(),
    ),
    "moves": lambda w, x: (x.T, x[::-1, ::2], x.reshape(3, 2), jnp.pad(x, 1), jnp.split(x, 3, 1)),
    "joins": lambda w, x: (jnp.vstack([w, w, x, w]), jnp.stack([x, w], 2), jnp.unstack(x)),
    "products": lambda w, x: (x @ w.T, jnp.linalg.solve(x @ x.T + jnp.eye(2), w), jnp.sort(x)),
    "indices": lambda w, x: (
        w[jnp.argmax(x[0]) % 2],
        x[jnp.argmax(w) % 2],
        x.at[0, 1].add(w[0, 0]),
    ),
    "loop": looped,
    "scan": lambda w, x: jax.lax.scan(lambda c, row: (c + row, c), w[0], x),
    "while": lambda w, x: jax.lax.while_loop(lambda s: s < 9, lambda s: 2 * s + 1, abs(x[0, 0])),
    "cond": lambda w, x: jax.lax.cond(x[0, 0] > 0, jnp.sin, jnp.exp, w),
    "rules": lambda w, x: (doubled(x), jax.grad(lambda x: jax.checkpoint(jax.nn.relu)(x).sum())(x)),
    "complex": lambda w, x: jnp.abs(jnp.fft.fft(x + 1j * w)),
    "random": lambda w, x: jax.random.normal(jax.random.key((x[0, 0] > 0).astype(int)), (2,)),
    "empty": lambda w, x: (x[:0], x[:0].sum(0), jnp.concatenate([x[:0], x]), w, 1.0),
}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
@pytest.mark.parametrize("size", [1, 3])
def test_it_gives_what_vmap_gives(function, size):
    rng = np.random.default_rng(0)
    shared, own = rng.normal(size=(2, 3)), rng.normal(size=(2, 3, size))
    found = jax.jit(lambda *both: batch_last(function, *both))(shared, own)
    expected = jax.jit(jax.vmap(function, (None, -1), -1))(shared, own)
    chex.assert_trees_all_equal_shapes_and_dtypes(found, expected)
    chex.assert_trees_all_close(found, expected, rtol=1e-12)


def test_an_effect_happens_for_each_lane():
    seen = []
    batch_last(lambda _, x: jax.debug.callback(lambda x: seen.append(int(x)), x), (), jnp.arange(3))
    jax.effects_barrier()
    assert sorted(seen) == [0, 1, 2]
