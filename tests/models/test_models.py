import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from swa_jax._core.archive import Kept
from swa_jax._core.minima import Minima
from swa_jax._core.points import Box, Point, reflect
from swa_jax._fronts import blending, spread
from swa_jax._linalg import random_bits
from swa_jax._models import cma, funnel, metric, samples
from swa_jax._search.moves.smoothing import Smoothing
from swa_jax._search.tuning import Tuning

SEED = np.uint32([7, 11])
# One compilation is much quicker than one for each operation.
bottom_of, recorded = jax.jit(funnel.bottom), jax.jit(Minima.with_all)


def box(n):
    return Box(jnp.full(n, -5.0), jnp.full(n, 5.0))


def test_noise_has_its_distributions_and_no_correlation():
    words, other = (random_bits.bits(random_bits.fold(SEED, i), (50_000,)) for i in (0, 1))
    u = np.array(random_bits.uniform(words, float))
    assert stats.kstest(u, "uniform").pvalue > 0.01
    assert stats.kstest(random_bits.arch(words, float), stats.beta(2, 2).cdf).pvalue > 0.01
    assert np.std(random_bits.bell(words, float)) == pytest.approx(1, abs=0.01)
    correlations = np.corrcoef([u, np.roll(u, 1), random_bits.uniform(other, float)])
    assert np.abs(correlations - np.eye(3)).max() < 0.02


def test_neighboring_keys_give_unrelated_numbers():
    words = jax.vmap(lambda i: jax.random.key_data(jax.random.key(i)))(jnp.arange(5_000))
    u = np.array(jax.vmap(lambda w: random_bits.dice(random_bits.seed_from(w), (2,), float))(words))
    assert stats.kstest(u[:, 0], "uniform").pvalue > 0.01
    assert np.abs(np.corrcoef([*u.T, np.roll(u[:, 0], 1)]) - np.eye(3)).max() < 0.05


def test_the_table_keeps_the_lower_of_two_entries_for_one_minimum():
    def record(table, x, fun):
        return recorded(table, jnp.array(x)[:, None], jnp.array(fun), box(1))

    table = record(Minima.empty(jnp.zeros(1), 3), [1.0, 2.0, 2.0, 4.0], [5.0, 3.0, 3.0, jnp.inf])
    assert table.fun.tolist() == [3, 5, np.inf]
    table = record(table, [1.0001, 2.0001, 3.0, 4.0], [1.0, 4.0, 2.0, 9.0])
    assert table.x[0].tolist() == [1.0001, 3, 2]


def table_of(fun, n):
    size = funnel.minima_needed(n)
    x = box(n).from_unit(jax.random.uniform(jax.random.key(0), (size, n)))
    return recorded(Minima.empty(x[0], size), x, jax.vmap(fun)(x), box(n))


CENTRE = jnp.array([3.0, -2.0, 1.0])


@pytest.mark.parametrize(
    ("fun", "turn", "atol"),
    [
        (lambda z: z @ z, 0, 1e-6),
        (lambda z: -jnp.exp(-jnp.linalg.norm(z)), 0, 0.7),
        (lambda z: z**2 @ jnp.array([1, 30, 900]), 1, 1e-4),
        (lambda z: z @ z + 40 * (z[0] - z[2]) ** 2, 2, 1e-4),
    ],
    ids=["round", "well", "stretched", "rotated"],
)
def test_the_fit_of_minima_finds_the_bottom_of_a_funnel(fun, turn, atol):
    bottom, sound = bottom_of(table_of(lambda x: fun(x - CENTRE), 3), box(3), turn)
    assert sound
    np.testing.assert_allclose(bottom, CENTRE, atol=atol)


def test_the_fit_of_minima_declines_a_dome():
    assert not bottom_of(table_of(lambda x: -x @ x, 3), box(3), 0)[1]


def samples_of(fun, n):
    none = samples.begin(jnp.full(n, 0.1), 1)
    x = jax.jit(samples.drawn)(none, None, random_bits.bits(SEED, (1_000, n)), box(n))
    points = Point(x, *jax.jit(jax.vmap(jax.value_and_grad(fun)))(x))
    return jax.jit(samples.add)(none, None, points, box(n))


@jax.jit
def with_metric(taken):
    """Return the move that has taken these samples, once it has looked for a metric."""
    move = Smoothing.init(taken.centre, Tuning())
    shows_bowl = samples.fit(taken, None).shows_bowl
    return move._replace(overall=taken._replace(shows_bowl=shows_bowl))._with_metric()


@pytest.mark.parametrize("turned", [False, True])
def test_a_metric_is_learned_only_for_a_turned_funnel_and_makes_it_round(turned):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0] if turned else np.eye(8)
    matrix = np.geomspace(1, 10, 8)[:, None] * turn
    taken = samples_of(lambda x: jnp.sum((matrix @ (x - 1)) ** 2), 8)
    assert metric.misleads(*jax.jit(samples.covariances)(taken), taken.total) == turned
    if turned:
        learned = jax.jit(metric.learn)(
            metric.plain(8, float), *jax.jit(samples.covariances)(taken)
        )
        assert np.linalg.cond(matrix @ learned.shape) < 1.3
        np.testing.assert_allclose(learned.shape @ learned.inverse, np.eye(8), atol=1e-9)


