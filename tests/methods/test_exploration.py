import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from swa_jax._adaptive import nesting
from swa_jax._adaptive.bandit import RECENT, WIN, Bandit, fading
from swa_jax._adaptive.explorers.coordinates import Coordinates
from swa_jax._adaptive.explorers.explorer import Context
from swa_jax._adaptive.explorers.regression import Regression
from swa_jax._adaptive.fronts import blending, spread
from swa_jax._adaptive.moves.hop import Hop
from swa_jax._adaptive.moves.move import START, Ends, Report
from swa_jax._adaptive.moves.portfolio import HEAD_START, Portfolio, for_adaptive
from swa_jax._adaptive.moves.probe import Probe
from swa_jax._adaptive.moves.redraw import Redraw
from swa_jax._adaptive.moves.start import Start
from swa_jax._adaptive.moves.swap import Swap
from swa_jax._adaptive.moves.walk import PATIENCE, Walk
from swa_jax._adaptive.policy import STALL, Thorough
from swa_jax._adaptive.streams import jobs
from swa_jax._adaptive.streams import state as ticking
from swa_jax._adaptive.streams.state import Job
from swa_jax._adaptive.summary import Summary
from swa_jax._methods.confirmations import Confirmations
from swa_jax._methods.local import solver
from swa_jax._methods.minima import Minima
from swa_jax._methods.models import cma, funnel, metric, samples
from swa_jax._methods.points import Box, Point, reflect
from swa_jax._methods.progress import NEVER, best_of, unspent
from swa_jax._methods.protocol import Task
from swa_jax._numerics import noise
from swa_jax._search.moves.move import Situation
from swa_jax._search.tuning import Tuning

SEED = np.uint32([7, 11])
USUAL = for_adaptive(whole=False, several=False)
# One compilation is much quicker than one for each operation.
bottom_of, recorded = jax.jit(funnel.bottom), jax.jit(Minima.with_all)


def box(n):
    return Box(jnp.full(n, -5.0), jnp.full(n, 5.0))


def test_noise_has_its_distributions_and_no_correlation():
    words, other = (noise.bits(noise.fold(SEED, i), (50_000,)) for i in (0, 1))
    u = np.array(noise.uniform(words, float))
    assert stats.kstest(u, "uniform").pvalue > 0.01
    assert stats.kstest(noise.arch(words, float), stats.beta(2, 2).cdf).pvalue > 0.01
    assert np.std(noise.bell(words, float)) == pytest.approx(1, abs=0.01)
    correlations = np.corrcoef([u, np.roll(u, 1), noise.uniform(other, float)])
    assert np.abs(correlations - np.eye(3)).max() < 0.02


def test_neighboring_keys_give_unrelated_numbers():
    words = jax.vmap(lambda i: jax.random.key_data(jax.random.key(i)))(jnp.arange(5_000))
    u = np.array(jax.vmap(lambda w: noise.dice(noise.seed_from(w), (2,), float))(words))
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
    x = jax.jit(samples.draw, static_argnums=3)(none, None, SEED, 1_000, box(n))
    points = Point(x, *jax.jit(jax.vmap(jax.value_and_grad(fun)))(x))
    return jax.jit(samples.add)(none, None, points, box(n))


@functools.partial(jax.jit, static_argnums=0)
def after_review(review, taken):
    """Return the explorer that has taken these samples, after one of its reviews."""
    task, best = Task(box(len(taken.centre)), None, 1e-16), Point(taken.centre, 0.0, taken.centre)
    context = Context(task, best, *[None] * 8)
    return review(Regression.init(taken.centre).replace(current=taken), context)[0]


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
    assert after_review(Regression.fit, taken).skew == (kind in ("bowl", "ripples"))


def test_a_new_metric_restarts_the_samples_but_keeps_their_scale():
    taken = samples_of(lambda x: x @ x + 30 * (x[0] - x[1]) ** 2, 8)
    anew = after_review(Regression.fit_metric, taken).overall
    assert anew.total == 0 and (anew.unit, anew.level) == (taken.unit, taken.level) != (0, 0)


