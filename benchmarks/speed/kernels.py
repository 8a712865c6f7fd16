"""The kernels of each part of the engine, and what merging them saves.

The time to compile grows with the kernels. A copy counts as one.
"""

import os
import re
import subprocess
import sys
import time
from typing import Any
from unittest import mock

import jax
import numpy as np

import swa_jax as swa
from benchmarks import common
from benchmarks.speed import batches, hlo
from swa_jax._xla import compiler

PARTS = "tick", "review", "begin", "finish"


def parts(method: Any, name: str, runs: int) -> list[int]:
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
        batches.swept(family, data, method=method, max_evals=batches.BUDGET)
    return [counts[part] for part in PARTS]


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
        command, env = (
            [sys.executable, "-m", "benchmarks.speed.kernels", name],
            {"SWA_JAX_MERGE_KERNELS": merge},
        )
        output = subprocess.run(command, env=os.environ | env, capture_output=True, check=True)
        return list(map(float, output.stdout.split()))

    ratios = np.median([np.divide(fresh("0"), fresh("1")) for _ in range(3)], axis=0)
    common.row(name, *MERGED[name][1:3], *(f"{each:.2f}x" for each in ratios))


def main() -> None:
    common.header()
    common.table("Method", "Family", "Runs", *(f"`{part}`" for part in PARTS))
    short = ("wells", 1), ("wells", 512), ("diffusion", 512)
    for method, cases in (swa.Streams(), short), (swa.Adaptive(), short[:1]):
        for name, runs in cases:
            common.row(type(method).__name__, name, runs, *parts(method, name, runs))
    common.table("Without merging", "n", "Runs", "Time to compile", "Time to run")
    for name in MERGED:
        compare(name)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(*seconds(sys.argv[1]))
    else:
        main()
