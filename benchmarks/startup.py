"""How long is the wait for a first result?

Each figure comes from a new process, on float32 Rastrigin of 100 variables. The first call
includes tracing and compiling; the cached one finds JAX's persistent compilation cache filled.
"""

import json
import os
import subprocess
import sys
import tempfile
import time

import common
import jax
import numpy as np
import throughput

import swa_jax as swa

TICKS, REPEATS = 100, 3
JOBS = {"Sep-CMA-ES": throughput.evosax(TICKS)}
JOBS |= {name: throughput.ours(method, TICKS) for name, method in throughput.METHODS.items()}


def measure(name: str) -> list[float]:
    """The seconds to trace, to compile, and from the start to the first result."""
    inputs = jax.block_until_ready((jax.random.key(0), swa.problems.get("SF1", 100, shift=True)))
    start = time.perf_counter()
    lowered = jax.jit(JOBS[name]).lower(*inputs)
    traced = time.perf_counter()
    compiled = lowered.compile()
    ready = time.perf_counter()
    return [
        traced - start,
        ready - traced,
        ready - start + common.seconds(lambda: compiled(*inputs)),
    ]


def cold_and_cached(name: str) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {
            "JAX_COMPILATION_CACHE_DIR": cache,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # The parent may hold a GPU's memory.
        }
        command = [sys.executable, __file__, name]
        cold, cached = (json.loads(subprocess.check_output(command, env=env)) for _ in range(2))
    return [*cold, cached[-1]]


def report() -> None:
    times = np.median([[cold_and_cached(name) for name in JOBS] for _ in range(REPEATS)], axis=0)
    common.table("Solver", "Trace, s", "Compile, s", "Both, ratio", "First call, s", "Cached, s")
    for name, (trace, build, first, cached) in zip(JOBS, times, strict=True):
        ratio = (trace + build) / times[0, :2].sum()
        common.row(
            name, f"{trace:.1f}", f"{build:.1f}", f"{ratio:.1f}x", f"{first:.1f}", f"{cached:.1f}"
        )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1])))
    else:
        common.header("evosax")
        report()
