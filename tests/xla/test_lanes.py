import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from swa_jax._xla import lanes
from swa_jax._xla.lanes import batch_last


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
    "transposing broadcasts": lambda w, x: (
        lax.broadcast_in_dim(x, (3, 2), (1, 0)),
        lax.broadcast_in_dim(x[:, :2], (2, 2), (1, 0)),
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


def some(rng, count):
    """Distinct axes in any order."""
    return tuple(rng.permutation(count)[: rng.integers(count + 1)].tolist())


def broadcast(rng, a, b):
    axes = rng.permutation(a.ndim + rng.integers(2)).tolist()
    shape = rng.integers(1, 3, len(axes))
    shape[axes[: a.ndim]] = [n if n > 1 else rng.integers(1, 3) for n in a.shape]
    return lax.broadcast_in_dim(a, shape.tolist(), axes[: a.ndim])


def sliced(rng, a, b):
    starts = [rng.integers(n) for n in a.shape]
    return lax.slice(a, starts, a.shape, rng.integers(1, 3, a.ndim).tolist())


def whole(a):
    return (100 * a).astype("uint32")


def joined(name):
    return lambda rng, a, b: getattr(jnp, name)([b, b, a, b], rng.integers(a.ndim))


def product(rng, a, b):
    axes, order = some(rng, a.ndim), rng.permutation(a.ndim).tolist()
    cut, others = rng.integers(len(axes) + 1), [order.index(axis) for axis in axes]
    numbers = (axes[:cut], others[:cut]), (axes[cut:], others[cut:])
    return lax.dot_general(a, b.transpose(order), numbers)


def elementwise(name):
    operation = getattr(lax, {"and": "bitwise_and", "or": "bitwise_or"}.get(name, name), None)
    if name in ("and", "or", "shift_left", "shift_right_logical"):
        return lambda rng, a, b: operation(whole(a), whole(b) % 7)
    if name in {*("add", "sub", "mul", "div", "rem", "max", "min", "pow", "atan2"), *COMPARISONS}:
        return lambda rng, a, b: operation(a, [b, b[:1], b.sum()][rng.integers(3)])
    return lambda rng, a, b: operation(3 * a)


COMPARISONS = "eq", "ne", "lt", "le", "gt", "ge"
RULES = {name: elementwise(name) for name in lanes._ELEMENTWISE} | {
    "xor": lambda rng, a, b: whole(a) ^ whole(b),
    "not": lambda rng, a, b: ~whole(a),
    "add_any": lambda rng, a, b: jax.grad(lambda c: jnp.sum(c * a + c * b))(b),
    "clamp": lambda rng, a, b: lax.clamp(b.min(), a, b),
    "select_n": lambda rng, a, b: lax.select([a > b, a.sum() > b.sum()][rng.integers(2)], a, b),
    "integer_pow": lambda rng, a, b: a**3,
    "convert_element_type": lambda rng, a, b: whole(a),
    "reduce_sum": lambda rng, a, b: lax.reduce_sum(a, some(rng, a.ndim)),
    "reduce_max": lambda rng, a, b: lax.reduce_max(a, some(rng, a.ndim)),
    "reduce_min": lambda rng, a, b: lax.reduce_min(a, some(rng, a.ndim)),
    "reduce_or": lambda rng, a, b: lax.reduce_or(a > b, some(rng, a.ndim)),
    "reduce_and": lambda rng, a, b: lax.reduce_and(a > b, some(rng, a.ndim)),
    "argmin": lambda rng, a, b: jnp.argmin(a, rng.integers(a.ndim)),
    "argmax": lambda rng, a, b: jnp.argmax(a, rng.integers(a.ndim)),
    "rev": lambda rng, a, b: lax.rev(a, some(rng, a.ndim)),
    "split": lambda rng, a, b: jnp.split(a, [1], rng.integers(a.ndim)),
    "unstack": lambda rng, a, b: jnp.unstack(a, axis=rng.integers(a.ndim)),
    "stack": joined("stack"),
    "concatenate": joined("concatenate"),
    "broadcast_in_dim": broadcast,
    "reshape": lambda rng, a, b: lax.reshape(a, a.shape[::-1], rng.permutation(a.ndim).tolist()),
    "squeeze": lambda rng, a, b: jnp.squeeze(a),
    "slice": sliced,
    "transpose": lambda rng, a, b: lax.transpose(a, rng.permutation(a.ndim).tolist()),
    "pad": lambda rng, a, b: lax.pad(a, b.sum(), [(rng.integers(2), 1, n % 2) for n in a.shape]),
    "dynamic_slice": lambda rng, a, b: lax.dynamic_slice(
        a,
        [(20 * b.sum()).astype(int) % 7 - n - 1 for n in a.shape],
        [1, *(n if rng.integers(3) else 1 for n in a.shape[1:])],
    ),
    "dynamic_update_slice": lambda rng, a, b: lax.dynamic_update_slice(
        a, b[:1], [rng.integers(4) for _ in a.shape]
    ),
    "dot_general": product,
    "scan": lambda rng, a, b: lax.fori_loop(0, 3, lambda i, c: (c[1], c[0] * i + b), (a, b)),
}


def test_every_rule_has_a_property():
    assert {*lanes._UNCHANGED, *lanes._RESHAPES, *lanes._MOVERS, *lanes._REWRITES} <= RULES.keys()


def test_a_loop_keeps_the_batch_last_and_its_counter_shared():
    """Left to `vmap`, it would have the batch first. JAX changes the parameters of a scan."""

    def repeated(_, x):
        return lax.fori_loop(0, 3, lambda i, x: x * x[i], x)

    traced = jax.make_jaxpr(lambda x: batch_last(repeated, None, x))(np.ones((4, 7)))
    (loop,) = (each for each in traced.eqns if each.primitive.name == "scan")
    assert [var.aval.shape for var in loop.outvars] == [(), (4, 7)]


@pytest.mark.parametrize("name", sorted(RULES))
def test_each_rule_gives_what_vmap_gives(name):
    @settings(max_examples=3 if name in lanes._ELEMENTWISE else 12)
    @given(st.integers(0, 2**31))
    def check(seed):
        def function(shared, own):
            rng, pairs = np.random.default_rng(seed), [own, (own[0], shared), (shared, own[0])]
            return [RULES[name](rng, *pair) for pair in pairs]

        rng = np.random.default_rng(seed)
        shape, size = rng.integers(1, 4, rng.integers(1, 4)), rng.integers(1, 4)
        shared, own = rng.random(shape), tuple(rng.random((2, *shape, size)))
        both = functools.partial(batch_last, function), jax.vmap(function, (None, -1), -1)
        found, expected = jax.jit(lambda *inputs: [each(*inputs) for each in both])(shared, own)
        chex.assert_trees_all_equal_shapes_and_dtypes(found, expected)
        chex.assert_trees_all_close(found, expected, rtol=1e-12)

    check()
