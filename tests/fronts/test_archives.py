import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from swa_jax._core import archive
from swa_jax._core.points import Box
from swa_jax._fronts import pareto


def test_the_best_distinct_points_come_best_first():
    x = jnp.array([[0.5], [0.1], [0.5001], [0.9], [0.3]])
    kept = archive.best_distinct(
        x, jnp.array([2, 3, 1, jnp.nan, 0]), Box(jnp.zeros(1), jnp.ones(1))
    )
    assert kept.x[kept.valid, 0].tolist() == [0.3, 0.5001, 0.1]


def started(fun):
    return pareto.offer(pareto.empty(fun[0], fun.shape[1], 5), fun, fun)


@jax.jit
def offered_in_halves(fun):
    return pareto.offer(started(fun[:30]), fun[30:], fun[30:])


@given(st.integers(0, 1000))
def test_the_front_is_exactly_the_non_dominated_set(seed):
    # Few distinct values, so that there are ties and duplicates.
    fun = np.random.default_rng(seed).integers(0, 6, (60, 3)).astype(float)
    fun[::7, 1] = np.nan
    kept = offered_in_halves(fun)
    finite = np.unique(fun[np.isfinite(fun).all(axis=1)], axis=0)
    expected = [f.tolist() for f in finite if (finite <= f).all(axis=1).sum() == 1]
    assert sorted(kept.fun[kept.valid].tolist()) == expected
    np.testing.assert_array_equal(kept.x[kept.valid], kept.fun[kept.valid])


def test_a_full_front_keeps_its_ends_and_leaves_no_holes():
    t = np.random.default_rng(0).uniform(size=(6, 600)) ** 2
    fun = np.stack([t, 1e6 * (1 - t)], axis=-1)
    kept = started(jnp.asarray(fun[0]))
    for batch in fun[1:]:
        kept = pareto.offer(kept, batch, batch)
    places = np.sort(kept.fun[:, 0])
    assert kept.valid.all()
    assert (places[0], places[-1]) == (t.min(), t.max())
    assert np.diff(places).max() < np.diff(np.sort(t.ravel())).max() + 2 / len(places)
