"""Fits: `python -m benchmarks.quality.fits PART`, where PART is hard, errors, sweep or sizes.

The peer is SciPy's `least_squares` with exact, jitted Jacobians, restarted from uniform points. It
searches by logarithm where we do, and its Jacobians are not counted apart from their points.
"""

import argparse
import contextlib
import functools
import subprocess
import sys
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import curve_fit, least_squares

import swa_jax as swa
from benchmarks.common import alternate, header, keys, megabytes, row, table
from benchmarks.peers import Stop
from benchmarks.problems import curves
from benchmarks.problems.curves import Compiled, Curve

BUDGET = 20_000


def restarts(
    curve: Curve, compiled: Compiled, data: Any, target: float, seed: int, budget: int = BUDGET
) -> Any:
    """Whether it reached the target, and its evaluations."""
    inward, outward = (np.log, np.exp) if curve.log else (np.asarray, np.asarray)
    box, rng, count, won = inward([curve.lower, curve.upper]), np.random.default_rng(seed), 0, False

    def residuals(y: np.ndarray) -> np.ndarray:
        nonlocal count, won
        r = np.asarray(compiled.residuals(outward(y), data))
        count, won = count + 1, bool(r @ r <= target)
        if won or count == budget:
            raise Stop
        return r

    def jacobian(y: np.ndarray) -> np.ndarray:
        return np.asarray(compiled.jacobian(outward(y), data)) * (np.exp(y) if curve.log else 1)

    with contextlib.suppress(Stop), warnings.catch_warnings(action="ignore"):
        while True:
            with contextlib.suppress(ValueError, np.linalg.LinAlgError):  # A failed simulation.
                least_squares(residuals, rng.uniform(*box), jacobian, box)
    return won, count


def hard(given: Any) -> None:
    """A cell has the successes, and the geometric mean of the evaluations, with our polish."""
    table("Model", "n", "swa-jax", *["`least_squares`"] * given.peer)
    for label, suite in {"Tuned on": curves.TUNED, "Others": curves.FRESH}.items():
        every = []
        for curve in (c for c in suite if not given.only or c.name.startswith(tuple(given.only))):
            compiled, runs = Compiled(curve), []
            for seed in range(given.seeds):
                problem, target = curves.instance(curve, seed, compiled)
                own = swa.run(jax.random.key(seed), problem, target=target, max_evals=BUDGET)
                runs.append([(own.success, own.num_evals)])
                if given.peer:
                    runs[-1].append(restarts(curve, compiled, *problem.args, target, seed))
            row(curve.name, len(curve.truth), *_cells(runs))
            every += runs
        if every:
            row(label, "", *_cells(every))


def _cells(runs: Any) -> list[str]:
    sides = np.array(runs, float).transpose(1, 2, 0)
    return [f"{won.sum():.0f}/{len(won)}, {np.exp(np.log(n).mean()):,.0f}" for won, n in sides]


def errors(given: Any) -> None:
    """The largest relative difference of a standard error from `curve_fit`'s at our answer."""
    table("Model", "Difference")
    for curve in curves.TUNED + curves.FRESH:
        compiled = Compiled(curve)
        problem, target = curves.instance(curve, 0, compiled)
        own, (data,) = swa.run(jax.random.key(0), problem, target=target), problem.args
        model = lambda _, *x: compiled.residuals(np.array(x), 0.0)  # noqa: B023, E731
        slopes = lambda _, *x: compiled.jacobian(np.array(x), 0.0)  # noqa: B023, E731
        theirs = curve_fit(model, None, data, np.array(own.x), jac=slopes)[1]
        row(
            curve.name,
            f"{np.abs(np.sqrt(np.diag(own.covariance) / np.diag(theirs)) - 1).max():.0e}",
        )


def sweep(given: Any) -> None:
    """Both stop at each fit's target, and the clocks include all compilation."""
    curve, count = next(c for c in curves.FRESH if c.name == "Ringing"), 1_000
    problems, targets = zip(
        *map(functools.partial(curves.instance, curve, compiled=Compiled(curve)), range(count)),
        strict=True,
    )
    data = np.stack([problem.args[0] for problem in problems])
    jax.clear_caches()
    table("Solver", "Successes", "Seconds")
    start, options = time.perf_counter(), {"max_evals": BUDGET, "progress": False}
    own = swa.sweep(keys(count), problems[0], args=(data,), target=np.array(targets), **options)
    row("`sweep`", int(own.success.sum()), f"{time.perf_counter() - start:.1f}")
    if given.peer:
        start, compiled = time.perf_counter(), Compiled(curve)
        wins = sum(restarts(curve, compiled, data[i], targets[i], i)[0] for i in range(count))
        row("`least_squares`", wins, f"{time.perf_counter() - start:.1f}")


def sized(count: int) -> None:
    """Prints the milliseconds of an evaluation and the megabytes that a fit adds to a process."""
    times, truth = jnp.linspace(0, 10, count), jnp.array([3, 0.3, 7, 1, 0.5])
    data = curves.ringing(truth, times) + 0.1 * jax.random.normal(jax.random.key(0), (count,))
    box = [0, 0, 0, -4, -20], [20, 5, 25, 4, 20]
    problem = swa.Problem(
        lambda x, t, y: curves.ringing(x, t) - y, *box, (times, data), residuals=True
    )
    before = megabytes()
    search = functools.partial(swa.run, jax.random.key(0), problem, max_evals=200)
    each = alternate({"run": search}, repeats=2)["run"] / int(search().num_evals)
    print(f"{1e3 * each:.1f}", f"{megabytes() - before:.0f}")


def sizes(given: Any) -> None:
    """Each has a process of its own, for its peak memory."""
    if given.only:
        return sized(int(given.only[0]))
    table("Residuals", "ms an evaluation", "MB")
    for count in (100_000, 1_000_000):
        command = [sys.executable, "-m", "benchmarks.quality.fits", "sizes", "--only", str(count)]
        row(f"{count:,}", *subprocess.check_output(command, text=True).split()[-2:])


def main() -> None:
    parts = {"hard": hard, "errors": errors, "sweep": sweep, "sizes": sizes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--no-peer", dest="peer", action="store_false")
    parser.add_argument("--only", nargs="+", help="the beginnings of models' names")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    header("scipy")
    parts[given.part](given)


if __name__ == "__main__":
    main()
