import jax
import jax.numpy as jnp
import numpy as np
import pytest
from limited import CORNER, ball, downhill, limited, square
from support import METHODS, Spy

import swa_jax as swa


def solve(key, problem, **options):
    return swa.run(key, problem, **{"max_evals": 1_500} | options)


def test_the_ball_gives_its_point_and_its_multiplier(key):
    result = solve(key, limited(ineq=ball, args=(2.0,)))
    np.testing.assert_allclose(result.x, 2 * CORNER, atol=1e-7)
    np.testing.assert_allclose(result.multipliers.ineq, [1 / (4 * CORNER), 0], atol=1e-7)
    assert result.success and result.violation < 1e-12 and result.stationarity < 1e-6
    assert "violation" in repr(result)


@pytest.mark.slow
def test_the_history_is_nan_until_a_point_is_feasible(key):
    history = solve(key, limited(ineq=ball), x0=np.full(3, 3.0), history=True).history
    assert np.isnan(history.fun[0]) and history.fun[-1] == pytest.approx(-(3**0.5))
    never = solve(key, limited(ineq=lambda x: ball(x) + 10), history=True).history
    assert np.isnan(never.fun).all()


def test_an_equality_has_a_multiplier_of_either_sign(key):
    for sign in (1, -1):
        result = solve(key, limited(square, eq=lambda x, s=sign: s * (x.sum() - 3)))
        np.testing.assert_allclose(result.multipliers.eq, [-2 * sign, 0, 0], atol=1e-7)


