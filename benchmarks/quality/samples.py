"""The rows of the scorecard: a sample of each benchmark of quality.

Each family has a half to tune on, and a half that is held back. Its problems have few distinct
sizes, since each size costs a compilation. Only the public API is used, so any release can be run.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import swa_jax as swa
from benchmarks import common
from benchmarks.problems import classics, curves, designs, literature, suites
from benchmarks.quality import constraints, fronts, minima, niching, no_gradients, noisy
from benchmarks.speed import batches

Measures = dict[str, Any]  # For each measure, its value in each seed.


class Sample(NamedTuple):
    name: str
    held_back: bool
    measure: Callable[[], Measures]


def _halves(measure: Callable[[Any], Measures], tuning: Any, held: Any) -> Iterator[Sample]:
    """Yield a sample for each case of the two halves. A case is its own name, or has one."""
    for held_back, cases in ((False, tuning), (True, held)):
        for case in cases:
            yield Sample(getattr(case, "name", case), held_back, functools.partial(measure, case))


def _named(cases: Any, *names: str) -> list[Any]:
    """Return the first case that begins with each name."""
    return [next(case for case in cases if case.name.startswith(name)) for name in names]


def _to_target(seeds: int, case: suites.Case) -> Measures:
    values, evals = minima.attempts(minima.OURS, case, seeds)
    return {"solved": values <= case.target, "evaluations": evals}


def _of_runs(runs: Any) -> Measures:
    return dict(zip(("solved", "evaluations"), np.transpose(runs), strict=True))


def funnels() -> Iterator[Sample]:
    paper, skewed = suites.paper, suites.skewed
    tuning = paper("SF1", 30), paper("SF4", 10), skewed("Rastrigin", 30, 30)
    held = paper("SF3", 30), paper("SF2", 30), skewed("Ackley", 10, 30), skewed("Griewank", 30, 30)
    tuning += (suites.valley("Rosenbrock", 10), suites.valley("Cusps", 10))
    held += (suites.valley("Ellipsoid", 10),)
    return _halves(functools.partial(_to_target, 20), tuning, held)


def bbob() -> Iterator[Sample]:
    def measure(half: str) -> Measures:
        cases = suites.bbob(10)[half.startswith("even") :: 2]
        values = np.array([minima.attempts(minima.OURS, case, 8)[0] for case in cases])
        return {"targets": list(map(suites.share_of_targets, values.T))}

    return _halves(measure, ["odd functions, n = 10"], ["even functions, n = 10"])


def clusters() -> Iterator[Sample]:
    tuning, held = [suites.cluster(19)], [suites.cluster(13), suites.cluster(26, 2.2, 12_000)]
    return _halves(functools.partial(_to_target, 30), tuning, held)


def fits() -> Iterator[Sample]:
    def measure(curve: curves.Curve) -> Measures:
        compiled, runs = curves.Compiled(curve), []
        for seed in range(20):
            problem, target = curves.instance(curve, seed, compiled)
            result = swa.run(jax.random.key(seed), problem, target=target, max_evals=20_000)
            runs.append((result.success, result.num_evals))
        return _of_runs(runs)

    tuning = _named(curves.TUNED, "3 exp", "2 sines", "Richards", "3 peaks")
    return _halves(measure, tuning, _named(curves.FRESH, "2 log", "2 power", "Enzyme", "3 sines"))


def _design(design: designs.Design) -> Measures:
    return _of_runs(constraints.ours(design, 20, 10_000))


def constrained() -> Iterator[Sample]:
    cases = designs.cec2006() + designs.rugged()
    tuning, held = _named(cases, "g8", "g17"), _named(cases, "g24", "Rastrigin, n = 20")
    return _halves(_design, tuning, held)


def integers() -> Iterator[Sample]:
    cases = designs.mixed()
    tuning = _named(cases, "Gear", "Ellipsoid, n = 20, centre off")
    return _halves(_design, tuning, _named(cases, "Spin glass", "Pressure"))


def all_minima() -> Iterator[Sample]:
    def measure(case: niching.Niches) -> Measures:
        problem = swa.Problem(case.fun, case.lower, case.upper)
        options = {"minima": case.count, "max_evals": case.budget // 4}
        found = [swa.run(key, problem, **options).archive for key in common.keys(10)]
        return {"found": [niching.peak_ratio(case, *map(np.asarray, each[:2])) for each in found]}

    cases = niching.COMPETITION + niching.OTHERS
    return _halves(measure, _named(cases, "F7", "4 peaks"), _named(cases, "F6", "4 tones"))


def without_gradients() -> Iterator[Sample]:
    def measure(half: str) -> Measures:
        solver, every = no_gradients.SOLVERS["swa-jax"], literature.halves()[half]
        cases = [case for case in every if len(case.instance(0)[1]) in (2, 4)]
        wins = [[no_gradients.solves(solver, case, seed) for case in cases] for seed in range(6)]
        return {"solved": np.mean(wins, axis=1)}

    return _halves(measure, *([half] for half in literature.halves()))


def pareto_fronts() -> Iterator[Sample]:
    def measure(name: str) -> Measures:
        if name in fronts.BROKEN:  # It has no closed form, so this box stands for its extent.
            make = functools.partial(fronts.broken_problem, name)
            extent = np.array([[-70.0, -31], [-38, 1]])
        else:
            make, extent = fronts.case(name, 8)
        found = [fronts.ours(make(seed), 100, fronts.OUR_BUDGET, seed).fun for seed in range(10)]
        return {"hypervolume": [fronts.volume(each, extent) for each in found]}

    return _halves(measure, ["ZDT6", "ZDT3", "Kursawe, n = 8"], ["ZDT4", "ZDT2", "DTLZ2"])


def noise() -> Iterator[Sample]:
    def measure(case: noisy.Case) -> Measures:
        regrets = []
        for seed in range(8):
            problem, regret = case.instance(seed)
            regrets.append(regret(swa.run(jax.random.key(seed), problem, max_evals=20_000).x))
        return {"regret": np.maximum(regrets, 1e-12)}

    cases = [case for case in noisy.CASES if case.n == 10]
    return _halves(measure, cases[1::2], cases[::2])


def batched() -> Iterator[Sample]:
    def measure(name: str) -> Measures:
        with jax.enable_x64(False):
            family, data, enough = batches.drawn(name, 4_096)
            x = batches.swept(family, data, max_evals=batches.BUDGET).x
            return {"solved": jax.vmap(family.value)(x, data) <= enough}

    names = list(batches.NAMED)
    return _halves(measure, names[::2], names[1::2])


def short_runs() -> Iterator[Sample]:
    """`Streams` on what the batches lack: constraints, integers, no bounds and many variables."""
    cases = designs.cec2006() + designs.mixed()

    def measure(name: str) -> Measures:
        options, seeds = {"max_evals": 500, "progress": False}, 200
        if name in classics.CLASSICS:
            residuals, x0 = classics.CLASSICS[name]
            problem = swa.Problem(residuals, -np.inf, np.inf, shape=len(x0), residuals=True)
            options["target"] = 1e-12
        elif name.startswith("SF"):
            problem, seeds = swa.problems.get(name[:3], 100, shift=True), 20
            options |= {"max_evals": 6_000, "target": 1e-8}
        else:
            (design,) = _named(cases, name)
            problem, options["target"] = constraints.as_problem(design), design.target
        results = swa.sweep(common.keys(seeds), problem, swa.Streams(), **options)
        return {"solved": results.success, "evaluations": results.num_evals}

    tuning = "g8", "Pressure vessel", "Brown badly scaled", "SF3, n = 100"
    return _halves(measure, tuning, ("g24", "Catalogue", "Powell badly scaled", "SF1, n = 100"))


FAMILIES: dict[str, Callable[[], Iterator[Sample]]] = {
    "fronts": pareto_fronts,
    "constraints": constrained,
    "integers": integers,
    "funnels": funnels,
    "bbob": bbob,
    "no-gradients": without_gradients,
    "minima": all_minima,
    "clusters": clusters,
    "fits": fits,
    "noise": noise,
    "short": short_runs,
    "batches": batched,
}
