"""One command for whoever has a GPU: does it agree with the CPU, and how fast is it?

In a clone, `python benchmarks/gpu.py` needs only JAX, optax and chex. It begins no further row once
most of its ten minutes are spent, and exits with an error if a check fails.
"""

import argparse
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))  # So it need not be installed.

import jax
import jax.numpy as jnp
import numpy as np

import swa_jax as swa
from benchmarks import common
from benchmarks.speed import batches, throughput

# Seconds from the start, after which each table begins no row. One takes up to a minute and a half.
AGREEMENT, THROUGHPUT, BATCHES = 150, 330, 520
PROBLEMS = 4_096
START = time.perf_counter()
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(32, 32)))[0].astype("f4")
CENTRE = np.linspace(-3, 2, 32, dtype="f4")


def in_time(rows: Iterable[Any], deadline: float) -> Iterator[Any]:
    for each in rows:
        if time.perf_counter() - START > deadline:
            print("\nThe other rows are left out for want of time.")
            return
        yield each


def funnel(x: jax.Array) -> jax.Array:
    z = TURN @ (x - CENTRE)
    return jnp.sum(z * z + 6 * jnp.sin(jnp.pi * z) ** 2)


def products() -> tuple[Any, float]:
    """A value from a batch of matrix products, over its exact value. TF32 is off by 1e-4."""
    starts = np.random.default_rng(1).uniform(-5, 5, (64, 32)).astype("f4")
    problem = swa.Problem(lambda x: jnp.sum((TURN @ x) ** 2), -5, 5, shape=32)
    options = {"starts": starts, "max_evals": 1, "progress": False}
    found = swa.sweep(common.keys(64), problem, swa.Streams(), **options)
    return found.fun / np.sum((starts.astype(float) @ TURN.T) ** 2, axis=1), 1e-5


def fits() -> tuple[Any, float]:
    """The median sum of squares of 256 fits, over that of their true parameters."""
    family, data, enough = batches.drawn("ringing", 256)
    return np.median(batches.swept(family, data, max_evals=400).fun / enough), 1e-3


def long_run() -> tuple[Any, float]:
    """The minimiser of a turned Rastrigin function, by `Adaptive`."""
    problem = swa.Problem(funnel, -5.12, 5.12, shape=32)
    return swa.run(jax.random.key(0), problem, max_evals=3_000, target=1e-6).x, 1e-3


def constraints() -> tuple[Any, float]:
    """The nearest point of a ball, and its multiplier."""
    problem = swa.Problem(
        lambda x: jnp.sum((x - CENTRE[:4]) ** 2), -2, 3, shape=4, ineq=lambda x: x @ x - 1
    )
    found = swa.run(jax.random.key(0), problem, max_evals=200)
    return np.append(found.x, found.multipliers.ineq), 1e-2


def agreement(device: Any) -> bool:
    """A search amplifies rounding, so only answers are compared, and not the ways to them.

    A check returns some numbers, and how far they may differ.
    """
    common.table("Check", "Difference from the CPU", "Allowed", "Repeats exactly")
    passed = []
    for check in in_time((products, fits, long_run, constraints), AGREEMENT):
        with jax.default_device(jax.devices("cpu")[0]):
            expected = np.asarray(check()[0])
        with jax.default_device(device):
            (got, allowed), (again, _) = jax.device_get((check(), check()))
        difference, repeats = np.abs(got - expected).max(), np.array_equal(got, again)
        common.row(check.__name__, f"{difference:.1e}", f"{allowed:.0e}", repeats)
        passed.append(difference <= allowed and repeats)
    return all(passed)


def time_per_evaluation() -> None:
    common.table("Problem", "n", "Seeds", "Floor, µs", "Adaptive")
    for name, n, seeds, ticks in in_time(throughput.CASES, THROUGHPUT):
        problem, method = swa.problems.get(name, n, shift=True), throughput.METHODS["Adaptive"]
        jobs = {"floor": throughput.floor(ticks), "ours": throughput.ours(method, ticks)}
        calls = {label: throughput.batched(job, seeds, problem) for label, job in jobs.items()}
        times = common.alternate(calls, repeats=3)
        floor, ours = (times[label] / int(call()[1].sum()) for label, call in calls.items())
        common.row(name, n, seeds, f"{floor * 1e6:.3g}", f"{ours / floor:.2f}x")


def many_problems() -> None:
    common.table(f"{PROBLEMS:,} problems", "First call, s", "Warm, s", "Solved")
    for name in in_time(batches.NAMED, BATCHES):
        family, data, enough = batches.drawn(name, PROBLEMS)
        solve = batches.by_sweep(family, data, None)
        first, warm = common.seconds(solve), common.seconds(solve)
        share = family.solved(solve(), data, enough)
        common.row(name, f"{first:.1f}", f"{warm:.3f}", f"{share:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu", action="store_true", help="try the script without a GPU")
    if not parser.parse_args().cpu and jax.default_backend() == "cpu":
        sys.exit('JAX finds no GPU. Install "jax[cuda12]" or "jax[cuda13]", or pass --cpu.')
    common.header()
    agrees = agreement(jax.devices()[0])
    time_per_evaluation()
    many_problems()
    print(f"\nThat took {time.perf_counter() - START:.0f} seconds.")
    if not agrees:
        sys.exit("This device does not agree with the CPU: see the first table.")


if __name__ == "__main__":
    main()
