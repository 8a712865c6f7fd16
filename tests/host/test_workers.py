"""What the worker processes of `minimize` are sent, and what they draw."""

import importlib
import multiprocessing

import numpy as np
import pytest

import swa_jax as swa

# A worker imports these afresh, so they need a module of their own.
OBJECTIVES = """
import random
import numpy as np

OWN = np.random.default_rng(1)
np.random.seed(2)
random.seed(3)

def shaken(x, rng, log):
    draws = rng.normal(), OWN.normal(), np.random.normal(), random.gauss()
    with open(log, "a") as file:
        file.write(" ".join(map(str, draws)) + "\\n")
    return (x[0] - 1 - sum(draws) / 2) ** 2

class Bowl:
    copies = 0

    def __reduce__(self):
        Bowl.copies += 1
        return Bowl, ()

    def __call__(self, x, *unused):
        return np.sum((x - 1) ** 2)
"""


@pytest.fixture
def objectives(tmp_path, monkeypatch):
    (tmp_path / "for_workers.py").write_text(OBJECTIVES)
    monkeypatch.syspath_prepend(tmp_path)
    return importlib.import_module("for_workers")


@pytest.fixture(params=["a count", "the map of a pool"])
def workers(request, objectives):
    if request.param == "a count":
        yield 2
    else:
        with multiprocessing.get_context("spawn").Pool(2) as pool:
            yield pool.map


def test_no_draw_is_repeated_wherever_its_generator_lives(objectives, workers, tmp_path):
    args = np.random.default_rng(3), tmp_path / "draws.txt"
    given = {"args": args, "noisy": True, "workers": workers, "max_evals": 3_000}
    found = swa.minimize(objectives.shaken, [(-10, 10)], **given)
    draws = np.loadtxt(args[1])
    assert len(np.unique(draws)) == 4 * found.nfev
    # The workers' seeds are new each time, so these limits are wide.
    assert found.success and abs(found.x[0] - 1) < 1 and 0 < found.fun_error < 0.3
    assert abs(found.fun - 1 - (found.x[0] - 1) ** 2) < 8 * found.fun_error


def test_fun_and_args_are_pickled_once_and_not_for_each_call(objectives):
    bowl = objectives.Bowl()
    found = swa.minimize(bowl, [(-3, 3)] * 3, args=(objectives.Bowl(),), workers=2, max_evals=100)
    assert found.fun < 1e-13 and bowl.copies == 2
