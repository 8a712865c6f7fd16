import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from swa_jax._core.points import Point
from swa_jax._core.task import Batch
from swa_jax._search.gathering import Gathering


@given(st.lists(st.booleans(), min_size=7, max_size=7))
def test_each_wanted_point_is_evaluated_once_in_as_few_batches_as_can_be(wanted):
    x, wanted = jnp.arange(14.0).reshape(7, 2), np.array(wanted)
    gathering = Gathering.of(Batch(x, jnp.array(wanted)), Point(x[0], x[0, 0], x[0]), 9)
    counts = []
    while (batch := gathering.batch(3)).wanted.any():
        counts.append(int(batch.wanted.sum()))
        gathering = gathering.told(Point(batch.x, batch.x.sum(axis=1), 2 * batch.x), batch.wanted)
    assert sum(counts) == wanted.sum() and set(counts[:-1]) <= {3}
    np.testing.assert_array_equal(gathering.points.x[:7], x)
    np.testing.assert_array_equal(gathering.points.fun[:7], np.where(wanted, x.sum(axis=1), np.nan))
