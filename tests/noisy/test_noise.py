import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS

import swa_jax as swa

CENTRE = np.array([0.7, -1.2, 0.4])


def bumpy(x, jitter=0.0):
    """Its mean, if x is jittered by so much."""
    z, damping = x - CENTRE, jnp.exp(-2 * (jnp.pi * jitter) ** 2)
    return jnp.sum(z**2 + jitter**2 + 3 * (1 - damping * jnp.cos(2 * jnp.pi * z)))


def sample(x, key, jitter, scatter):
    """No key repeats the scatter from one point to the next."""
    words = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), jnp.uint32)
    anew = jax.random.normal(jax.random.fold_in(key, words.sum(dtype=jnp.uint32)))
    return bumpy(x + jitter * jax.random.normal(key, x.shape)) + scatter * anew


def solve(seed=0, fun=sample, args=(0.1, 0.0), more=None, **options):
    problem = swa.Problem(fun, -3, 3, args, shape=3, noisy=True, **more or {})
    return swa.run(jax.random.key(seed), problem, **{"max_evals": 4_000, "history": True} | options)


@pytest.mark.parametrize("args", [(0.1, 0.0), (0.0, 1.0)], ids=["jitter", "scatter"])
def test_the_least_mean_is_found_and_reported_honestly(args):
    # Rounding decides which seeds miss, so a dozen would pass on one CPU and fail on another.
    results = [solve(seed, args=args) for seed in range(72)]
    means = np.array([bumpy(each.x, args[0]) for each in results])
    assert np.mean(means - bumpy(CENTRE, args[0]) < 0.03) >= 11 / 12
    scores = np.array(
        [(r.fun - mean) / r.fun_error for r, mean in zip(results, means, strict=True)]
    )
    assert abs(scores.mean()) < 0.8 and 0.5 < scores.std() < 1.5
    assert "±" in repr(results[0]) and results[0].archive.valid.sum() == 1


def test_a_gradient_that_misleads_does_not_spoil_the_answer():
    def risky(x, key):
        """The slope of a sample knows nothing of the risk."""
        return x.sum() + jnp.sum(10.0 * (jax.random.uniform(key, (3,)) < (x - CENTRE) ** 2 / 10))

    answers = np.array([solve(seed, risky, (), max_evals=40_000).x for seed in range(5)])
    regrets = np.sum((answers - CENTRE + 0.5) ** 2, axis=1)  # Where the slopes lead, it is 15.
    assert regrets[0] < 1 and np.median(regrets) < 1 and regrets.max() < 3


@pytest.mark.parametrize("budget", [1, 2, 30, 1_500])
def test_each_sample_counts_and_the_last_keys_are_new(budget):
    seen = []

    def spied(x, key):
        jax.debug.callback(
            lambda *a: seen.append(tuple(map(bytes, a))), x, jax.random.key_data(key)
        )
        return sample(x, key, 0.1, 0.0)

    result = solve(fun=spied, args=(), max_evals=budget)
    jax.effects_barrier()
    assert 0.9 * budget <= len(seen) == result.num_evals <= budget
    assert np.isfinite(result.fun) and np.isfinite(result.fun_error) == (budget > 2)
    last = seen[-max(budget // 30, 1) :]
    keys = [key for _, key in seen]
    assert all(x == np.asarray(result.x).tobytes() and keys.count(key) == 1 for x, key in last)


def test_an_ignored_key_gives_the_exact_answer():
    result = solve(fun=lambda x, key: bumpy(x) + 0.1, args=())
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-8)
    assert result.fun_error == 0 and result.fun == pytest.approx(0.1, abs=1e-14)


def test_a_target_needs_a_mean_below_it_beyond_its_error():
    least = bumpy(CENTRE, 0.1)
    assert not solve(target=least - 0.05).success  # A third of the samples are lower.
    result = solve(target=least + 0.5, max_evals=50_000)
    assert result.success and result.fun + 2 * result.fun_error <= least + 0.5
    assert result.num_evals < 10_000


def test_patience_ends_a_run():
    result = solve(patience=500, max_evals=10**5)
    assert result.status == swa.Status.STALLED and result.num_evals < 40_000


def test_a_saved_state_goes_on_to_the_same_result(key, tmp_path):
    problem = swa.Problem(sample, -3, 3, (0.1, 0.0), shape=3, noisy=True)
    state = swa.init(key, problem, max_evals=4_000, history=True)
    swa.save(tmp_path / "state.npz", swa.step(swa.step(state, problem), problem))
    state = swa.load(tmp_path / "state.npz")
    while not state.done:
        state = swa.step(state, problem)
    assert swa.finish(state, problem).fun == solve().fun


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"fun": lambda x, a, b: x.sum()}, r"fun\(x, key, \*args\).*<lambda>\(x, a, b\)"),
        ({"fun": lambda x, key, *_: x}, "noisy applies to one objective"),
        ({"fun": lambda x, key, *_: swa.Outcome(x[0], ineq=x[1])}, "take no key"),
        ({"fun": swa.External()}, "noisy needs a JAX function"),
        ({"more": {"residuals": True}}, "noisy and residuals"),
        ({"minima": 3}, "minima cannot be used with noisy"),
        ({"method": METHODS[1]}, "Classic takes no noisy"),
    ],
)
def test_what_cannot_work_is_refused_by_name(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**given)


