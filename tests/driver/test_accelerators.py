"""What keeps a run right and quick on a GPU, as far as a CPU can show it."""

import collections
import os
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT

import swa_jax as swa
from swa_jax._api.sweep import migration
from swa_jax._api.sweep.runs import check_runs
from swa_jax._driver import code, resuming
from swa_jax._fronts.spread import representatives
from swa_jax._problem.objective import flatten

MATRIX, BEST = np.array([[1.0, 2], [3, -1], [0.5, 4]]), np.array([0.3, -0.7])


def misfits(x, matrix, scale):
    return scale * jnp.sinh(matrix @ (x - BEST))


def fit():
    return swa.Problem(misfits, -2, 2, (MATRIX, 2.0), shape=2, residuals=True)


@jax.custom_jvp
def product(x):
    return MATRIX @ x


product.defjvp(lambda x, change: (product(*x), MATRIX @ change[0]))


def precisions(traced):
    """Of the products in it, at any depth."""
    for equation in traced.eqns:
        if equation.primitive.name == "dot_general":
            yield equation.params["precision"][0].name
        for inner in jax.tree.leaves(equation.params):
            yield from precisions(inner) if hasattr(inner, "eqns") else ()


@pytest.mark.parametrize("differentiable", [False, True])
@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("tensorfloat32", "HIGH")])
def test_products_have_the_highest_precision_unless_one_is_set(chosen, expected, differentiable):
    def fun(x):
        return jnp.sum(product(x) ** 2) + jax.jit(jnp.dot)(x, x)

    with jax.default_matmul_precision(chosen):
        objective = flatten(swa.Problem(fun, -1, 1, shape=2))
        traced = jax.make_jaxpr(lambda x: objective.with_slope(x, differentiable))(BEST)
    found = list(precisions(traced))
    assert len(found) >= 4 and set(found) == {expected}
    assert jax.config.jax_default_matmul_precision is None


def test_a_product_keeps_a_precision_of_its_own():
    task = swa.Problem(lambda x: jnp.dot(x, x, precision="default"), -1, 1, shape=2)
    assert set(precisions(flatten(task).program.sloped)) == {"DEFAULT"}


def test_an_older_checkpoint_knows_the_objective_as_its_release_traced_it(key, monkeypatch):
    def fun(x):
        return jnp.sum(MATRIX * x[None], axis=1) @ (MATRIX @ x)

    runs = check_runs(key[None], swa.Problem(fun, -1, 1, shape=2))
    solved = str(runs.first.objective.program.evaluation)
    assert "HIGHEST" in solved and "reduce_sum[axes=(1,)" not in solved
    monkeypatch.setattr(migration, "digest", lambda *parts: str(parts))
    stored = str(migration._code(runs, colours=False))
    assert "dot_general" in stored and "HIGHEST" not in stored and "reduce_sum[axes=(1,)" in stored


def test_a_fused_run_and_a_sweep_make_no_transfer_in_passing(key):
    task, keys, rounds = fit(), jax.random.split(key, 3), []
    matrices, x0 = jnp.stack([MATRIX] * 3), jnp.ones(2)
    with jax.transfer_guard("disallow"):
        one = swa.run(key, task, max_evals=100, x0=x0, fused=True, callback=rounds.append)
        many = swa.sweep(keys, task, args=(matrices, None), max_evals=100, progress=False)
    assert len(rounds) > 1
    np.testing.assert_allclose([one.x, *many.x], [BEST] * 4, atol=1e-9)


def test_the_code_for_a_gpu_gives_the_same_run(key, monkeypatch):
    """It has a packed state, loops that are written out, and no merged kernels."""
    options = {"max_evals": 100, "x0": np.ones(2), "fused": True}
    usual = swa.run(key, fit(), target=1e-3, **options)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(code, "_entries", collections.OrderedDict())
    other = swa.run(key, fit(), target=1e-3, **options)
    assert other.success and other.num_evals == usual.num_evals < 100
    np.testing.assert_allclose(other.x, usual.x, atol=1e-9)
    traced = str(jax.make_jaxpr(lambda: swa.run(key, fit(), max_evals=100))())
    assert "length=8" in traced and " reduce[" not in traced


def test_the_search_for_an_objective_outside_jax_stays_on_the_cpu(monkeypatch):
    monkeypatch.setattr(resuming, "device_of", lambda _: types.SimpleNamespace(platform="gpu"))
    objective = flatten(swa.Problem(swa.External(), -1, 1, shape=2))
    assert resuming.host_device("init", (), objective, swa.Adaptive()).platform == "cpu"


def test_the_rows_of_a_front_do_not_rest_on_the_order_of_a_scatter():
    points, valid = np.zeros((9, 2)), np.ones(9, bool)
    assert "scatter" not in str(jax.make_jaxpr(representatives, (2,))(points, valid, 3))


def test_the_command_for_a_gpu_needs_no_extra_and_says_if_there_is_none():
    script = ROOT / "benchmarks/gpu.py"
    lines = f"""
import runpy, sys
sys.modules |= dict.fromkeys("moocore tqdm evosax optimistix pymoo cma matplotlib".split())
sys.path.insert(0, {str(script.parent)!r})
runpy.run_path({str(script)!r}, run_name="__main__")
"""
    on_cpu = os.environ | {"JAX_PLATFORMS": "cpu"}
    ran = subprocess.run([sys.executable, "-c", lines], env=on_cpu, capture_output=True, text=True)
    assert ran.returncode == 1 and "JAX finds no GPU" in ran.stderr
