"""The tick, the review and their records, one at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import Spy, problem

import swa_jax as swa
from swa_jax._core.points import Box, Point
from swa_jax._core.task import Task
from swa_jax._run import state as states
from swa_jax._run.options import Options
from swa_jax._search import offers
from swa_jax._search.bandit import Bandit
from swa_jax._search.moves.hop import Hop
from swa_jax._search.moves.move import Situation
from swa_jax._search.moves.redraw import Redraw
from swa_jax._search.moves.regression import Regression
from swa_jax._search.moves.start import Start
from swa_jax._search.queue import Queue, Waiting
from swa_jax._search.state import Entry
from swa_jax._search.tuning import Tuning

TASK = Task(Box(np.full(3, -5.0), np.full(3, 5.0)), None, 2e-16, wide=False)
METHOD, SEED, CENTRE = swa.Streams(), jnp.uint32([1, 2]), np.array([0.7, -1.2, 0.4])


def situation(rows, best=(1.0, 2.0, 3.0)):
    return Situation.of(TASK, Tuning(), jnp.full(3, np.inf), jnp.array(best), SEED, rows)


def log_of(moves, **fields):
    no, zeros = jnp.zeros(len(moves), bool), jnp.zeros(len(moves))
    blank = Entry(
        jnp.int8(moves), ~no, jnp.zeros((len(moves), 3)), zeros, None, no, no, no, no, zeros
    )
    return blank._replace(**{name: jnp.asarray(value) for name, value in fields.items()})


def test_the_queue_is_first_in_first_out_and_never_overwrites():
    def job(x):
        return Waiting(jnp.full(1, float(x)), jnp.int8(0), jnp.array(True))

    queue, taken = Queue.of(jax.tree.map(lambda *a: jnp.stack(a), job(0), job(1)), room=1), []
    for x in range(2, 12):
        queue = queue.with_job(job(x), jnp.array(x != 8))
        if x % 2:
            taken.append(int(queue.at(jnp.zeros(1, jnp.int32)).x[0, 0]))
            queue = queue.without(jnp.array([True, False]))
    assert taken == [0, 1, 2, 4, 6] and queue.length == 2


@pytest.mark.parametrize("wins", [0, 3])
def test_the_bandit_shares_evaluations_and_not_jobs(wins):
    """The first move's descents take 20 ticks, and the second's 1. The third has no weight."""
    weights, lengths, rng = jnp.array([3.0, 1.0, 0.0]), [20, 1, 1], np.random.default_rng(0)
    bandit, ticks = Bandit(jnp.array([0.0, wins, 0]), jnp.zeros(3), None), [0] * 8

    @jax.jit
    def review(bandit, log):
        shares = bandit.claims(weights, Tuning())
        bandit = bandit.charged(bandit.totals(log.move, log.evaluated), shares)
        return bandit, bandit.odds(shares, 8)

    for end in range(8, 4_000, 8):
        bandit, odds = review(bandit, log_of(ticks[end - 8 : end]))
        while len(ticks) < end + 8:
            move = rng.choice(3, p=np.array(odds / odds.sum()))
            ticks += [move] * lengths[move]
    share = (1 + 2 * wins) / (4 + 2 * wins)
    np.testing.assert_allclose(
        np.bincount(ticks, minlength=3) / len(ticks), [1 - share, share, 0], atol=0.01
    )


def test_offers_are_drawn_by_their_odds_but_no_sample_for_an_awaited_stream():
    given = situation(4_000)
    moves = Start(), Regression.init(jnp.zeros(3), Tuning()), Redraw()
    proposals = {number: move.propose(given) for number, move in enumerate(moves)}
    awaited = jnp.arange(4_000) % 2 == 0
    made = offers.drawn(METHOD.preset, proposals, jnp.array([1.0, 6.0, 3.0]), given, awaited, None)
    for rows, shares in ((awaited, [0.25, 0, 0.75]), (~awaited, [0.1, 0.6, 0.3])):
        np.testing.assert_allclose(np.bincount(made.job.move[rows]) / 2_000, shares, atol=0.03)
    np.testing.assert_array_equal(made.job.descends, made.job.move != 1)
    assert stats.kstest(made.x[made.job.uniform].ravel(), "uniform", (-5, 10)).pvalue > 0.01


@pytest.mark.parametrize(("field", "factor"), [("won", 1.2), ("returned", 1.2), ("ended", 0.91)])
def test_a_hop_widens_when_it_wins_or_falls_back_and_else_narrows(field, factor):
    log = log_of([1, 0], **{"ended": [True, True]} | {field: [True, True]})
    hop = Hop(jnp.asarray(0.1))
    assert hop.learn(log.of(1), situation(2)).width == pytest.approx(0.1 * factor)
    assert hop.learn(log.of(2), situation(2)).width == 0.1


def begun(x0):
    never = np.int32(10**6)
    limits = never, np.int32(1), jnp.array(-np.inf), never
    options = Options(*limits, jnp.array([x0]), None, None, None, never, None, False, False, None)
    return states.begin("", SEED, TASK, METHOD, options)


@jax.jit
def ticked(progress, core, batch, offer):
    """Return a tick on a bowl."""
    points = Point(
        batch.x, jnp.sum((batch.x - CENTRE[None]) ** 4, 1), 4 * (batch.x - CENTRE[None]) ** 3
    )
    with jax.numpy_rank_promotion("allow"):
        return METHOD.tick(TASK, progress.charge(1), core, points, batch.wanted, offer)


def offer_of(move):
    """Return an offer that was made when the best point was elsewhere."""
    given = situation(1)
    return offers.first(METHOD.preset._replace(first=1), move.propose(given), given)


def test_a_sample_leaves_a_descent_where_it_is():
    state, sample = begun([3.0, 3.0, 3.0]), offer_of(Regression.init(jnp.zeros(3), Tuning()))

    def points(*given):
        now, seen = (state._progress, state._search.core, state._search.batch), []
        for offer in given:
            *now, _ = ticked(*now, offer)
            seen.append(now[2].x[0])
        return np.array(seen)

    start = offer_of(Start())  # A busy stream drops it.
    plain, broken = points(*[start] * 4), points(start, sample, sample, *[start] * 3)
    np.testing.assert_array_equal(broken[1:3], [sample.x[0]] * 2)
    np.testing.assert_array_equal(np.delete(broken, [1, 2], axis=0), plain)


def test_a_hop_and_a_redraw_start_from_the_best_point_as_it_is_when_they_are_taken():
    state = begun(CENTRE)  # The first descent ends at once.
    now = state._progress, state._search.core, state._search.batch
    hop, redraw = (ticked(*now, offer_of(move)).batch.x[0] for move in (Hop(0.01), Redraw()))
    assert 0 < np.abs(hop - CENTRE).max() < 0.3
    assert 1 <= np.sum(redraw == CENTRE) <= 2


def test_the_bottom_of_a_bowl_gets_its_descent_within_two_rounds_of_its_samples(key):
    task = problem(ripple=0.3)
    spy = Spy(task.fun)
    swa.run(key, swa.Problem(spy, -30, 30, task.args, shape=3), max_evals=80, x0=[9, 9, 9])
    assert np.abs(spy.seen() - np.array(task.args[0])).max(axis=1).min() < 0.1


def test_other_tuning_needs_no_patch_and_gets_code_of_its_own(key):
    task, other = problem(ripple=2.0), swa.Streams(_tuning=Tuning(ticks=4, step=(12, 0)))
    for method, ticks in ((METHOD, 32), (other, 12)):
        assert swa.step(swa.init(key, task, method), task, method).num_evals == 1 + ticks
    with pytest.raises(TypeError, match=r"It takes num_streams, sample, hop\.$"):
        swa.Streams(tuning=Tuning())
