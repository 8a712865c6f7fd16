"""Many small problems.

`python -m benchmarks.speed.batches PART`, for speed, race, refill, confirm, scan or large.

All is in float32, on the families of `families.py`. Times are CPU seconds of the whole process.
"""

import argparse
import contextlib
import functools
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import swa_jax as swa
from benchmarks.common import cpu_seconds, header, keys, megabytes, row, table
from benchmarks.problems.families import FAMILIES, Family

PROBLEMS, BUDGET = 512, 400
STARTS = 16, 4  # Of optimistix, which shares the budget among them. The race tries both counts.
INSTANCES, LOOPED = 1_000, 100  # In the race. A loop is timed on the first few.
STOPPED = 4_096  # Runs that stop at their targets.
NAMED = {build.__name__: build for build in FAMILIES}
Solve = Callable[[], Any]  # It returns the best point of each problem.
_keys = functools.cache(keys)


def drawn(name: str, count: int) -> tuple[Family, Any, np.ndarray]:
    """Return the family, its data and what counts as solved. The keys are made now too."""
    family = NAMED[name]()
    jax.block_until_ready(_keys(count))
    return family, *family.draw(count, np.random.default_rng(0))


def swept(family: Family, data: Any, **options: Any) -> swa.Result:
    problem = family.problem(data)
    return swa.sweep(_keys(len(data)), problem, args=(data,), progress=False, **options)


def by_sweep(family: Family, data: Any, _: Any) -> Solve:
    return lambda: swept(family, data, max_evals=BUDGET).x


def by_optimistix(family: Family, data: Any, given: Any) -> Solve:
    """Levenberg-Marquardt or BFGS under `vmap`. It has no bounds, so a sine keeps it in the box."""
    import optimistix as optx

    lower, width = np.float32(family.lower), np.float32(family.upper - family.lower)
    solve, kind = (
        (optx.least_squares, optx.LevenbergMarquardt) if family.fit else (optx.minimise, optx.BFGS)
    )
    u = np.random.default_rng(1).uniform(-1, 1, (len(data), given.starts, len(lower)))
    starts, solver = np.float32(np.arcsin(u)), kind(rtol=1e-6, atol=1e-6)

    def inside(y: Any) -> Any:
        return lower + width * (1 + jnp.sin(y)) / 2

    def descend(y: Any, own: Any) -> Any:
        fun = lambda y, own: family.fun(inside(y), own)  # noqa: E731
        steps = BUDGET // given.starts
        return inside(solve(fun, solver, y, own, max_steps=steps, throw=False).value)

    def best(starts: Any, own: Any) -> Any:
        ends = jax.vmap(descend, (0, None))(starts, own)
        return ends[jnp.nanargmin(jax.vmap(family.value, (0, None))(ends, own))]

    every = jax.jit(jax.vmap(best))
    return lambda: every(starts, data)


def by_least_squares(family: Family, data: Any, _: Any) -> Solve:
    """SciPy's, with exact jitted Jacobians, restarted until the budget is spent."""
    from scipy.optimize import least_squares

    fun, jacobian = jax.jit(family.fun), jax.jit(jax.jacfwd(family.fun))
    box, rng = (family.lower, family.upper), np.random.default_rng(1)

    def best(own: Any) -> np.ndarray:
        def on_host(function: Any) -> Any:
            return lambda x: np.asarray(function(np.float32(x), own), float)

        fits, left = [], BUDGET
        while left > 0:
            start, tolerances = rng.uniform(*box), dict.fromkeys(("ftol", "xtol"), 1e-6)
            given = on_host(fun), start, on_host(jacobian), box
            fits.append(least_squares(*given, max_nfev=left, **tolerances))
            left -= fits[-1].nfev
        return min(fits, key=lambda fit: fit.cost).x

    return lambda: np.stack([best(own) for own in data])


SOLVERS = {
    "sweep": by_sweep,
    "optimistix": by_optimistix,
    "least_squares": by_least_squares,
}


