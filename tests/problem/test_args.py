"""What `args` may hold, and data that JAX would change."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swa_jax as swa
from swa_jax._problem.objective import flatten

METHOD = swa.SteepestDescent(population_size=2)
MODEL = eqx.nn.MLP(1, 1, 3, 1, key=jax.random.key(0))


def mixed(x, centre, name, function, count, flag, model):
    shift = {"plain": 0, "moved": 1}[name] + (0.5 if flag else 0) + 0 * model(x[:1])[0]
    return function((x[:count] - centre - shift) ** 2) + jnp.sum(x[count:] ** 2)


def task(centre=0.25, name="moved", count=1, flag=True):
    return swa.Problem(mixed, -3, 3, (centre, name, jnp.sum, count, flag, MODEL), shape=2)


def solve(key, problem):
    return swa.run(key, problem, METHOD, max_evals=99).x


def test_static_leaves_work_and_are_never_stale(key):
    np.testing.assert_allclose(solve(key, task()), [1.75, 0], atol=1e-9)
    np.testing.assert_allclose(solve(key, task(name="plain", count=2, flag=False)), 0.25)


def test_static_leaves_pass_through_jit_and_grad(key):
    slope = jax.jit(jax.grad(lambda problem: solve(key, problem)[0]))(task())
    assert slope.args[:2] == (pytest.approx(1), "moved")


@pytest.mark.slow
def test_static_leaves_are_shared_by_a_sweep(key):
    models = eqx.filter_vmap(lambda key: eqx.nn.MLP(1, 1, 3, 1, key=key))(jax.random.split(key))
    args = np.array([0.0, 1.0]), "plain", None, None, None, models
    options = {"max_evals": 99, "progress": False}
    results = swa.sweep(jax.random.split(key), task(), METHOD, args=args, **options)
    np.testing.assert_allclose(results.x[:, 0], [0.5, 1.5])
    with pytest.raises(TypeError, match=r"args\[1\] has a value for each run"):
        swa.sweep(jax.random.split(key), task(), args=(None, ["plain", "moved"], *[None] * 4))


def test_an_int_that_can_be_traced_is():
    first, second = (flatten(swa.Problem(lambda x, k: x * k, 0, 1, (k,))) for k in (2, 3))
    assert first.program is second.program


@pytest.mark.parametrize(
    ("fun", "args", "value"),
    [
        (lambda x, a, b: x * a + b, [2.0, 3.0], 5),
        (lambda x, pair: x * pair[0] + pair[1], [2.0, 3.0], 5),
        (lambda x, data: x * data.sum(), np.array([2.0, 3.0]), 5),
        (lambda x, a: x * a, 5.0, 5),
    ],
)
def test_args_that_are_no_tuple_are_read_as_by_scipy(fun, args, value):
    assert flatten(swa.Problem(fun, 0, 1, args)).value(jnp.ones(1)) == value


HARMED = [
    np.array([3_000_000_000]),
    3_000_000_000,
    1.7e9 + np.linspace(-5, 5, 60),
    np.c_[1.7e9 + np.arange(60.0), np.arange(60.0)],
    np.array([1e-50, 2e-50]),
    np.array([1.0, 1e50]),
]


@pytest.mark.parametrize("data", HARMED, ids=range(len(HARMED)))
@jax.enable_x64(False)
def test_data_that_32_bits_would_destroy_is_refused(data):
    with pytest.raises(ValueError, match=r"narrow args\[0\].*x64"):
        swa.Problem(lambda x, data: jnp.sum(x * data), 0, 1, (data,))


@jax.enable_x64(False)
def test_captured_data_and_bounds_are_checked_too():
    with pytest.raises(ValueError, match=r"that fun reads.*x64"):
        flatten(swa.Problem(lambda x: jnp.sum((x - HARMED[2]) ** 2), 0, 1))
    with pytest.raises(ValueError, match=r"cannot tell apart.*x64"):
        swa.Problem(jnp.sum, 1.7e9 - 20, 1.7e9 + 14)


@jax.enable_x64(False)
def test_ordinary_64_bit_data_just_works():
    rng = np.random.default_rng(0)
    usual = rng.normal(size=(50, 3)), np.arange(9), np.full(4, 0.1), np.logspace(-60, 9), np.pi
    for data in (*usual, np.linspace(1990, 2020, 360), np.array([np.nan, 1, np.inf])):
        assert flatten(swa.Problem(lambda x, a, b=data: jnp.sum(x * a * b), 0, 1, (data,))).size


def test_masked_data_is_refused():
    with pytest.raises(TypeError, match="masked entries"):
        swa.Problem(jnp.sum, 0, 1, (np.ma.masked_equal([1, 2], 2),))
