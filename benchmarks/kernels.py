"""The kernels of a fused run, and how often the host must wait for a predicate.

On a GPU those are its cost. The kinds of operation are read from the compiled program, and a
profile shows how often each one runs. A copy counts as a kernel. A second table shows what it
saves to merge kernels.
"""

import collections
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import common
import jax
import numpy as np
from throughput import CASES, LANES

import swa_jax as swa

FREE = "parameter", "get-tuple-element", "tuple", "bitcast", "constant"
CONTROL = "while", "conditional", "call"


class Operation(NamedTuple):
    name: str
    kind: str
    line: str


def bodies(text: str) -> dict[str, list[Operation]]:
    def operations(body: str) -> list[Operation]:
        found = re.findall(r"^(\s+(?:ROOT )?%(\S+) = .*? ([\w-]+)\(.*)", body, re.M)
        return [Operation(name, kind, line) for line, name, kind in found if kind not in FREE]

    found = re.findall(r"^(?:ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text, re.S | re.M)
    return {name: operations(body) for name, body in found}


def measure(problem: swa.Problem, ticks: int) -> list[int]:
    method = swa.Adaptive(num_streams=LANES)
    state = swa.init(jax.random.key(0), problem, method, max_evals=LANES * ticks)
    step = jax.jit(swa.step, donate_argnums=0).lower(state, problem, method).compile()
    rounds = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            while not state.done:
                state, rounds = step(state, problem, method), rounds + 1
        profile = jax.profiler.ProfileData.from_file(str(*Path(folder).glob("**/*.xplane.pb")))
        events = (each for plane in profile.planes for line in plane.lines for each in line.events)
        ran = collections.Counter(event.name for event in events)

    program, totals = bodies(step.as_text()), collections.Counter()
    for name, kind, line in (each for body in program.values() for each in body):
        if kind == "while" and "known_trip_count" not in line:
            body = program[re.findall(r"body=%([\w.-]+)", line)[0]]
            totals[kind] += ran[name] + ran[body[0].name]
        elif kind != "while":
            totals[kind if kind in CONTROL else "kernel"] += ran[name]
    loops = (re.findall(r"body=%([\w.-]+)", op.line) for ops in program.values() for op in ops)
    tick = max(
        (program[name] for names in loops for name in names),
        key=lambda body: sum("swa_streams" in each.line for each in body),
    )
    each_round = (totals[kind] // rounds for kind in ("kernel", "while", "conditional"))
    in_tick = len(tick), sum(each.kind in CONTROL for each in tick)
    return [*in_tick, int(state.num_evals) // rounds, *each_round]


# The method, the size, the runs under `vmap`, and their budget.
MERGED = {
    "Streams": (swa.Streams(), 4, 256, 400),
    "Adaptive": (swa.Adaptive(), 100, 1, 100_000),
}


def seconds(name: str) -> tuple[float, float]:
    """Return the CPU time to compile some runs, and the time to do them."""
    method, n, runs, budget = MERGED[name]
    problem, keys = swa.problems.get("SF1", n, shift=True), common.keys(runs)

    def one(key: jax.Array) -> jax.Array:
        return swa.run(key, problem, method, max_evals=budget).x

    start = time.process_time()
    solve = jax.jit(jax.vmap(one) if runs > 1 else lambda keys: one(keys[0])).lower(keys).compile()
    compiling = time.process_time() - start
    return compiling, common.alternate({"runs": lambda: solve(keys)})["runs"]


def compare(name: str) -> None:
    """The switch is read on import, so each measurement has a process of its own."""

    def fresh(merge: str) -> list[float]:
        command, env = [sys.executable, __file__, name], {"SWA_JAX_MERGE_KERNELS": merge}
        output = subprocess.run(command, env=os.environ | env, capture_output=True, check=True)
        return list(map(float, output.stdout.split()))

    ratios = np.median([np.divide(fresh("0"), fresh("1")) for _ in range(3)], axis=0)
    common.row(name, *MERGED[name][1:3], *(f"{each:.2f}x" for each in ratios))


def main() -> None:
    common.header()
    columns = "Evaluations a round", "Its kernels", "Its `while` predicates", "Its `cond`s"
    common.table("Problem", "n", "Kernels a tick", "Its waits", *columns)
    for name, n, _, ticks in CASES:
        counts = measure(swa.problems.get(name, n, shift=True), ticks)
        common.row(name, n, *(f"{each:,}" for each in counts))
    common.table("Without merging", "n", "Runs", "Time to compile", "Time to run")
    for name in MERGED:
        compare(name)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(*seconds(sys.argv[1]))
    else:
        main()