def timed(given: Any) -> None:
    """In a process of its own: print the first call, the warm call and the share solved."""
    solver, name = given.only
    family, data, enough = drawn(name, PROBLEMS)
    job = SOLVERS[solver](family, data, given)
    first, x = cpu_seconds(job)
    warm = (
        first if solver == "least_squares" else np.median([cpu_seconds(job)[0] for _ in range(5)])
    )
    print(json.dumps([first, warm, family.solved(x, data, enough)]))


def in_child(*words: str, cache: str = "", checkout: str | None = None) -> Any:
    """Run a part in a new process, with the solver's code from this folder and this checkout."""
    command, env = (
        [sys.executable, "-m", "benchmarks.speed.batches", *words],
        os.environ | {"SWA_JAX_CACHE": cache},
    )
    env["OPENBLAS_NUM_THREADS"] = "1"  # Its idle threads spin, which would count as CPU seconds.
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    env |= {"PYTHONPATH": checkout} if checkout else {}
    return json.loads(subprocess.check_output(command, text=True, env=env).splitlines()[-1])


def _first_calls(name: str, checkout: str | None = None) -> list[float]:
    """Return the seconds with an empty cache, with a filled one and warm, and the share solved.

    The cache never holds the objective, so the second process stands for a new one.
    """
    with tempfile.TemporaryDirectory() as cache:
        empty, filled = (
            in_child("timed", "--only", "sweep", name, cache=cache, checkout=checkout)
            for _ in range(2)
        )
    return [empty[0], *filled]


def speed(given: Any) -> None:
    """A cell has the first call with an empty cache and with a filled one, the warm call, and the
    share solved. The peer has no cache. The solvers take turns.
    """

    def turn(name: str) -> list[list[float]]:
        peer = in_child("timed", "--only", "optimistix", name)
        others = [_first_calls(name, given.beside)] if given.beside else []
        return [_first_calls(name), *others, [peer[0], *peer]]

    other = [given.beside] if given.beside else []
    table("Family", "sweep", *other, "optimistix", *["least_squares"] * given.loop)
    medians = []
    for name in given.only or NAMED:
        medians.append(np.median([turn(name) for _ in range(given.repeats)], axis=0))
        cells = ["{:.1f}, {:.2f}, {:.3f}, {:.3f}".format(*each) for each in medians[-1]]
        if given.loop and NAMED[name]().fit:
            first, _, share = in_child("timed", "--only", "least_squares", name)
            cells.append(f"{first:.0f}, {share:.3f}")
        row(name, *cells)
    means = np.exp(np.log(np.array(medians)[..., :3]).mean(axis=0))
    row("Geometric mean", *("{:.2f}, {:.2f}, {:.3f}".format(*each) for each in means))
    row(
        "Over optimistix",
        *("{:.2f}x, {:.2f}x, {:.2f}x".format(*each) for each in means / means[-1]),
    )


def by_restarts(family: Family, data: Any, enough: np.ndarray) -> Callable[[int], bool]:
    """Return whether SciPy's `least_squares` or L-BFGS-B, restarted, solves a given problem."""
    from peers import Stop
    from scipy.optimize import least_squares, minimize

    box, rng = (family.lower, family.upper), np.random.default_rng(1)
    fun, jacobian = jax.jit(family.fun), jax.jit(jax.jacfwd(family.fun))
    both = jax.jit(jax.value_and_grad(family.fun))

    def solves(i: int) -> bool:
        values, own = [], jax.device_put(data[i])

        def counted(x: np.ndarray) -> Any:
            if family.fit:
                answer = np.asarray(fun(np.float32(x), own), float)
                values.append(answer @ answer)
            else:
                answer = [np.asarray(each, float) for each in both(np.float32(x), own)]
                values.append(answer[0])
            if values[-1] <= enough[i] or len(values) == BUDGET:
                raise Stop
            return answer

        def slopes(x: np.ndarray) -> np.ndarray:
            return np.asarray(jacobian(np.float32(x), own), float)

        with contextlib.suppress(Stop):
            while True:
                if family.fit:
                    least_squares(counted, rng.uniform(*box), slopes, box, ftol=1e-6, xtol=1e-6)
                else:
                    minimize(counted, rng.uniform(*box), jac=True, bounds=np.transpose(box))
        return bool(values[-1] <= enough[i])

    return solves


