"""The problems of the race, each with our solver and its peers. All are in float64."""

import contextlib
import functools
import importlib.util
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import CMA_ES, Sep_CMA_ES
from pymoo.algorithms.moo.nsga2 import NSGA2

import swa_jax as swa
from benchmarks import peers
from benchmarks.problems import curves, designs, literature, suites
from benchmarks.quality import constraints, fits, fronts, no_gradients

STALL = 30  # evosax starts again after this many generations, plus n, without a better value.
CHUNK = 2_000  # Its evaluations in one compiled call.
FULL = 0.99  # A front succeeds with this share of the true one's hypervolume.

Instance = tuple[Any, dict[str, Any]]  # A problem, with the options of our run.
Solver = Callable[[Instance, int], Any]  # From a seed, to whether it succeeded.


class Clock:
    """It stands still while a front is judged."""

    lost = 0.0

    @classmethod
    def now(cls) -> float:
        return time.perf_counter() - cls.lost

    @classmethod
    @contextlib.contextmanager
    def stopped(cls) -> Iterator[None]:
        at = cls.now()
        yield
        cls.lost = time.perf_counter() - at


class Event(NamedTuple):
    make: Callable[[int], Instance]  # From a seed.
    peers: dict[str, Solver]  # First the favourite, which needs the fewest evaluations.
    judge: Callable[[swa.Result], Any] = lambda result: result.success
    in_numpy: Solver | None = None  # Ours, for an objective that JAX cannot trace.

    def plain(self, instance: Instance, seed: int) -> Any:
        if self.in_numpy:
            return self.in_numpy(instance, seed)
        return self.judge(swa.run(jax.random.key(seed), instance[0], **instance[1]))

    def jitted(self, instance: Instance, seed: int) -> Any:
        if self.in_numpy:
            return self.in_numpy(instance, seed)
        return self.judge(_jitted(seed, instance[0], **instance[1]))


@functools.partial(jax.jit, static_argnames=("max_evals", "weights"))
def _jitted(seed: int, problem: swa.Problem, **options: Any) -> swa.Result:
    return swa.run(jax.random.key(seed), problem, **options)


def _strategy(kind: Any, n: int) -> tuple[Any, Any]:
    strategy = kind(population_size=2 * (4 + int(3 * np.log(n))), solution=jnp.zeros(n))
    return strategy, strategy.default_params.replace(std_init=0.25)


def _attempt(kind: Any, n: int, key: jax.Array) -> Any:
    strategy, params = _strategy(kind, n)
    return strategy.init(key, jax.random.uniform(key, n), params), jnp.array(np.inf), jnp.array(0)


@functools.partial(jax.jit, static_argnums=0)
def generations(kind: Any, problem: swa.Problem, target: float, evals: int, loop: Any) -> Any:
    """evosax in the unit box, until the target or this count. It restarts after a stall."""
    n, low, width = problem.lower.size, problem.lower, problem.upper - problem.lower
    strategy, params = _strategy(kind, n)

    def value(u: jax.Array) -> jax.Array:
        inside = jnp.clip(u, 0, 1)
        fun = problem.fun(low + width * inside.reshape(low.shape), *problem.args)
        return fun + (1 + jnp.abs(fun)) * jnp.sum((u - inside) ** 2)

    def generation(loop: Any) -> Any:
        key, spent, best, going = loop
        key, ask, tell, start = jax.random.split(key, 4)
        due = (spent == 0) | (going[2] >= STALL + n)
        state, own, stall = jax.lax.cond(due, lambda: _attempt(kind, n, start), lambda: going)
        u, state = strategy.ask(ask, state, params)
        fun = jax.vmap(value)(u)
        state, lowest = strategy.tell(tell, u, fun, state, params)[0], jnp.nanmin(fun)
        stall = jnp.where(lowest < own - 1e-9 * jnp.abs(lowest), 0, stall + 1)
        return key, spent + len(u), jnp.fmin(best, lowest), (state, jnp.fmin(own, lowest), stall)

    return jax.lax.while_loop(lambda at: (at[1] < evals) & (at[2] > target), generation, loop)


@functools.cache
def _blank(kind: Any, n: int) -> Any:
    """In place of a first attempt, which would need a compilation of its own."""
    shapes = jax.eval_shape(lambda: _attempt(kind, n, jax.random.key(0)))
    return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)


def evosax(kind: Any, problem: swa.Problem, target: float, budget: int, seed: int) -> float:
    """It comes back to Python now and then, so that a heat can end."""
    loop = jax.random.key(seed), np.int64(0), np.float64(np.inf), _blank(kind, problem.lower.size)
    while float(loop[2]) > target and (spent := int(loop[1])) < budget:
        loop = generations(kind, problem, target, min(spent + CHUNK, budget), loop)
    return float(loop[2])