AWKWARD = {
    "scaled": (lambda x: 1e8 * downhill(x), lambda x: 1e-5 * ball(x), None, CORNER),
    "scaled equality": (lambda x: 1e8 * downhill(x), None, lambda x: 1e-5 * ball(x), CORNER),
    "scaled the other way": (lambda x: 1e-8 * downhill(x), lambda x: 1e12 * ball(x), None, CORNER),
    "repeated": (square, None, lambda x: jnp.array([1, 1, 2]) * (x.sum() - 1), 1 / 3),
    "dependent": (
        square,
        None,
        lambda x: [x[0] + x[1] - 1, x[0] - x[1], x[0] - 0.5],
        [0.5, 0.5, 0],
    ),
    "dependent curves": (downhill, None, lambda x: [ball(x), jnp.log(square(x))], CORNER),
    "opposed": (square, lambda x: [x.sum() - 1, 1 - x.sum()], None, 1 / 3),
    "NaN in part": (downhill, lambda x: jnp.where(x[0] < 0, jnp.nan, ball(x)), None, CORNER),
    "a root": (square, lambda x: 1 - jnp.sqrt(x[0]), None, [1, 0, 0]),
    "minus infinity": (downhill, lambda x: [ball(x), -jnp.inf], None, CORNER),
    "one point": (downhill, lambda x: square(x - 1), None, 1),
    "a kink": (lambda x: square(x - 2), lambda x: x.max() - 1, None, 1),
    "no objective": (
        lambda x: 0,
        None,
        lambda x: [x[0] * x[1] - 2, x[1] ** 3 - 8, x[2]],
        [1, 2, 0],
    ),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_constraints_give_the_exact_answer(key, name):
    *functions, expected = AWKWARD[name]
    result = solve(key, limited(*functions))
    assert result.success
    np.testing.assert_allclose(result.x, expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_curved_equalities_that_depend_on_each_other_do_not_make_a_descent_crawl(seed):
    problem = limited(*AWKWARD["dependent curves"][:3])
    result = solve(jax.random.key(seed), problem, target=1e-9 - 3**0.5)
    assert result.success and result.num_evals < 200


def test_the_constraints_lead_to_where_the_objective_is_defined(key):
    def inside(x):
        return square(x - 1) + 0 * jnp.sqrt(-ball(x - 1, 0.01))

    assert solve(key, limited(inside, lambda x: ball(x - 1, 0.01)), target=1e-9).success


@pytest.mark.parametrize(
    ("ineq", "least"),
    [
        (lambda x: [10 * (2 - x[0]), x[0] - 1], 10 / 11),
        (lambda x: [ball(x - 1), ball(x + 1)], 2),
        (lambda x: square(x - 1) + 4 - jnp.cos(7 * (x - 1)).sum(), 1),
    ],
    ids=["planes", "balls", "ripples"],
)
def test_with_no_feasible_point_the_violation_is_least(key, ineq, least):
    result = solve(key, limited(ineq=ineq), target=1e9, history=True)
    assert result.status == swa.Status.INFEASIBLE and not result.success
    assert result.violation == pytest.approx(least) == np.max(ineq(result.x))
    assert not result.archive.valid.any() and np.isnan(result.history.fun).all()
    assert "No feasible point" in result.message


def test_the_tolerance_says_what_is_feasible(key):
    apart = limited(square, lambda x: [1.002 - x[0], x[0] - 1])
    assert not solve(key, apart).success
    assert solve(key, apart, tolerance=2e-3).success


def test_an_infeasible_start_is_a_hint(key):
    result = solve(key, limited(ineq=ball), x0=[3, 3, 3], max_evals=40, target=-1.732)
    assert result.status == swa.Status.TARGET_REACHED and result.violation < 1e-9


def test_the_archive_holds_feasible_minima_with_their_own_values(key):
    def rippled(x):
        return jnp.sum(jnp.cos(9 * x) + 0.3 * x * jnp.arange(1, 4))

    x, fun, valid = solve(key, limited(rippled, lambda x: x[0] - 1, lambda x: ball(x, 2))).archive
    assert valid.sum() > 8 and np.all(np.diff(fun[valid]) >= 0)
    assert np.abs(jax.vmap(square)(x[valid]) - 4).max() <= 1e-6 and x[valid, 0].max() <= 1 + 1e-6
    np.testing.assert_allclose(jax.vmap(rippled)(x[valid]), fun[valid], rtol=1e-12)


def test_an_outcome_is_computed_once_for_each_evaluation(key):
    plain = limited(ineq=ball)
    spy = Spy(lambda x: swa.Outcome(downhill(x), ineq=plain.ineq(x), eq=plain.eq(x)))
    result = solve(key, swa.Problem(spy, -3, 3, shape=3), max_evals=600)
    assert len(spy.seen()) == result.num_evals <= 600
    np.testing.assert_allclose(result.x, CORNER, atol=1e-7)


def test_multipliers_are_shaped_like_their_constraints(key):
    def ineq(x):
        return {"ball": ball(x), "far": x[:1, None] - 9}

    problem = swa.Problem(downhill, -3, 3, shape=3, ineq=ineq, eq=lambda x: [0.0, 0.0, 0.0])
    multipliers = solve(key, problem).multipliers
    assert jax.tree.map(np.shape, multipliers) == ({"ball": (), "far": (1, 1)}, (3,))
    assert multipliers.ineq["ball"] == pytest.approx(1 / (2 * CORNER))


def test_a_log_variable_has_the_same_multiplier(key):
    result = solve(key, limited(ineq=ball, lower=1e-6, log=True))
    np.testing.assert_allclose([*result.x, 1 / (2 * result.multipliers.ineq[0])], CORNER, atol=1e-7)


def outside_answers(problem, x):
    def outcome(x):
        return swa.Outcome(problem.fun(x), ineq=problem.ineq(x), eq=problem.eq(x))

    return jax.vmap(outcome)(x), jax.vmap(jax.jacobian(outcome))(x)


@pytest.mark.parametrize("gradients", [True, False])
def test_ask_and_tell_take_outcomes_and_survive_a_save(key, tmp_path, gradients):
    outside = swa.Problem(swa.External(ineq=2, eq=3, gradients=gradients), -3, 3, shape=3)
    state, told = swa.init(key, outside, target=-1.732), 0
    while not state.done:
        fun, grad = outside_answers(limited(ineq=ball), swa.ask(state, outside))
        state = swa.tell(state, outside, fun=fun, grad=grad if gradients else None)
        swa.save(tmp_path / "state.npz", state)
        state, told = swa.load(tmp_path / "state.npz"), told + len(fun.value)
    swa.save(tmp_path / "result.npz", swa.finish(state, outside))
    result = swa.load(tmp_path / "result.npz")
    assert result.success and result.num_evals == told
    np.testing.assert_allclose([*result.x, 1 / (2 * result.multipliers.ineq[0])], CORNER, atol=1e-4)


def test_tell_names_what_an_outcome_lacks(key):
    outside = swa.Problem(swa.External(ineq=2, eq=3), -3, 3, shape=3)
    state = swa.init(key, outside)
    fun, grad = outside_answers(limited(ineq=ball), swa.ask(state, outside))
    for wrong, words in [
        (fun.value, "must be an Outcome with ineq"),
        (swa.Outcome(fun.value, ineq=fun.ineq), "with eq"),
        (swa.Outcome(fun.value, ineq=fun.eq, eq=fun.eq), r"fun.ineq must have shape \(1, 2\)"),
        (swa.Outcome(fun.value, ineq=fun.ineq > 0, eq=fun.eq), "booleans"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            swa.tell(state, outside, fun=wrong, grad=grad)


@pytest.mark.parametrize("method", METHODS[1:], ids=lambda m: type(m).__name__)
def test_the_papers_methods_refuse_by_name(key, method):
    name = type(method).__name__
    with pytest.raises(ValueError, match=f"{name} takes no constraints"):
        swa.run(key, limited(), method)
    with pytest.raises(ValueError, match=f"{name} takes no integer"):
        swa.run(key, swa.Problem(square, 0, 3, integer=True), method)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"ineq": lambda x: x.sum() < 1}, "ineq gave booleans"),
        ({"eq": lambda x: [x[0], x[1] == 1]}, "eq gave booleans"),
        ({"ineq": lambda x: None}, "ineq returned None"),
        ({"ineq": lambda x: 1j * x}, "ineq is complex"),
        ({"ineq": [ball]}, "ineq must be a function"),
        ({"eq": lambda x: float(x[0])}, "fun or eq cannot be traced"),
        ({"fun": lambda x: swa.Outcome(x[0], eq=x), "eq": ball}, "Keep one"),
        ({"fun": swa.External(), "ineq": ball}, r"External\(ineq=2\)"),
    ],
)
def test_a_faulty_constraint_is_named(key, given, words):
    with pytest.raises((TypeError, ValueError), match=words):
        swa.run(key, swa.Problem(**{"fun": square, "lower": -1, "upper": [1, 1]} | given))


