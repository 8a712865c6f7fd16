import dataclasses
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import METHODS, problem, solve

import swa_jax as swa


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture
def one(key):
    return solve(key, problem(ripple=2.0), METHODS[0])


@pytest.fixture
def two(key):
    return solve(key, problem(2), METHODS[0])


def test_convergence_shows_the_median_and_the_range_over_seeds(one):
    counts, values = [[1, 10, 100]] * 3, [[np.nan, 4, 2], [9, 5, 3], [7, 7, 7]]
    batch = dataclasses.replace(one, history=swa.History(np.array(counts), np.array(values)))
    ax = swa.plot.convergence(batch, optimum=1, label="ours")
    (median,), (whole, _) = ax.lines, ax.collections
    assert list(dict.fromkeys(median.get_ydata())) == [8, 4, 2]
    assert set(whole.get_paths()[0].vertices[:, 1]) == {1, 3, 6}
    assert ax.get_yscale() == "log" and median.get_label() == "ours"


@pytest.mark.parametrize("values", [[9, 0.42, 0], [9, 0.42, -0.5], [9, 1e-310, 0], [0, 0, 0]])
def test_convergence_draws_an_error_of_0_or_less_where_it_is(one, values):
    def with_values(values):
        return dataclasses.replace(one, history=swa.History(np.array([1, 10, 100]), values))

    def heights(values):
        return ax.transLimits.transform(ax.transScale.transform([(1, v) for v in values]))[:, 1]

    ax = swa.plot.convergence(with_values(values), optimum=0)
    assert set(ax.lines[0].get_ydata()) == set(values)
    assert all(0 < height < 1 for height in heights(values))
    swa.plot.convergence(with_values([5, 1e-3, 1e-6]), optimum=0, ax=ax)
    assert all(0 < height < 1 for height in heights([*values, 5, 1e-6]))
    assert heights([1e-3]) - heights([1e-6]) > 0.01


def test_convergence_of_one_run_ends_at_its_result(one, two):
    assert swa.plot.convergence(one).lines[0].get_xdata()[-1] == one.num_evals
    assert len(swa.plot.convergence(two).lines) == 2


def with_objectives(result, m):
    fun = np.random.default_rng(0).random((8, m))
    return dataclasses.replace(result, fun=fun, archive=result.archive._replace(fun=fun[:5]))


def test_a_front_is_drawn_as_suits_its_objectives(two):
    archive, rows = swa.plot.front(two).collections
    np.testing.assert_array_equal(rows.get_offsets(), two.fun)
    assert len(archive.get_offsets()) == two.archive.valid.sum()
    assert swa.plot.front(with_objectives(two, 3)).name == "3d"
    parallel = swa.plot.front(with_objectives(two, 5))
    assert sum(len(line.get_xdata()) == 5 for line in parallel.lines) == 8 + 5


def test_a_landscape_marks_the_minima(one):
    task = swa.Problem(lambda x: jax.numpy.log(x["a"]) + x["b"], {"a": -1, "b": -2}, 2)
    x = {"a": one.archive.x[:, 0], "b": one.archive.x[:, 1]}
    ax = swa.plot.landscape(task, dataclasses.replace(one, archive=one.archive._replace(x=x)))
    _, minima, best = ax.collections
    np.testing.assert_array_equal(minima.get_offsets(), one.archive.x[one.archive.valid, :2])
    np.testing.assert_array_equal(best.get_offsets(), [one.x[:2]])


def test_a_mistake_is_named(one, monkeypatch):
    with pytest.raises(ValueError, match="history=True"):
        swa.plot.convergence(dataclasses.replace(one, history=None))
    with pytest.raises(ValueError, match="one objective"):
        swa.plot.front(one)
    with pytest.raises(ValueError, match="needs 2 variables"):
        swa.plot.landscape(problem())
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="plot extra"):
        swa.plot.convergence(one)


def test_a_landscape_is_blank_where_an_inequality_is_violated():
    half = swa.Problem(lambda x: x.sum(), -3, [3, 3], ineq=lambda x: 1 - x[0], integer=[0, 1])
    (filled,) = swa.plot.landscape(half, resolution=31).collections
    assert min(path.vertices[:, 0].min(initial=9) for path in filled.get_paths()) > 0.9