@pytest.mark.parametrize(("n", "bowl"), [(20, 1), (300, 1), (20, 0)])
def test_samples_show_a_bowl_under_ripples_only_if_there_is_one(n, bowl):
    centre = jnp.linspace(-4, 4, n)

    def fun(x):
        return jnp.sum(bowl * (x - centre) ** 2 - jnp.cos(7 * (x - centre)))

    bottom, sound = jax.jit(samples.fit)(samples_of(fun, n), None)
    assert sound == bowl
    assert (np.abs(box(n).from_unit(bottom) - centre).max() < 0.35) == bowl


@pytest.mark.parametrize("n", [4, 50])
def test_cma_es_learns_a_stretched_bowl_from_ranks(n):
    def generation(i, state):
        z = cma.draws(state, noise.fold(SEED, i), 24)
        u = cma.sample(state, z)
        return cma.update(state, z, ((u - 0.7) ** 2 @ jnp.logspace(0, 4, n)) ** 0.1)

    end = jax.lax.fori_loop(0, 12 * n + 40, generation, cma.begin(jnp.full(n, 0.3), 0.1))
    np.testing.assert_allclose(reflect(end.centre), 0.7, atol=1e-4)


def situation(streams, n):
    task = Task(box(n), None, 2e-16, wide=False)
    return Situation.of(task, Tuning(), jnp.full(n, np.inf), jnp.full(n, 0.5), SEED, streams)


def test_each_move_lands_as_its_name_says():
    given = situation(2_000, 6)

    def landings(move):
        return jax.jit(lambda move: move.propose(given).x)(move)

    assert np.all(np.sum(landings(Probe()) != 0.5, axis=1) == 1)
    assert np.sum(landings(Redraw()) != 0.5, axis=1).mean() == pytest.approx(1 + 5 / 6, abs=0.1)
    assert np.std(landings(Hop(jnp.asarray(0.01)))) == pytest.approx(0.1, rel=0.05)
    assert stats.kstest(landings(Start()).ravel(), "uniform", (-5, 10)).pvalue > 0.01


def report(move, x, fun, won=False):
    """Return that of one stream, whose descent from this move has ended at x."""
    flags = jnp.array([[True], [won], [False]])
    ends = Ends(jnp.int32([move]), jnp.array([[x]]), jnp.array([fun]), *flags)
    return Report(box(1), ends)


def test_a_walk_keeps_only_lower_minima_and_begins_again_when_it_has_stalled():
    number = USUAL.index(Walk)
    learn = jax.jit(lambda walk, report: walk.learn(report.of(number)))
    walk = Walk.init(jnp.zeros((1, 1)))
    assert walk.propose(situation(1, 1)).x == situation(1, 1).uniform_points()
    for move, x, fun in (START, 1.0, 5.0), (number, 2.0, 3.0), (number, 4.0, 4.0):
        walk = learn(walk, report(move, x, fun))
    assert (walk.x, walk.fun) == (2, 3) and walk.propose(situation(1, 1)).x != situation(
        1, 1
    ).uniform_points()
    for _ in range(PATIENCE):
        walk = learn(walk, report(number, 4.0, 4.0))
    assert learn(walk, report(number, -3.0, 9.0)).x == -3


def test_a_swap_exchanges_two_variables_and_any_two_are_as_likely():
    given = situation(3_000, 6)
    x = Swap().propose(given._replace(origin=jnp.tile(jnp.arange(1, 7) / 8, (3_000, 1)))).x
    np.testing.assert_allclose(np.sort(x), np.tile(np.arange(1, 7) / 8, (3_000, 1)))
    pairs, counts = np.unique(x != np.arange(1, 7)[None] / 8, axis=0, return_counts=True)
    assert len(pairs) == 15 and (pairs.sum(axis=1) == 2).all() and counts.min() > 150


def thorough(descents=1_000):
    """Return the policy after so many descents of 20 points, with minima that lie 0.1 apart."""
    summary = Summary.none(float)._replace(
        descents=jnp.int32(descents),
        effort=20.0 * jnp.asarray(descents, float),
        quartiles=jnp.array([1.0, 1.1, 1.2]),
    )
    table = Minima.empty(jnp.zeros(1)).inserted(jnp.full(1, 4.0), jnp.zeros(()), box(1))
    return Thorough(table, summary, jnp.asarray(False), jnp.asarray(False))


