import jax
import numpy as np
import pymoo.problems
import pytest

from swa_jax import problems
from swa_jax.metrics import igd, non_dominated

NAMES = [name for name in problems.names() if name[0] in "ZD"]


@pytest.mark.parametrize(
    ("name", "m"), [(name, None) for name in NAMES] + [("DTLZ1", 6), ("DTLZ5", 4), ("DTLZ7", 2)]
)
def test_values_and_bounds_match_pymoo(name, m):
    ours = problems.get(name, num_objectives=m)
    sizes = {"n_obj": ours.num_objectives} if name[0] == "D" else {}
    theirs = pymoo.problems.get_problem(name, n_var=ours.lower.size, **sizes)
    np.testing.assert_array_equal([ours.lower, ours.upper], theirs.bounds())
    x = np.random.default_rng(0).uniform(*theirs.bounds(), (20, theirs.n_var))
    values = jax.jit(jax.vmap(lambda x: ours.fun(x, *ours.args)))(x)
    np.testing.assert_allclose(values, theirs.evaluate(x), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", ["ZDT1", "ZDT3", "ZDT6"])
def test_fronts_match_pymoo(name):
    ours, theirs = problems.get(name).front(), pymoo.problems.get_problem(name).pareto_front(2_000)
    assert max(igd(ours, theirs), igd(theirs, ours)) < 2e-3


def test_a_broken_surface_holds_only_non_dominated_points():
    assert non_dominated(problems.get("DTLZ7").front()).all()