@pytest.mark.slow
def test_constraints_and_integers_hold():
    more = {"ineq": lambda x, *_: x[0] - 0.6, "integer": [False, True, False]}
    # About one seed in six ends in the next ripple, and rounding decides which.
    results = [solve(seed, more=more, max_evals=20_000, fused=False) for seed in range(9)]
    assert all(each.success and each.violation <= 1e-6 and each.x[1] % 1 == 0 for each in results)
    right = [each for each in results if np.allclose(each.x, [0.6, -1, 0.4], atol=0.03, rtol=0)]
    assert len(right) >= 6 and all(each.multipliers.ineq > 0 for each in right)


@pytest.mark.slow
def test_a_sweep_is_as_good_and_as_honest(key):
    problem = swa.Problem(sample, -3, 3, shape=3, noisy=True)
    args = np.full(60, 0.1), np.zeros(60)
    results = swa.sweep(jax.random.split(key, 60), problem, args=args, max_evals=4_000)
    means = jax.vmap(lambda x: bumpy(x, 0.1))(results.x)
    assert np.mean(means - bumpy(CENTRE, 0.1) < 0.03) > 0.9
    assert np.mean(abs(results.fun - means) < 2 * results.fun_error) > 0.85


@pytest.mark.slow
def test_the_answer_has_derivatives():
    def answer(shift):
        result = solve(fun=lambda x, key: sample(x - shift, key, 0.1, 0.0) + shift**2, args=())
        return jnp.append(result.x, result.fun)

    np.testing.assert_allclose(jax.jit(jax.jacrev(answer))(0.5), 1, atol=0.02)


@pytest.mark.slow
def test_a_run_lowers_for_cuda_without_a_host_callback():
    text = (
        jax.jit(lambda seed: solve(seed).fun).trace(0).lower(lowering_platforms=("cuda",)).as_text()
    )
    assert "while" in text and "callback" not in text


@pytest.mark.parametrize("size", [None, 3], ids=["a number", "an array"])
@pytest.mark.parametrize("noisy", [False, True])
def test_a_draw_from_numpy_is_refused_and_not_frozen(key, noisy, size):
    def drawn(x, *_):
        return jnp.sum((x - rng.normal(size=size)) ** 2)

    rng = np.random.default_rng(0)
    for _ in range(2):
        with pytest.raises(TypeError, match="keep one draw for all evaluations"):
            swa.run(key, swa.Problem(drawn, -3, 3, shape=3, noisy=noisy))


def hazardous(x, key, unevenness, odds):
    """Its mean is least at (1, 1). With `odds`, a rare cost makes up half of it."""
    first, second = jax.random.split(key)
    cost = (jax.random.uniform(first) < odds) / jnp.maximum(odds, 1e-30) + (odds == 0)
    jitter = unevenness * jax.random.normal(second) * x[0] ** 4
    return (jnp.sum(x**2) + cost * jnp.sum((x - 2) ** 2)) / 2 + jitter


@pytest.mark.parametrize(
    ("args", "within"),
    [((1.0, 0.0), 0.4), ((0.0, 0.01), 0.4), ((0.0, 0.001), 0.8)],
    ids=["uneven noise", "a rare cost", "a rarer cost"],
)
def test_the_least_mean_is_found_where_ranks_and_luck_mislead(args, within):
    problem = swa.Problem(hazardous, -5, 5, args, shape=2, noisy=True)
    results = [swa.run(jax.random.key(seed), problem, fused=False) for seed in range(12)]
    misses = np.array([np.abs(each.x - 1).max() for each in results])
    assert np.sum(misses < within) >= 10 and misses.max() < 2
    honest = [abs(r.fun - 2 - np.sum((r.x - 1) ** 2)) < 3 * r.fun_error for r in results]
    assert sum(honest) >= 11


def test_equal_samples_give_no_error_bar_if_an_event_may_be_missing(key):
    problem = swa.Problem(hazardous, -5, 5, (0.0, 1e-9), shape=2, noisy=True)
    assert swa.run(key, problem).fun_error == np.inf
    assert solve(args=(0.0, 0.0)).fun_error == 0


def test_the_odds_of_a_rare_cost_count_although_no_gradient_shows_them():
    def risky(x, key):
        return jnp.sum((x - 1) ** 2) + 400 * (jax.random.uniform(key) < (x[0] + 5) / 100)

    problem = swa.Problem(risky, -5, 5, shape=2, noisy=True)
    keys = map(jax.random.key, range(5))
    answers = [swa.run(key, problem, max_evals=100_000).x[0] for key in keys]
    assert abs(np.median(answers) + 1) < 0.5  # The gradients lead to 1.
