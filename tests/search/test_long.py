"""The moves and the review of a long search, one at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import Spy, problem

import swa_jax as swa
from swa_jax._core.confirmations import Confirmations
from swa_jax._core.minima import Minima
from swa_jax._core.points import Box, Point
from swa_jax._core.progress import NEVER, unspent
from swa_jax._core.task import Task
from swa_jax._descent import solver
from swa_jax._linalg import random_bits
from swa_jax._search import descents, offers, shares
from swa_jax._search.bandit import Bandit, fading
from swa_jax._search.moves.by_size import StartBySize
from swa_jax._search.moves.coordinates import Coordinates
from swa_jax._search.moves.evolution import Evolution
from swa_jax._search.moves.hop import Hop
from swa_jax._search.moves.move import Situation
from swa_jax._search.moves.probe import Probe
from swa_jax._search.moves.redraw import Redraw
from swa_jax._search.moves.smoothing import Smoothing
from swa_jax._search.moves.start import Start
from swa_jax._search.moves.swap import Swap
from swa_jax._search.moves.walk import PATIENCE, STALL, Walk
from swa_jax._search.state import Core, Entry, Guide, Job
from swa_jax._search.summary import Summary
from swa_jax._search.tuning import Tuning

SEED, PRESET = np.uint32([7, 11]), swa.Adaptive().preset
NUMBER = PRESET.moves.index


def task_of(n, **more):
    return Task(Box(jnp.full(n, -5.0), jnp.full(n, 5.0)), None, 2e-16, wide=False, **more)


def progress_at(x, fun, price=1, confirmations=NEVER):
    """Return that of a run whose best point has just been found, after 2,000 points."""
    best = Point(x[None], jnp.full(1, fun), jnp.zeros_like(x)[None])
    limits = jnp.int32(10**6), jnp.int32(price), jnp.asarray(-np.inf), jnp.int32(NEVER)
    progress = unspent(best, *limits, False, None).charge(2_000).reviewed(jnp.asarray(True), 0)
    counted = Confirmations.none(jnp.int32(confirmations), best.fun[0])
    return progress._replace(confirmations=counted)


def situation(rows, n, descents=1_000, **given):
    """Return it after so many descents of 20 points, with a full table."""
    x = jnp.full(n, 0.5)
    table = Minima.empty(x, 200)._replace(fun=jnp.arange(200.0))
    summary = Summary.none(x)._replace(
        descents=jnp.asarray(descents, float), effort=20.0 * descents
    )
    return Situation.of(task_of(n), Tuning(), jnp.full(n, np.inf), x, SEED, rows)._replace(
        samples=rows - 1,
        progress=progress_at(x, 0.0, **given),
        minima=table,
        summary=summary,
        awaits=jnp.asarray(False),
    )


def log_of(move, x, fun, descends=True):
    """Return the log of these points. Each is a sample, or the end of a descent."""
    x, fun = jnp.asarray(x, float), jnp.asarray(fun, float)
    no, steps = jnp.zeros(len(x), bool), jnp.full(len(x), descends)
    move = jnp.full(len(x), NUMBER(move), jnp.int8)
    more = {"stepped": steps, "awaited": no, "flat": no}
    return Entry(move, ~no, x, fun, 0 * x, no, steps, no, no, fun, **more)


def with_several(given):
    return given._replace(progress=given.progress._replace(wanted_minima=jnp.zeros(3)))


def test_each_move_lands_as_its_name_says():
    given = with_several(situation(2_000, 6))

    def landings(move):
        return jax.jit(lambda move: move.propose(given).x)(move)

    assert np.all(np.sum(landings(Probe()) != 0.5, axis=1) == 1)
    assert np.sum(landings(Redraw()) != 0.5, axis=1).mean() == pytest.approx(1 + 5 / 6, abs=0.1)
    assert np.std(landings(Hop(jnp.asarray(0.01)))) == pytest.approx(0.1, rel=0.05)
    assert stats.kstest(landings(Start()).ravel(), "uniform", (-5, 10)).pvalue > 0.01


def test_a_walk_keeps_only_lower_minima_and_begins_again_when_it_has_stalled():
    given = situation(1, 1)
    learn = jax.jit(lambda walk, x, fun: walk.learn(log_of(Walk, [[x]], [fun]), given))
    walk = Walk.init(jnp.zeros(1), Tuning())
    assert walk.propose(given).x == given.uniform_points()
    for x, fun in (1.0, 5.0), (2.0, 3.0), (4.0, 4.0):
        walk = learn(walk, x, fun)
    assert (walk.x, walk.fun) == (2, 3) and walk.propose(given).x != given.uniform_points()
    for _ in range(PATIENCE):
        walk = learn(walk, 4.0, 4.0)
    assert learn(walk, -3.0, 9.0).x == -3


def test_a_swap_exchanges_two_variables_and_any_two_are_as_likely():
    origin = jnp.tile(jnp.arange(1, 7) / 8, (3_000, 1))
    x = Swap().propose(with_several(situation(3_000, 6))._replace(origin=origin)).x
    np.testing.assert_allclose(np.sort(x), origin)
    pairs, counts = np.unique(x != origin, axis=0, return_counts=True)
    assert len(pairs) == 15 and (pairs.sum(axis=1) == 2).all() and counts.min() > 150


def shares_of_descents(given):
    x = given.origin[0]
    moves = [kind.init(x, Tuning()) for kind in (Start, Hop, Probe, Walk, Redraw, Swap)]
    weights = offers.weights(PRESET, offers.proposals(PRESET, moves, given), given)
    return dict(zip(PRESET.moves, weights / weights.sum(), strict=True))


def test_no_move_starves_and_a_stall_calls_for_walks_and_confirmations_for_starts():
    given = situation(2, 1)
    usual = shares_of_descents(given)
    assert min(usual[kind] for kind in (Start, Hop, Probe, Walk)) > 0.1
    assert max(usual[Walk], usual[Start]) < 0.2
    stalled = given._replace(progress=given.progress.charge(20 * STALL))
    assert shares_of_descents(stalled)[Walk] > 0.75
    assert shares_of_descents(situation(2, 1, confirmations=3))[Start] > 0.4


@pytest.mark.parametrize(("n", "first"), [(4, Start), (60, Hop)])
def test_it_begins_with_restarts_in_few_variables_and_with_hops_in_many(n, first):
    assert shares_of_descents(situation(2, n, descents=5))[first] > 0.85


def test_all_descents_are_starts_until_the_minima_suffice_for_a_bowl():
    given = situation(2, 60, descents=5)
    assert shares_of_descents(given._replace(minima=Minima.empty(given.origin[0])))[Start] == 1


def test_redraws_and_swaps_join_only_where_they_are_needed():
    def joined(given):
        return [kind for kind in (Redraw, Swap) if kind().propose(given) is not None]

    given = situation(2, 2)
    assert joined(given) == [] and joined(with_several(given)) == [Redraw, Swap]
    assert joined(given._replace(task=task_of(2, integers=np.ones(2, bool)))) == [Redraw]


@pytest.mark.parametrize("price", [1, 5])
def test_samples_get_whole_rounds_and_the_calls_are_shared_by_weight(price):
    given, preset = situation(25, 2, price=price), PRESET._replace(streams=1)
    kinds = {Hop: 7.0, Smoothing: 0.5, Evolution: 1.5}  # The descents together have the weight 1.
    weights = jnp.array([kinds.get(kind, 0) for kind in preset.moves])
    samples = np.array([kind in (Smoothing, Evolution) for kind in preset.moves])
    review = jax.jit(lambda *both: shares.odds(preset, *both, weights, samples, given))
    bandit, kind, calls = Bandit.init(len(weights), float, True), Hop, dict.fromkeys(kinds, 0)
    for _ in range(400):
        calls[kind] += 1 if kind is Evolution else price
        bandit, odds = review(bandit, log_of(kind, np.zeros((25, 2)), np.zeros(25), kind is Hop))
        assert odds.max() == odds.sum()
        kind = preset.moves[np.argmax(odds)]
    found = np.array(list(calls.values())) / sum(calls.values())
    np.testing.assert_allclose(found, [1 / 3, 1 / 6, 1 / 2], atol=0.02)


@pytest.mark.parametrize("awaited", [False, True])
def test_a_move_pays_for_its_descent_only_until_the_search_waits_for_it(awaited):
    weights = jnp.array([float(kind in (Hop, Probe)) for kind in PRESET.moves])
    log = log_of(Probe, np.zeros((25, 2)), np.zeros(25))._replace(awaited=jnp.full(25, awaited))
    bandit, samples = Bandit.init(len(weights), float, True), np.zeros(len(weights), bool)
    bandit, _ = shares.odds(PRESET, bandit, log, weights, samples, situation(25, 2))
    assert bandit.credit[NUMBER(Probe)] == pytest.approx(0 if awaited else -12.5)


def test_starts_by_size_have_every_size_and_some_are_uniform_in_the_box():
    box, given = Box(jnp.full(3, -1e50), jnp.full(3, 1e50)), situation(4_000, 3)
    x = StartBySize().propose(given._replace(task=Task(box, None, 2e-16))).x
    decades = np.log10(np.abs(x))
    assert decades.max() <= 50 and np.ptp(decades, axis=1).max() > 18
    for decade in (-9, 0, 9, 20, 49.5):  # All three variables are of this size.
        assert np.all(np.abs(decades - decade) < 1, axis=1).sum() >= 5


def test_a_win_raises_a_share_sixfold_and_that_fades():
    samples = np.array([kind is Evolution for kind in PRESET.moves])
    weights = jnp.array([float(kind in (Hop, Evolution)) for kind in PRESET.moves])
    log = log_of(Evolution, np.zeros((1, 1)), [0], False)._replace(won=jnp.ones(1, bool))
    bandit, given = Bandit.init(len(weights), float, True), situation(2, 1)
    _, found = shares.with_wins(PRESET, bandit, log, weights, samples, given)
    assert found[NUMBER(Evolution)] / found[NUMBER(Hop)] == pytest.approx(6, rel=0.01)
    assert fading(4_000, 5_000) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(("slope", "kept"), [(0.5, 3.0), (3.0, 4.0), (np.nan, 4.0)])
def test_a_tie_goes_to_the_later_point_unless_that_is_steeper(slope, kept):
    def point(x, slope):
        return Point(jnp.full((1, 1), x), jnp.zeros(1), jnp.full((1, 1), slope))

    progress = progress_at(jnp.full(1, 4.0), 1.0).enter(point(4.0, 1.0))
    assert progress.enter(point(3.0, slope)).best.x == kept


@pytest.mark.parametrize(("move", "stopped"), [(Hop, True), (Smoothing, False)])
def test_only_a_descent_from_a_model_goes_on_beside_the_best_minimum(move, stopped):
    task, progress, x = task_of(1), progress_at(jnp.full(1, 4.0), 0.0), jnp.full(1, 4.01)
    job = Job(jnp.int8(NUMBER(move)), True, False, jnp.asarray(False), None, jnp.asarray(-np.inf))
    core = Core(*[None] * 11)._replace(lowest_end=0.0, guide=Guide(0.0, 0.0, 1, None))
    point = Point(x, jnp.asarray(1.0), jnp.full(1, -50.0))
    assert (
        descents.step(task, PRESET, progress, core, solver.begin(x, task), job, point)[1] == stopped
    )


@pytest.mark.parametrize(("bar", "stopped"), [(1.0, True), (1.5, False), (-np.inf, False)])
def test_a_descent_is_stopped_as_it_falls_back_to_its_bar_and_else_reaches_the_bottom(bar, stopped):
    task, progress = task_of(1), progress_at(jnp.full(1, 4.0), 0.0)
    job = Job(jnp.int8(NUMBER(Walk)), True, False, jnp.asarray(False), None, jnp.asarray(bar))
    core = Core(*[None] * 11)._replace(lowest_end=0.0, guide=Guide(1e-3, 1.2, 1, None))

    @jax.jit
    def step(descent):
        point = Point(descent.trial, *jax.value_and_grad(lambda x: 1 + x[0] ** 4)(descent.trial))
        return descents.step(task, PRESET, progress, core, descent, job, point)[:2]

    descent, known = step(solver.begin(jnp.full(1, 0.7), task))
    while not descent.settled:
        descent, known = step(descent)
    assert known == stopped
    # Only one that beats its bar is worth full precision.
    assert (abs(descent.x[0]) < 1e-2) == (bar > 1)


@pytest.mark.parametrize(("height", "given_up"), [(1.0, True), (1e60, False)])
def test_a_descent_is_given_up_if_it_stays_vastly_above_the_random_points(height, given_up):
    task, progress = task_of(1), progress_at(jnp.full(1, -4.0), 0.0)
    counted = progress.confirmations.with_starts(jnp.full(1, height), jnp.ones(1, bool))
    job = Job(jnp.int8(0), True, True, jnp.asarray(True), None, jnp.asarray(-np.inf))
    core = Core(*[None] * 11)._replace(lowest_end=0.0, guide=Guide(0.0, 0.0, 1, None))

    def step(descent, _):
        point = Point(
            descent.trial, *jax.value_and_grad(lambda x: jnp.exp(30 * x[0]))(descent.trial)
        )
        given = task, PRESET, progress._replace(confirmations=counted), core, descent, job, point
        descent, _, flag = descents.step(*given)
        return descent, flag

    flags = jax.lax.scan(step, solver.begin(jnp.full(1, 4.5), task), length=9)[1]
    assert flags.tolist() == [False] * 8 + [given_up]


def test_the_search_along_the_axes_is_for_runs_without_gradients_and_fades_in_vain():
    def weight(price, in_vain):
        move = Coordinates.init(jnp.zeros(2), Tuning())._replace(in_vain=jnp.int32(in_vain))
        return move.propose(situation(2, 2, price=price)).weight

    assert weight(1, 0) == 0 and 0 < 50 * weight(3, 1_000) < weight(3, 0)


def test_the_search_along_the_axes_finds_a_kink_among_steps_by_values_alone():
    centre, first = jnp.array([0.3, 0.7, 0.45]), situation(16, 3, price=4)._replace(samples=16)

    def value(x):
        return jnp.sum(jnp.abs(x - centre) + jnp.floor(50 * jnp.abs(x - centre)))

    def reached(run):
        def one_round(number, loop):
            move, progress = loop
            given = first._replace(seed=random_bits.fold(random_bits.fold(SEED, run), number))
            x = move.propose(given).x
            log = log_of(Coordinates, x, jax.vmap(value)(x), descends=False)
            progress = progress.enter(log.samples(16))
            return move.learn(log, given._replace(progress=progress)), progress

        x = jnp.full(3, 0.9)
        loop = Coordinates.init(x, Tuning()), progress_at(x, value(x), price=4)
        return jax.lax.fori_loop(0, 60, one_round, loop)[1].best.fun

    assert np.median(jax.jit(jax.vmap(reached))(jnp.arange(15))) < 1e-6


def test_a_move_that_is_left_out_needs_no_patch(key):
    """Only CMA-ES can go down these steps."""
    task = swa.Problem(lambda x: jnp.sum(jnp.round(9 * (x - 0.7)) ** 2), -3, 3, shape=3)
    less = swa.Adaptive(_tuning=Tuning(without=("Evolution", "Funnel", "Probe", "Hop", "Walk")))
    found = [swa.run(key, task, each, max_evals=3_000).fun for each in (swa.Adaptive(), less)]
    assert found[0] == 0 < found[1]


def asked_for(key, external, budget):
    """Return the sizes of the batches of a run on ripples."""
    task = problem(ripple=3.0)
    outside = swa.Problem(external, task.lower, task.upper)
    evaluate = jax.jit(jax.value_and_grad(lambda x: task.fun(x, *task.args)))
    state, sizes = swa.init(key, outside, max_evals=budget), []
    while not state.done:
        fun, grad = map(np.array, zip(*map(evaluate, swa.ask(state, outside)), strict=True))
        state = swa.tell(state, outside, fun=fun, grad=grad if external.gradients else None)
        sizes.append(len(fun))
    return np.array(sizes)


@pytest.mark.parametrize("gradients", [True, False])
def test_ask_gives_useful_batches(key, gradients):
    assert asked_for(key, swa.External(gradients=gradients), 2_000).mean() > 4


def test_a_fused_run_computes_no_point_that_it_does_not_count(key):
    task = problem(ripple=3.0)
    spy = Spy(task.fun)
    result = swa.run(
        key, swa.Problem(spy, task.lower, task.upper, task.args), max_evals=900, fused=True
    )
    assert 880 <= len(spy.seen()) == result.num_evals