@pytest.mark.parametrize("tolerance", [-1, np.nan, [1e-3, 1e-3]])
def test_a_faulty_tolerance_is_named(key, tolerance):
    with pytest.raises(ValueError, match="tolerance must be"):
        swa.run(key, limited(), tolerance=tolerance)


def test_jacobians_that_cannot_fit_are_refused(key):
    chain = swa.Problem(square, 0, 1, shape=200_000, ineq=jnp.diff)
    with pytest.raises(ValueError, match="199,999 constraints would need"):
        swa.run(key, chain)


@pytest.mark.slow
def test_many_variables_on_a_simplex(key):
    """The nearest point of the simplex is known from sorting, and most of it lies on bounds."""
    point = np.random.default_rng(0).normal(size=400) / 20
    ordered = np.sort(point)[::-1]
    expected = np.maximum(point - np.max((ordered.cumsum() - 1) / np.arange(1, 401)), 0)
    problem = swa.Problem(lambda x: square(x - point), 0, 1, shape=400, eq=lambda x: x.sum() - 1)
    result = swa.run(key, problem, max_evals=60)
    np.testing.assert_allclose(result.x, expected, atol=1e-8)


@pytest.mark.slow
def test_very_many_constraints_agree_with_a_linear_program(key):
    from scipy.optimize import linprog

    rng = np.random.default_rng(0)
    cost, rows = rng.normal(size=8), rng.normal(size=(3_000, 8))
    problem = swa.Problem(lambda x: cost @ x, -3, 3, shape=8, ineq=lambda x: rows @ x - 1)
    result, exact = (
        swa.run(key, problem, max_evals=60),
        linprog(cost, rows, np.ones(3_000), bounds=(-3, 3)),
    )
    np.testing.assert_allclose(result.x, exact.x, atol=1e-9)
    np.testing.assert_allclose(result.multipliers.ineq, -exact.ineqlin.marginals, atol=1e-8)
