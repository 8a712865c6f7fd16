"""The race: seconds per success, the best peer's over ours. Run nothing else beside it.

Each problem has a heat, in which every peer gets a few seconds. The fastest to succeed go on, and
so does the favourite, which may need longer. Then come three finals: warm, as the first solve of a
new process, and for 1,000 instances. Last comes the race of `batches.py`, on small problems.
"""

import argparse
import contextlib
import multiprocessing
import os
import signal
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import swa_jax as swa
from benchmarks import common
from benchmarks.speed import batches
from benchmarks.speed.events import EVENTS, Clock, Event, Instance, Solver

OURS = "swa-jax"
SEEDS, PROCESSES, INSTANCES = 20, 3, 1_000
SWEPT = "SF1, n = 50", "SF3, n = 10", "Sum of 5 peaks"
# Imports are on nobody's clock, so each new process is forked from one that has done only these.
# evosax itself would start XLA's threads, which a fork loses.
LIBRARIES = ["swa_jax", "scipy.stats", "cma", "flax.linen", "pymoo.algorithms.moo.nsga2"]
PAUSE = 0.05  # Seconds. BLAS threads spin on after a call, and would slow whichever solver is next.


class Tally(NamedTuple):
    seconds: float = 0
    successes: int = 0
    runs: int = 0

    @staticmethod
    def of(parts: Iterable[Any]) -> "Tally":
        return Tally(*map(sum, zip(Tally(), *parts, strict=True)))

    @property
    def each(self) -> float:
        return self.seconds / self.successes if self.successes else np.inf

    def __str__(self) -> str:
        return f"{self.each:.2g} ({self.successes:,}/{self.runs:,})"


class OutOfTime(BaseException):
    """No solver catches it."""


@contextlib.contextmanager
def at_most(seconds: float) -> Iterator[None]:
    """Compiled code runs on to its end."""

    rang = False

    def ring(*_: Any) -> None:
        nonlocal rang
        rang = True
        raise OutOfTime

    signal.signal(signal.SIGALRM, ring)
    try:
        try:
            signal.setitimer(signal.ITIMER_REAL, seconds, 0.5)
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except (OutOfTime, Exception):
        # An extension module may turn the alarm into an error of its own, as jaxlib does.
        if not rang:
            raise


def timed(solver: Solver, instance: Instance, seed: int, limit: float = 1e6) -> Tally:
    """A run that is cut short has failed."""
    time.sleep(PAUSE)
    start, won = Clock.now(), False
    with at_most(limit):
        won = bool(solver(instance, seed))
    return Tally(Clock.now() - start, int(won), 1)


def fill_cache(name: str) -> None:
    configure()
    event = EVENTS[name]()
    for seed in range(PROCESSES):
        event.plain(event.make(seed), seed)


def prepare(name: str) -> Event:
    """Compile every solver. This is on nobody's clock, so two processes share it."""
    with ProcessPoolExecutor(1) as process:
        filled, event = process.submit(fill_cache, name), EVENTS[name]()
        problem, options = event.make(SEEDS)
        for peer in event.peers.values():
            peer((problem, options | {"max_evals": 200}), SEEDS)
        event.jitted((problem, options), SEEDS)
        filled.result()
    return event


def heat(event: Event, seconds: float) -> dict[str, float]:
    """The seconds per success of the peers that succeed, least first. It has seeds of its own."""
    tallies = dict.fromkeys(event.peers, Tally())
    for name, peer in event.peers.items():
        for seed in range(SEEDS, 2 * SEEDS):
            # One that is far behind already need not go on.
            lead = min(tally.each for tally in tallies.values())
            if (left := min(seconds, 10 * lead) - tallies[name].seconds) > 0:
                tallies[name] = Tally.of([tallies[name], timed(peer, event.make(seed), seed, left)])
    ranked = sorted(tallies, key=lambda name: tallies[name].each)
    return {name: tallies[name].each for name in ranked if tallies[name].successes}


def warm(event: Event, rivals: set[str], seconds: float) -> dict[str, Tally]:
    """All take turns. The peers share so many seconds, after which they begin no run."""
    runs = {solver: [] for solver in (OURS, *rivals)}
    for seed in range(SEEDS):
        instance = jax.block_until_ready(event.make(seed))
        runs[OURS].append(timed(event.jitted, instance, seed))
        for peer in rivals:
            if Tally.of(runs[peer]).seconds < seconds / len(rivals):
                runs[peer].append(timed(event.peers[peer], instance, seed))
    return {solver: Tally.of(tallies) for solver, tallies in runs.items()}