def one_objective(case: suites.Case, favourite: str) -> Event:
    def solver(lowest: Callable[..., Any]) -> Solver:
        return lambda own, seed: (
            lowest(own[0], case.target, own[1]["max_evals"], seed) <= case.target
        )

    lowest = {name: lambda *task, name=name: peers.solve(name, *task).best for name in peers.PEERS}
    lowest["evosax CMA-ES"] = functools.partial(evosax, CMA_ES)
    lowest["evosax Sep-CMA-ES"] = functools.partial(evosax, Sep_CMA_ES)
    options = {"target": case.target, "max_evals": case.budget}
    solvers = {name: solver(lowest[name]) for name in (favourite, *lowest)}
    return Event(lambda seed: (case.make(seed), options), solvers)


def constrained(name: str, budget: int = 20_000) -> Event:
    design = next(each for each in designs.rugged() if each.name == name)
    counter = functools.cache(lambda: constraints.Counter(design))  # It compiles on the clock.
    options = {"target": design.target, "max_evals": budget}
    solvers = {
        label: lambda own, seed, peer=peer: counter().run(peer, seed, own[1]["max_evals"])[0]
        for label, peer in {
            "SLSQP": constraints.slsqp,
            "differential_evolution": constraints.evolution,
        }.items()
    }
    problem = constraints.as_problem(design)
    return Event(lambda _: (problem, options), solvers)


def fit(name: str) -> Event:
    curve = next(each for each in curves.TUNED + curves.FRESH if each.name == name)
    # Finding the targets must not compile the peer's functions for it.
    judges, theirs = (curves.Compiled(curve._replace()) for _ in range(2))

    def make(seed: int) -> Instance:
        problem, target = curves.instance(curve, seed, judges)
        return problem, {"target": target, "max_evals": fits.BUDGET}

    def restarts(own: Instance, seed: int) -> bool:
        target, budget = own[1]["target"], own[1]["max_evals"]
        return fits.restarts(curve, theirs, *own[0].args, target, seed, budget)[0]

    return Event(make, {"least_squares": restarts})


def without_gradients(name: str) -> Event:
    """A cheap NumPy function, so the time is the solvers' own. BiteOpt runs if it is installed."""
    function = next(each for each in literature.FUNCTIONS if each.name == name)

    def solves(solver: no_gradients.Solver, _: Instance, seed: int) -> bool:
        """BiteOpt cannot be stopped, so the time after the last call that counts is left out."""
        last = [Clock.now()]

        def timed(fun: Any, *others: Any) -> None:
            solver(lambda x: (fun(x), last.append(Clock.now()))[0], *others)

        won = no_gradients.solves(timed, function, seed)
        Clock.lost = time.perf_counter() - last[-1]
        return won

    solvers = {
        label: functools.partial(solves, solver)
        for label, solver in no_gradients.SOLVERS.items()
        if label != "BiteOpt" or importlib.util.find_spec("scipybiteopt")
    }
    ours = solvers.pop("swa-jax")
    return Event(lambda _: (None, {}), solvers, in_numpy=ours)


def front(name: str) -> Event:
    """We spend a fixed budget, while NSGA-II stops as soon as its front is good enough."""
    make, true = fronts.case(name)
    low, span, (_, m) = true.min(axis=0), np.ptp(true, axis=0), true.shape

    def volume(fun: Any) -> float:
        fun = np.asarray(fun)
        with Clock.stopped():
            return float(swa.metrics.hypervolume((fun - low) / span, np.full(m, 1.1)))

    enough = FULL * volume(true)

    def nsga2(own: Instance, seed: int) -> bool:
        algorithm, share = NSGA2(pop_size=100), own[1]["max_evals"] / fronts.OUR_BUDGET
        stop = "n_eval", share * fronts.PEER_BUDGET
        algorithm.setup(fronts.ForPymoo(own[0], m), termination=stop, seed=seed)
        while algorithm.has_next():
            algorithm.next()
            if volume(algorithm.pop.get("F")) >= enough:
                return True
        return False

    options = {"weights": 100, "max_evals": fronts.OUR_BUDGET}
    return Event(
        lambda seed: (make(seed), options), {"NSGA-II": nsga2}, lambda r: volume(r.fun) >= enough
    )


CASES = [
    (suites.paper("SF1", 50), "dual_annealing"),
    (suites.paper("SF3", 10), "basinhopping"),
    (suites.cluster(13), "L-BFGS-B"),
    (suites.FITS[1], "L-BFGS-B"),
    (suites.FITS[2], "dual_annealing"),
    (suites.valley("Rosenbrock", 100), "L-BFGS-B"),
    (suites.valley("Ellipsoid", 10), "L-BFGS-B"),
]
EVENTS: dict[str, Callable[[], Event]] = {
    **{case.name: functools.partial(one_objective, case, peer) for case, peer in CASES},
    "15 points in a square": functools.partial(constrained, "15 points in a square"),
    "3 peaks, by residuals": functools.partial(fit, "3 peaks"),
    "2 sines, by residuals": functools.partial(fit, "2 sines"),
    "Hartmann 6, no gradients": functools.partial(without_gradients, "hartmann_6"),
    "The front of ZDT1": functools.partial(front, "ZDT1"),
}
