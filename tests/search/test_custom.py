"""`Streams` with the user's own starting points and hops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Spy

import swa_jax as swa

NEEDLE = np.array([2e3, 0.3])
BOUNDS = {"rate": 1e-6, "share": -1.0}, {"rate": 1e6, "share": 1.0}


def needle(x):
    """It is flat but for a narrow well, so every landing costs one evaluation."""
    squares = jnp.log(x["rate"] / NEEDLE[0]) ** 2 + (x["share"] - NEEDLE[1]) ** 2
    return jnp.minimum(1e3 * squares, 1)


def posed(fun=needle):
    return swa.Problem(fun, *BOUNDS, log={"rate": True, "share": False})


def prior(key):
    near = NEEDLE * (1 + 0.05 * jax.random.normal(key, (2,)))
    return {"rate": near[0], "share": near[1]}


def landings(key, method, **options):
    spy = Spy(lambda x: 0 * x.sum())
    flat = posed(lambda x: spy(jnp.stack([x["rate"], x["share"]])))
    result = swa.run(key, flat, method, max_evals=400, **options)
    assert len(spy.seen()) == result.num_evals
    return spy.seen()


def test_a_prior_finds_what_uniform_starts_miss_in_a_run_and_in_a_sweep(key):
    given, method = {"max_evals": 60, "target": 1e-9}, swa.Streams(sample=prior)
    assert not swa.run(key, posed(), **given).success
    assert swa.run(key, posed(), method, **given).success
    keys = jax.random.split(key, 8)
    assert swa.sweep(keys, posed(), method, progress=False, **given).success.all()


def test_starts_are_the_users_but_for_a_uniform_share_and_are_brought_into_the_box(key):
    def sample(key):
        return {"rate": jnp.where(jax.random.bernoulli(key), -1.0, 5.0), "share": jnp.inf}

    def hop(key, x):
        return {"rate": 7.0, "share": 0.0}

    seen = landings(key, swa.Streams(sample=sample, hop=hop))
    shares = [np.isclose(seen[:, 0], rate, atol=0).mean() for rate in (1e-6, 5, 7)]
    np.testing.assert_allclose(shares, [0.225, 0.225, 0.5], atol=0.08)
    assert 0.02 < 1 - sum(shares) < 0.1 and seen[0, 1] == 1 and np.abs(seen[:, 1]).max() == 1


def test_a_point_with_nan_is_not_evaluated(key):
    def failed(key, x=None):
        return {"rate": 5.0, "share": jnp.nan}

    seen = landings(key, swa.Streams(sample=failed, hop=failed))
    assert np.isfinite(seen).all() and len(np.unique(seen[:, 0])) > 300


def test_a_swap_puts_things_in_order_and_a_state_needs_it_again(key, tmp_path):
    def disorder(x):
        nearest = jnp.round(x)
        return jnp.sum((x - nearest) ** 2 + (nearest != jnp.arange(6)))

    def swap(key, x):
        pair = jax.random.choice(key, 6, (2,), replace=False)
        return x.at[pair].set(x[pair[::-1]])

    problem, method = swa.Problem(disorder, -1e3, 1e3, shape=6), swa.Streams(hop=swap)
    state = swa.init(key, problem, method, x0=np.arange(6.0)[::-1], max_evals=500, target=1e-9)
    swa.save(tmp_path / "s.npz", swa.step(state, problem, method))
    state = swa.load(tmp_path / "s.npz")
    with pytest.raises(ValueError, match="with your hop"):
        swa.step(state, problem)
    while not state.done:
        state = swa.step(state, problem, method)
    assert swa.finish(state, problem, method).success


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"sample": lambda key: jnp.zeros(2)}, "sample returns has the structure"),
        ({"sample": lambda key: {"rate": jnp.ones(3), "share": 0}}, r"sample.*shape \(3,\)"),
        ({"hop": lambda key, x: x | {"share": jnp.ones(1)}}, r"hop.*share.*shape \(1,\)"),
    ],
)
def test_a_point_of_the_wrong_shape_is_refused_by_name(key, given, message):
    with pytest.raises(ValueError, match=message):
        swa.run(key, posed(), swa.Streams(**given))


def test_points_in_place_of_a_function_are_refused():
    with pytest.raises(TypeError, match="sample must be a function"):
        swa.Streams(sample=np.zeros(2))