def first_solve(name: str, solver: str, seed: int) -> Tally:
    configure()
    event = EVENTS[name]()
    solve = event.plain if solver == OURS else event.peers[solver]
    return timed(solve, jax.block_until_ready(event.make(seed)), seed)


def first_solves(name: str, event: Event, rivals: set[str]) -> dict[str, Tally]:
    """Each is in a new process, which finds the solver's code on disk and not the objective's."""
    runs = {solver: [] for solver in (OURS, *rivals)}
    for seed in range(PROCESSES):
        for solver, tallies in runs.items():
            with ProcessPoolExecutor(1) as process:
                tallies.append(process.submit(first_solve, name, solver, seed).result())
    return {solver: Tally.of(tallies) for solver, tallies in runs.items()}


def swept(event: Event) -> Tally:
    instances = [event.make(seed) for seed in range(INSTANCES)]
    args, (problem, options) = common.stack(each[0].args for each in instances), instances[0]
    keys, start = jax.block_until_ready(common.keys(INSTANCES)), time.perf_counter()
    results = swa.sweep(keys, problem, args=args, progress=False, **options)
    return Tally(time.perf_counter() - start, int(results.success.sum()), INSTANCES)


class Line(NamedTuple):
    problem: str
    ours: Tally
    peer: str
    theirs: Tally

    @staticmethod
    def of(problem: str, tallies: dict[str, Tally]) -> "Line":
        peer = min(tallies.keys() - {OURS}, key=lambda each: tallies[each].each)
        return Line(problem, tallies[OURS], peer, tallies[peer])


def race(name: str, given: Any) -> dict[str, Line]:
    event = prepare(name)
    ranked, favourite = heat(event, given.heat), next(iter(event.peers))
    # A heat is short, so a close second goes on too.
    fastest = [peer for peer in ranked if ranked[peer] < 3 * min(ranked.values())][:2]
    line = Line.of(name, warm(event, {favourite, *fastest}, given.final))
    # The favourite compiles little, so it may win this final though it has lost that one.
    lines = {
        "warm": line,
        "first": Line.of(name, first_solves(name, event, {favourite, line.peer})),
    }
    if name in SWEPT:
        lines["swept"] = line._replace(ours=swept(event))
    return lines


def show(title: str, lines: list[Line], slowest: float = 0) -> None:
    """The mean is over the problems on which the peer succeeds, and needs at least so long."""
    common.table(title, OURS, "Best peer", "Its seconds", "Ratio")
    ratios = []
    for problem, ours, peer, theirs in lines:
        ratio, counts = theirs.each / ours.each, slowest <= theirs.each < np.inf
        ratios += [ratio] * counts
        cells = peer, theirs, f"{ratio:.3g}x" if counts else f"({ratio:.2g}x)"
        common.row(problem, ours, *(cells if theirs.successes else ("None succeeds", "", "")))
    if ratios:
        common.row("Geometric mean", "", "", "", f"{np.exp(np.mean(np.log(ratios))):.3g}x")


def configure() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--heat", type=float, default=2, help="each peer's seconds in a heat")
    parser.add_argument("--final", type=float, default=20, help="the peers' in the warm final")
    parser.add_argument("--only", nargs="+", default=[""], help="the beginnings of problems' names")
    given = parser.parse_args()
    configure()
    multiprocessing.set_start_method("forkserver")
    multiprocessing.set_forkserver_preload(LIBRARIES)
    common.header("scipy", "cma", "evosax", "pymoo")
    names, start = [name for name in EVENTS if name.startswith(tuple(given.only))], time.time()
    with tempfile.TemporaryDirectory() as cache:
        # This process may hold a GPU's memory.
        os.environ |= {"SWA_JAX_CACHE": cache, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        races = []
        for name in names:
            races.append(race(name, given))
            print(f"{time.time() - start:.0f} s", *races[-1].values(), file=sys.stderr)
    for final, title, slowest in (
        ("warm", "Warm", 0),
        ("first", "First solve", 1),
        ("swept", f"{INSTANCES:,} instances", 0),
    ):
        show(title, [lines[final] for lines in races if final in lines], slowest)
    if families := [name for name in batches.NAMED if name.startswith(tuple(given.only))]:
        batches.race(argparse.Namespace(only=families))


if __name__ == "__main__":
    main()