def progress_at(fun, confirmations=NEVER):
    """Return that of a run in one variable, whose best point has this value."""
    best = Point(jnp.full((1, 1), 4.0), jnp.full(1, fun), jnp.zeros((1, 1)))
    limits = jnp.int32(1_000), jnp.int32(1), jnp.asarray(-np.inf), jnp.int32(NEVER)
    progress = unspent(best, *limits, False, None).enter(best)
    return progress._replace(
        confirmations=Confirmations.none(jnp.int32(confirmations), best.fun[0])
    )


def test_adaptive_starves_no_move_and_turns_to_walks_in_a_stall_and_to_starts_to_confirm():
    given = situation(4_000, 1)
    moves = Portfolio.init(USUAL, given.origin)

    def shares(progress):
        chosen = jax.jit(lambda: moves.propose(given, thorough().weights(progress)))()[0]
        counts = np.bincount(chosen, minlength=len(USUAL))
        return dict(zip(USUAL, counts / len(chosen), strict=True))

    usual = shares(progress_at(0.0))
    assert min(usual.values()) > 0 and max(usual[Walk], usual[Start]) < 0.1
    assert shares(progress_at(0.0).charge(10 * STALL))[Walk] > 0.9
    assert shares(progress_at(0.0, confirmations=3))[Start] > 0.5


@pytest.mark.parametrize(("n", "first"), [(4, Start), (60, Hop)])
def test_adaptive_begins_with_restarts_in_few_variables_and_with_hops_in_many(n, first):
    progress = progress_at(0.0)
    progress = progress._replace(best=progress.best._replace(x=jnp.zeros(n)))
    weights = thorough(descents=5).weights(progress)
    assert weights[first] > 0.85 * sum(map(weights.get, USUAL)) and min(weights.values()) > 0


def test_redraws_and_swaps_join_only_where_they_are_needed():
    assert set(for_adaptive(whole=True, several=False)) - set(USUAL) == {Redraw}
    assert set(for_adaptive(whole=False, several=True)) - set(USUAL) == {Redraw, Swap}


def test_a_serial_round_begins_one_descent_and_none_beside_another():
    task, x = Task(box(1), None, 2e-16, wide=False), jnp.full((1, 1), 4.0)
    idle = ticking.idle(SEED, task, x, solver.begin(x[0], task), 3, USUAL)

    @jax.jit
    def assigned(search, serial):
        policy = dataclasses.replace(thorough(), serial=serial)
        return jobs.assign(task, policy, search, progress_at(0.0))

    one = assigned(idle, True)
    assert one.streams.active.tolist() == [True, False, False]
    assert assigned(one, True).streams.active.tolist() == [True, False, False]
    assert assigned(one, False).streams.active.all()


@pytest.mark.parametrize(("slope", "kept"), [(0.5, 3.0), (3.0, 4.0), (np.nan, 4.0)])
def test_a_tie_goes_to_the_later_point_unless_that_is_steeper(slope, kept):
    def point(x, slope):
        return Point(jnp.full((1, 1), x), jnp.zeros(1), jnp.full((1, 1), slope))

    progress = progress_at(1.0).enter(point(4.0, 1.0))
    assert progress.enter(point(3.0, slope)).best.x == kept


def test_the_search_along_the_axes_is_for_runs_without_gradients_and_fades_in_vain():
    def weight(price, in_vain):
        context = Context(Task(box(2), None, 2e-16), None, None, 1e3, price, *[None] * 5)
        return Coordinates.init(jnp.zeros(2)).replace(in_vain=jnp.int32(in_vain)).weight(context)

    assert weight(1, 0) == 0 and 0 < 50 * weight(3, 1_000) < weight(3, 0)


