"""Objectives that the tests share. Their faults are set through args, to share compilations."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swa_jax as swa

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests/data"
METHODS = [swa.Adaptive(), swa.Classic(population_size=12), swa.SteepestDescent(population_size=12)]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda m: type(m).__name__)
# For tests that compile a fused run of their own. SteepestDescent is made of Classic's parts.
both_families = pytest.mark.parametrize("method", METHODS[:2], ids=lambda m: type(m).__name__)
one_and_two = pytest.mark.parametrize("m", [1, 2], ids=["one", "two"])
# With Streams too, which takes only one objective.
each_for_one = pytest.mark.parametrize(
    "method", [*METHODS, swa.Streams()], ids=lambda m: type(m).__name__
)
every_method_and_kind = pytest.mark.parametrize(
    ("method", "m"),
    [
        pytest.param(method, m, id=f"{label}-{type(method).__name__}")
        for m, label in ((1, "one"), (2, "two"))
        for method in [*METHODS, swa.Streams()]
        if m == 1 or method in METHODS
    ],
)
both_drivers = pytest.mark.parametrize("fused", [False, True], ids=["stepwise", "fused"])
ROWS = 8


def slow_if(condition):
    """Marks the cases of a parametrized test for which `condition(**parameters)` holds."""
    return pytest.mark.slow_if.with_args(condition)


def is_adaptive(method, **_):
    return isinstance(method, swa.Adaptive)


def bumpy(x, centre, ripple, wall, beyond, kink):
    """A rippled bowl. It is `beyond` where x[0] > wall, and has NaN slope where x[1] > kink."""
    z = x - centre
    value = jnp.sum(z**2 + ripple * (1 - jnp.cos(2 * jnp.pi * z)))
    value += jnp.sqrt(jnp.where(x[1] > kink, 0 * x[1], 1)) * 0
    return jnp.where(x[0] > wall, beyond, value)


def bumpy_pair(x, centre, *faults):
    """Two bowls that differ in the last variable, by 1."""
    other = centre.at[-1].add(1)
    return jnp.stack([bumpy(x, centre, *faults), bumpy(x, other, *faults)])


def problem(m=1, lower=-3, upper=3, centre=(0.7, -1.2, 0.4), dtype=float, **faults):
    defaults = {"ripple": 0.0, "wall": np.inf, "beyond": np.nan, "kink": np.inf}
    args = tuple(jnp.asarray(a, dtype) for a in (centre, *(defaults | faults).values()))
    bounds = jnp.asarray(lower, dtype), jnp.asarray(upper, dtype)
    return swa.Problem(bumpy if m == 1 else bumpy_pair, *bounds, args, shape=3)


def options(m):
    return {"history": True} | ({"weights": ROWS} if m > 1 else {})


def solve(key, task, method, max_evals=1_500, **more):
    m = 2 if task.fun is bumpy_pair else 1
    return swa.run(key, task, method, max_evals=max_evals, **options(m) | more)


def values_at(task, x):
    fun = lambda x: task.fun(x, *task.args)  # noqa: E731
    return fun(x) if x.ndim == 1 else jax.vmap(fun)(x)


def two_devices(shape=(2,), names=("runs",), **options):
    """A mesh of the CPU's."""
    return jax.make_mesh(shape, names, devices=jax.devices("cpu"), **options)


class Spy:
    """Wraps an objective and records each point at which it is computed."""

    def __init__(self, fun):
        self.fun, self.points = fun, []

    def __call__(self, x, *args):
        jax.debug.callback(lambda x: self.points.append(np.array(x)), x)
        return self.fun(x, *args)

    def seen(self):
        jax.effects_barrier()
        return np.array(self.points)