def raced(given: Any) -> None:
    """In a process of its own: print the CPU seconds for all instances, and the share solved."""
    solver, name = given.only
    family, data, enough = drawn(name, INSTANCES)
    if solver == "loop":
        solves = by_restarts(family, data, enough)
        compiling = cpu_seconds(lambda: solves(-1))[0]
        seconds, wins = cpu_seconds(lambda: list(map(solves, range(LOOPED))))
        return print(json.dumps([compiling + seconds * (INSTANCES - 1) / LOOPED, np.mean(wins)]))
    own = lambda: swept(family, data, max_evals=BUDGET, target=enough).x  # noqa: E731
    seconds, x = cpu_seconds(own if solver == "sweep" else by_optimistix(family, data, given))
    print(json.dumps([seconds, family.solved(x, data, enough)]))


def race(given: Any) -> None:
    """A cell has the seconds with compilation, and the share solved. The ratio is per success."""

    def each(cell: list[float]) -> float:
        return cell[0] / cell[1] if cell[1] else np.inf

    ratios = []
    table(f"{INSTANCES:,} instances", "`sweep`", "A loop of SciPy's", "optimistix", "Ratio")
    for name in given.only or NAMED:
        cells = [in_child("raced", "--only", solver, name) for solver in ("sweep", "loop")]
        tries = (in_child("raced", "--only", "optimistix", name, f"--starts={k}") for k in STARTS)
        cells.append(min(tries, key=each))
        ours, *theirs = map(each, cells)
        ratio = min(theirs) / ours
        ratios += [ratio] * bool(ratio < np.inf)
        verdict = f"{ratio:.2f}x" if ratio < np.inf else "No peer succeeds"
        row(name, *(f"{seconds:.1f}, {share:.2f}" for seconds, share in cells), verdict)
    row("Geometric mean", "", "", "", f"{np.exp(np.log(ratios).mean()):.2f}x")


def stopped(given: Any) -> None:
    """In a process of its own: print the first and the warm seconds of runs with a target."""
    family, data, enough = drawn(given.only[0], STOPPED)
    job = functools.partial(swept, family, data, max_evals=BUDGET, target=enough)
    first, *warm = (cpu_seconds(job)[0] for _ in range(4))
    print(json.dumps([first, np.median(warm)]))


def refill(given: Any) -> None:
    """Runs that each have a target: the shares of the computed points that are idle, and the time.

    A cell of times has the CPU seconds of a first call with an empty cache, and of a warm one.
    """
    checkouts = (None, given.beside) if given.beside else (None,)
    columns = (each or "Seconds" for each in checkouts)
    table(
        "Family", "Mean evaluations", "Solved", "Idle until a refill", "Idle at the end", *columns
    )
    for name in given.only or NAMED:
        family, data, enough = drawn(name, STOPPED)
        job = functools.partial(swept, family, data, max_evals=BUDGET, target=enough)
        results, computed, at_end = _counted(job)
        waiting = computed - at_end - results.num_evals.sum()
        shares = results.success.mean(), waiting / computed, at_end / computed
        times = [in_child("stopped", "--only", name, checkout=each) for each in checkouts]
        cells = [f"{each:.3f}" for each in shares] + ["{:.1f}, {:.2f}".format(*t) for t in times]
        row(name, f"{results.num_evals.mean():.0f}", *cells)