@pytest.mark.parametrize("kind", ["bowl", "ripples", "collisions", "saddle"])
def test_correlated_gradients_call_for_a_metric_round_a_bowl_or_among_ripples(kind):
    def fun(x):
        wave, across = jnp.sin(19 * (x[0] - x[1])), x[0] - x[1]
        value = {
            "bowl": x @ x + 30 * across**2 + wave,
            "ripples": wave,
            "collisions": 1 / (1.001 + wave),
            "saddle": across * (x[2] - x[3]),
        }[kind]
        return value + jnp.sin(19 * x).sum() / 19

    taken = samples_of(fun, 8)
    assert metric.misleads(*jax.jit(samples.covariances)(taken), taken.total)
    assert with_metric(taken).metric.changes == (kind in ("bowl", "ripples"))


def test_a_new_metric_restarts_the_samples_but_keeps_their_scale():
    taken = samples_of(lambda x: x @ x + 30 * (x[0] - x[1]) ** 2, 8)
    anew = with_metric(taken).overall
    assert anew.total == 0 and (anew.unit, anew.level) == (taken.unit, taken.level) != (0, 0)


@pytest.mark.parametrize(("n", "bowl"), [(20, 1), (300, 1), (20, 0)])
def test_samples_show_a_bowl_under_ripples_only_if_there_is_one(n, bowl):
    centre = jnp.linspace(-4, 4, n)

    def fun(x):
        return jnp.sum(bowl * (x - centre) ** 2 - jnp.cos(7 * (x - centre)))

    bottom, _, sound, _ = jax.jit(samples.fit)(samples_of(fun, n), None)
    assert sound == bowl
    assert (np.abs(box(n).from_unit(bottom) - centre).max() < 0.35) == bowl


@pytest.mark.parametrize("n", [4, 50])
def test_cma_es_learns_a_stretched_bowl_from_ranks(n):
    def generation(i, state):
        z = cma.draws(state, random_bits.fold(SEED, i), 24)
        u = cma.sample(state, z)
        return cma.update(state, z, ((u - 0.7) ** 2 @ jnp.logspace(0, 4, n)) ** 0.1)

    end = jax.lax.fori_loop(0, 12 * n + 40, generation, cma.begin(jnp.full(n, 0.3), 0.1))
    np.testing.assert_allclose(reflect(end.centre), 0.7, atol=1e-4)


def line(t):
    return jnp.stack([t, 1 - t], axis=1)


def test_the_first_blend_falls_in_the_widest_gap_unless_that_was_tried():
    points = line(jnp.array([0, 0.1, 0.2, 0.6, 0.7, 1.0, 9.0]))
    for tried, gap in (([5.0], {2, 3}), ([0.3, 0.4, 0.5], {4, 5})):
        blends = jax.jit(blending.choose_blends, static_argnums=4)(
            SEED, points, 6, line(jnp.array(tried)), 60
        )
        best = np.argmax(blends.share > 0)
        assert {int(blends.first[best]), int(blends.second[best])} == gap


def test_representatives_are_even_and_hold_the_ends():
    t = jnp.linspace(0, 1, 400)
    chosen = t[jax.jit(spread.representatives, static_argnums=2)(line(t), t <= 0.9, 12)]
    assert (chosen[0], chosen[-1]) == (0, t[t <= 0.9][-1])
    assert np.diff(chosen).max() < 1.4 * np.diff(chosen).min()


def test_minima_held_by_a_wall_do_not_bend_the_bowl():
    x = box(3).from_unit(jax.random.uniform(jax.random.key(0), (13, 3))).at[:3, 0].set(5)
    fun = jnp.sum((x - CENTRE[None]) ** 2, axis=1) + 30 * (x[:, 0] == 5)
    table = recorded(Minima.empty(x[0], 13), x, fun, box(3))
    np.testing.assert_allclose(bottom_of(table, box(3), 0)[0], CENTRE, atol=0.05)


def test_a_high_minimum_at_a_wall_does_not_hide_the_rim_of_a_well():
    x = box(3).from_unit(jax.random.uniform(jax.random.key(0), (13, 3))).at[0, 0].set(5)
    fun = -jnp.exp(-jnp.sum((x - CENTRE[None]) ** 2, axis=1) / 4) + 30 * (x[:, 0] == 5)
    bottom, sound = bottom_of(recorded(Minima.empty(x[0], 13), x, fun, box(3)), box(3), 0)
    assert sound
    np.testing.assert_allclose(bottom, CENTRE, atol=0.3)


@pytest.mark.parametrize("rows", [1, 64])
def test_runs_with_and_without_a_metric_share_a_batch(rows):
    u = np.random.default_rng(0).normal(size=(rows, 50))
    plain = metric.plain(50, float)
    learned = metric.Metric(2 * plain.shape, plain.shape / 2, plain.changes + 1)
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), plain, learned)
    out, back = jax.vmap(lambda each: (each.outward(u), each.inward(u)))(both)
    np.testing.assert_allclose([out, back], [[u, 2 * u], [u, u / 2]])


def test_one_descent_that_stopped_on_a_crest_does_not_spoil_the_bowl_of_the_minima():
    rng, n = np.random.default_rng(0), 20
    centre, box = rng.uniform(-0.5, 0.5, n), Box(-jnp.ones(n), jnp.ones(n))
    x = rng.uniform(-0.9, 0.9, (40, n))
    fun = np.sum((x - centre[None]) ** 2, axis=1) + rng.normal(0, 1e-3, 40)
    fun[np.argsort(fun)[10]] += 3
    order = np.argsort(fun)
    table = Minima.empty(jnp.zeros(n), funnel.minima_needed(n))
    table = table.replaced(Kept(x[order], fun[order], np.ones(40, bool)))
    bottom, sound = jax.jit(funnel.bottom)(table, box, 0)
    assert sound and np.abs(bottom - centre).max() < 0.01
