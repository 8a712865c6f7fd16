"""JAX's modes for debugging, promotion and meshes."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from support import METHODS, every_method, one_and_two, options, slow_if, two_devices

import swa_jax as swa

SMALL = swa.SteepestDescent(population_size=2)


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def bowls(x, centre):
    return jnp.stack([bowl(x, centre), bowl(x, centre + 1)])


def task(m=1, centre=0.5):
    return swa.Problem(bowl if m == 1 else bowls, -3, 3, (centre,), shape=3)


def one(key, centre=0.5):
    return swa.run(key, task(centre=centre), SMALL, max_evals=60)


@contextlib.contextmanager
def strictly():
    with jax.debug_nans(True), jax.debug_infs(True), jax.numpy_dtype_promotion("strict"):
        yield


@every_method
@one_and_two
def test_the_modes_do_not_change_a_run_from_python(key, method, m):
    with strictly():
        result = swa.run(key, task(m), method, max_evals=500, **options(m))
    chex.assert_trees_all_equal(result, swa.run(key, task(m), method, max_evals=500, **options(m)))


def test_a_nan_of_the_objective_is_still_caught(key):
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        swa.run(key, swa.Problem(lambda x: jnp.log(x).sum(), -3, 3, shape=3), history=True)


def test_a_traced_run_and_its_derivative_trip_no_check(key):
    def loss(centre):
        result = one(key, centre)
        return result.x[0], result

    with strictly():
        slope, result = jax.grad(jax.jit(loss), has_aux=True)(0.5)
    assert slope == pytest.approx(1) and not result.archive.valid.all()


@pytest.mark.slow
def test_states_in_a_scan_trip_no_check(key):
    with strictly():
        state = swa.init(key, task(), SMALL, max_evals=60)
        state, _ = jax.lax.scan(lambda s, _: (swa.step(s, task(), SMALL), None), state, length=20)
    chex.assert_trees_all_close(swa.finish(state, task(), SMALL).x, one(key).x)


@slow_if(lambda m: m == 2)
@one_and_two
def test_adaptive_traces_under_strict_promotion(key, m):
    def loss(centre):
        return swa.run(key, task(m, centre), METHODS[0], **options(m)).fun.sum()

    with strictly():
        assert jax.eval_shape(jax.grad(loss), 0.5).shape == ()


def mesh_of(kind):
    return two_devices(axis_types=(kind,))


def sharded(function):
    specs = {"in_specs": jax.P("runs"), "out_specs": jax.P("runs")}
    return jax.shard_map(jax.vmap(function), mesh=mesh_of(AxisType.Auto), **specs)


@pytest.mark.cpu
def test_each_device_solves_its_own_runs_under_shard_map(key):
    inputs = jax.random.split(key, 4), jnp.arange(4.0) / 2
    np.testing.assert_allclose(jax.jit(sharded(one))(*inputs).x[:, 0], inputs[1], atol=1e-9)
    with pytest.raises(TypeError, match="check_vma=False"):
        jax.eval_shape(sharded(jax.grad(lambda *a: one(*a).fun, 1)), *inputs)


@pytest.mark.slow
def test_keys_may_lie_on_an_explicit_mesh(key):
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        inputs = jax.device_put((jax.random.split(key, 4), np.arange(4.0) / 2), jax.P("runs"))
        results, lone = jax.vmap(one)(*inputs), one(jax.random.key(0))
    np.testing.assert_allclose(np.array(results.x)[:, 0], inputs[1], atol=1e-9)
    assert results.fun.sharding.spec == jax.P("runs") and lone.fun < 1e-12


@pytest.mark.slow
@one_and_two
def test_adaptive_traces_on_both_kinds_of_mesh(key, m):
    def solve(key):
        return swa.run(key, task(m), history=True).status

    keys = jax.random.split(key, 4)
    assert jax.eval_shape(sharded(solve), keys).shape == (4,)
    keys = jax.device_put(keys, jax.NamedSharding(mesh_of(AxisType.Explicit), jax.P("runs")))
    assert jax.eval_shape(jax.vmap(solve), keys).shape == (4,)


def test_a_run_with_an_rbg_key_does_not_depend_on_its_batch():
    def starts(key):
        return swa.init(key, task(), SMALL)._starts.x

    keys = jax.random.split(jax.random.key(0, impl="rbg"), 3)
    np.testing.assert_allclose(jax.vmap(starts)(keys)[2], starts(keys[2]), atol=1e-12)