def _counted(job: Callable[[], swa.Result]) -> tuple[swa.Result, int, int]:
    """Return the results of a sweep, the points that it computes, and the idle ones at its end.

    The last runs of a pool leave more and more of the slots idle, since no run waits for those.
    """
    from swa_jax._driver.evaluators import Evaluator
    from swa_jax._driver.stepped import Stepped

    computed, at_end, thread = [], [], threading.local()
    evaluate, rounds = Evaluator.__call__, Stepped.rounds

    def in_rounds(self: Any, own: Any, buffers: Any, enough: int) -> Any:
        thread.is_last = enough == self.runs.size
        return rounds(self, own, buffers, enough)

    def counting(self: Any, own: Any, batch: Any) -> Any:
        computed.append(batch.wanted.size)
        at_end.append(thread.is_last * np.sum(~np.asarray(batch.wanted)))
        return evaluate(self, own, batch)

    with (
        mock.patch.object(Evaluator, "__call__", counting),
        mock.patch.object(Stepped, "rounds", in_rounds),
    ):
        return job(), sum(computed), sum(at_end)


def confirm(given: Any) -> None:
    """A cell has the mean evaluations and the share solved, with the default budget."""
    counts = 3, 6, 10
    table("Family", *(f"k = {k}" for k in counts))
    for name in given.only or NAMED:
        family, data, enough = drawn(name, PROBLEMS)
        runs = [swept(family, data, confirmations=k) for k in counts]
        row(
            name,
            *(f"{r.num_evals.mean():,.0f}, {family.solved(r.x, data, enough):.3f}" for r in runs),
        )


def scanned(given: Any) -> None:
    """In a process of its own: print the share solved, both kinds of seconds, and the peak MB."""
    family, data, enough = drawn("diffusion", 10**6)
    start = time.perf_counter()
    seconds, results = cpu_seconds(lambda: swept(family, data, max_evals=100))
    wall, peak = time.perf_counter() - start, megabytes()
    print(json.dumps([family.solved(results.x, data, enough), wall, seconds, peak]))


def scan(given: Any) -> None:
    """A million fits of diffusion, at 100 evaluations each, with an empty cache."""
    table("Checkout", "Solved", "Seconds", "CPU seconds", "Peak MB of the process")
    for checkout in (None, given.beside) if given.beside else (None,):
        solved, *others = in_child("scanned", checkout=checkout)
        row(checkout or "This one", f"{solved:.4f}", *(f"{each:,.0f}" for each in others))


def large(given: Any) -> None:
    """`Streams` on shifted Rastrigin, turned by a discrete cosine transform, within 12,000."""
    from jax.scipy.fft import dct

    def rastrigin(x: Any, centre: Any) -> Any:
        z = dct(x - centre, norm="ortho")
        return jnp.sum(z * z + 6 * jnp.sin(jnp.pi * z) ** 2)

    table("n", "Solved", "Median evaluations", "Most")
    for n in map(int, given.only or (100, 1_000, 4_000)):
        centres = np.random.default_rng(n).uniform(-4, 4, (20, n)).astype("f4")
        problem = swa.Problem(rastrigin, -5.12, 5.12, (centres[0],), shape=n)
        limits = {"max_evals": 12_000, "target": 1e-3, "progress": False}
        results = swa.sweep(keys(20), problem, swa.Streams(), args=(centres,), **limits)
        evals = np.median(results.num_evals), results.num_evals.max()
        row(f"{n:,}", f"{results.success.sum()}/20", *(f"{each:,.0f}" for each in evals))


def main() -> None:
    every = speed, race, refill, confirm, scan, large, timed, raced, scanned, stopped
    parts = {each.__name__: each for each in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--only", nargs="+", help="names of families, or for large the sizes")
    parser.add_argument("--repeats", type=int, default=3, help="processes for each time")
    parser.add_argument("--starts", type=int, default=STARTS[0], help="of optimistix")
    parser.add_argument("--no-loop", dest="loop", action="store_false", help="of least_squares")
    parser.add_argument("--beside", metavar="FOLDER", help="another checkout, for speed and scan")
    given = parser.parse_args()
    if given.part not in ("timed", "raced", "scanned", "stopped"):
        header("optimistix", "scipy")
    parts[given.part](given)


if __name__ == "__main__":
    main()