@pytest.mark.parametrize(("bar", "stopped"), [(1.0, True), (1.5, False), (-np.inf, False)])
def test_a_descent_is_stopped_as_it_falls_back_to_its_bar_and_else_reaches_the_bottom(bar, stopped):
    task, x = Task(box(1), None, 2e-16, wide=False), jnp.full(1, 0.7)
    job = Job(jnp.int32(USUAL.index(Walk)), True, False, None, bar)

    @jax.jit
    def step(descent):
        point = Point(descent.trial, *jax.value_and_grad(lambda x: 1 + x[0] ** 4)(descent.trial))
        return thorough().step(descent, job, point, progress_at(0.0), task, 0.0, 0.0)

    descent, known = step(solver.begin(x, task))
    while not descent.settled:
        descent, known = step(descent)
    assert known == stopped
    # Only one that beats its bar is worth full precision.
    assert (abs(descent.x[0]) < 1e-2) == (bar > 1)


WEIGHTS = {Start: 6.0, Redraw: 1.0, Hop: 0.5}
MOVES = list(WEIGHTS)


def test_a_move_that_wins_is_chosen_more_often_and_no_move_is_starved():
    hop, given = MOVES.index(Hop), situation(4_000, 1)
    fresh = now = Portfolio.init(MOVES, given.origin[:1])
    for _ in range(2):
        now = now.learn(report(hop, 1.0, 0.0, won=True), jnp.int32([hop]), jnp.ones(1))
    np.testing.assert_array_equal(now.bandit.wins, 2 * (np.arange(len(MOVES)) == hop))
    np.testing.assert_array_equal(now.bandit.costs - HEAD_START, now.bandit.wins)

    def choices(bandit):
        moves = Portfolio.init(MOVES, given.origin)._replace(bandit=bandit)
        return np.bincount(
            jax.jit(lambda moves: moves.propose(given, WEIGHTS))(moves)[0], minlength=3
        )

    before, after = choices(fresh.bandit), choices(now.bandit)
    assert after[hop] > 10 * (before[hop] + 1) and after.min() > 0


def test_the_bandit_pays_each_arm_for_its_weight_and_its_recent_wins():
    bandit = Bandit.init(3, float).learn(jnp.array([0.0, 2.0, 5.0]), 0)
    bandit = bandit.faded(jnp.asarray(0.5)).renewed(
        jnp.array([False, False, True]), jnp.full(3, 2.0)
    )
    np.testing.assert_allclose(bandit.wins, [0, 1, 2 * RECENT])
    paid = bandit.paid(jnp.array([WIN, 2 * WIN, 0]), jnp.asarray(100.0))
    np.testing.assert_allclose(paid.costs, [-25, -75, 0])
    assert fading(4_000, 5_000) == pytest.approx(0.5, abs=0.02)


def test_the_search_along_the_axes_finds_a_kink_among_steps_by_values_alone():
    task, centre = Task(box(3), None, 2e-16, wide=False), jnp.array([0.3, 0.7, 0.45])

    def value(x):
        z = x - centre
        return jnp.sum(jnp.abs(z) + jnp.floor(50 * jnp.abs(z)))

    def batch(seed, number, loop):
        explorer, best = loop
        context = Context(task, best, *[None] * 4, noise.fold(seed, number), *[None] * 3)
        explorer = explorer.planned(context, Coordinates.size)
        x = explorer.propose(context, Coordinates.size)
        points = Point(x, jax.vmap(value)(x), jnp.full_like(x, jnp.nan))
        best = best_of(jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), best, points))
        return explorer.learn(context._replace(best=best), points), best

    x = jnp.full(3, 0.9)
    first = Coordinates.init(x), Point(x, value(x), jnp.full(3, jnp.nan))

    def reached(run):
        return jax.lax.fori_loop(0, 60, functools.partial(batch, noise.fold(SEED, run)), first)[
            1
        ].fun

    assert np.median(jax.jit(jax.vmap(reached))(jnp.arange(15))) < 1e-6


def test_nested_phases_must_have_names_of_their_own():
    assert nesting.joined({"a": 1}, {"b": 2}) == {"a": 1, "b": 2}
    with pytest.raises(AssertionError, match="same name"):
        nesting.joined({"a": 1}, {"a": 2})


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
