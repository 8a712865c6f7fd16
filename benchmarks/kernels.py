"""The kernels of each part of `Streams`, those of a fused `Adaptive`, and what merging them saves.

The time to compile grows with the kernels. On a GPU they are the cost of a run too, with the waits
for a predicate. The kinds of operation are read from the compiled program, and a profile shows how
often each one runs. A copy counts as a kernel.
"""

import collections
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import batches
import common
import hlo
import jax
import numpy as np
from throughput import CASES, LANES

import swa_jax as swa
from swa_jax._xla import compiler

PARTS = "tick", "review", "begin", "finish"


def parts(name: str, runs: int) -> list[int]:
    """Return the kernels that each part is compiled to, for so many problems of a family."""
    counts, compiled = {}, compiler.compiled

    def counting(*args: Any) -> Any:
        program = compiled(*args)
        text = program.as_text()
        counts[re.match(r"HloModule jit_(?:swa_)?([a-z]*)", text)[1]] = hlo.written(text)
        return program

    family, data, _ = batches.drawn(name, runs)
    with (
        mock.patch.dict(os.environ, SWA_JAX_CACHE=""),
        mock.patch.object(compiler, "compiled", counting),
    ):
        batches.swept(family, data, max_evals=batches.BUDGET)
    return [counts[part] for part in PARTS]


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

    program, totals = hlo.bodies(step.as_text()), collections.Counter()
    for op in (each for body in program.values() for each in body):
        if op.kind == "while" and op.turns is None:
            totals[op.kind] += ran[op.name] + ran[program[op.parts[0]][0].name]
        elif op.kind != "while":
            totals[op.kind if op.kind in hlo.CONTROL else "kernel"] += ran[op.name]
    each_round = (totals[kind] // rounds for kind in ("kernel", "while", "conditional"))
    in_tick = hlo.cost(program, hlo.loop_of(program, "swa_streams"))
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
    common.table("Family", "Runs", *(f"`{part}`" for part in PARTS))
    for name, runs in ("wells", 1), ("wells", 512), ("diffusion", 512):
        common.row(name, runs, *parts(name, runs))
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
