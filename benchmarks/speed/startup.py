"""How long is the wait for a first result?

Each figure is the median over new processes, which take turns. The clock runs from the call to the
answer, so tracing and compiling count. Unless stated, the objective is shifted float32 Rastrigin of
20 variables, with 5,000 evaluations.
"""

import argparse
import functools
import json
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import swa_jax as swa
from benchmarks import common, peers
from benchmarks.speed import throughput

SIZE, BUDGET = 20, 5_000
EXAMPLE = Path(__file__).parents[2] / "examples/predators.py"

Family = Callable[[float], swa.Problem]


def rastrigin(depth: float) -> swa.Problem:
    """Each depth gives a function that was never seen, with a constant of its own."""

    def fun(x: jax.Array, centre: jax.Array) -> jax.Array:
        return jnp.sum((x - centre) ** 2 + depth * (1 - jnp.cos(2 * jnp.pi * (x - centre))))

    centre = np.random.default_rng(0).uniform(-4, 4, SIZE).astype("float32")
    return swa.Problem(fun, -5.12, 5.12, (centre,), shape=SIZE)


def ackley(depth: float) -> swa.Problem:
    """The same for Ackley's function, whose search has more parts to compile."""

    def fun(x: jax.Array, centre: jax.Array) -> jax.Array:
        spread, waves = jnp.mean((x - centre) ** 2), jnp.mean(jnp.cos(2 * jnp.pi * (x - centre)))
        return -5 * depth * jnp.exp(-0.2 * jnp.sqrt(spread)) - jnp.exp(waves)

    return swa.Problem(fun, -32.0, 32.0, rastrigin(depth).args, shape=SIZE)


def unrolled(x: jax.Array, centre: jax.Array) -> jax.Array:
    """Coupled pendulums, integrated by a Python loop, which is slow to compile."""
    angle, speed = x - centre, jnp.zeros_like(x)
    for coupling in np.random.default_rng(0).normal(size=(100, SIZE, SIZE)).astype("float32"):
        speed = coupling @ jnp.sin(angle) / 20 + jnp.tanh(coupling.T @ speed / 20)
        angle += speed / jnp.sqrt(1 + speed @ speed)
    return jnp.sum(angle**2 + speed**2)


def solve(problem: swa.Problem, seed: int = 0, **options: float) -> float:
    key = jax.block_until_ready(jax.random.key(seed))
    return common.seconds(lambda: swa.run(key, problem, **{"max_evals": BUDGET} | options))


def sep_cma_es(family: Family, seed: int) -> dict[str, float]:
    inputs = jax.block_until_ready((jax.random.key(seed), family(3)))
    job = jax.jit(throughput.evosax(BUDGET // throughput.LANES))
    return {f"{family.__name__} unit": common.seconds(lambda: job(*inputs))}


def empty(family: Family, seed: int) -> dict[str, float]:
    return {f"{family.__name__} empty": solve(family(3), seed)}


def filled(family: Family, seed: int) -> dict[str, float]:
    name = family.__name__
    return {f"{name} filled": solve(family(4), seed), f"{name} another": solve(family(5), seed)}


def warm(seed: int) -> dict[str, float]:
    problem, key = rastrigin(5), jax.random.key(seed)
    jobs = {
        "stepwise": lambda: swa.run(key, problem, max_evals=BUDGET).num_evals,
        "scipy": lambda: peers.solve("L-BFGS-B", problem, -np.inf, BUDGET, seed).evals,
    }
    return {name: t / int(jobs[name]()) for name, t in common.alternate(jobs).items()}


def slow(seed: int) -> dict[str, float]:
    easy = rastrigin(3)
    return {"slow": solve(swa.Problem(unrolled, easy.lower, easy.upper, easy.args), seed)}


def slow_alone(seed: int) -> dict[str, float]:
    easy = rastrigin(3)
    job = jax.jit(jax.value_and_grad(unrolled))
    return {"slow alone": common.seconds(lambda: job(easy.lower, *easy.args))}


def fit(name: str) -> Callable[[int], dict[str, float]]:
    def measure(seed: int) -> dict[str, float]:
        jax.config.update("jax_enable_x64", True)
        example = runpy.run_path(str(EXAMPLE))
        problem, target = jax.block_until_ready(example["make_problem"]()), example["SOLVED"]
        key, best = jax.block_until_ready(jax.random.key(seed)), []
        if name == "fit by SciPy":
            job = lambda: best.append(peers.solve("L-BFGS-B", problem, target, 10_000, seed).best)  # noqa: E731
        else:
            job = lambda: best.append(float(swa.run(key, problem, target=target).fun))  # noqa: E731
        seconds = common.seconds(job)
        return {name: seconds if best[0] <= target else np.inf}

    return measure


FITS = "fit, empty", "fit, filled", "fit by SciPy"
FAMILIES = rastrigin, ackley
JOBS: dict[str, Callable[[int], dict[str, float]]] = {
    f"{family.__name__} {job.__name__}": functools.partial(job, family)
    for family in FAMILIES
    for job in (sep_cma_es, empty, filled)
}
JOBS |= {job.__name__: job for job in (warm, slow, slow_alone)} | {name: fit(name) for name in FITS}
CALLS = {
    "empty": "empty cache",
    "filled": "new process, filled cache, an objective never seen",
    "another": "same process, another objective",
}
# What is timed, and its baseline.
ROWS = {
    f"{name.title()}, {label}": (f"{name} {call}", f"{name} unit", "Sep-CMA-ES")
    for name in (family.__name__ for family in FAMILIES)
    for call, label in CALLS.items()
}
ROWS |= {
    "An objective that is slow to compile, filled cache": ("slow", "slow alone", "Its gradient"),
    "Warm, for each evaluation": ("stepwise", "scipy", "L-BFGS-B"),
    "The diffrax fit, empty cache": ("fit, empty", "fit by SciPy", "L-BFGS-B"),
    "The diffrax fit, filled cache": ("fit, filled", "fit by SciPy", "L-BFGS-B"),
}


def in_new_processes(seed: int) -> dict[str, float]:
    times = {}
    with tempfile.TemporaryDirectory() as cache:
        # The parent may hold a GPU's memory.
        env = os.environ | {"SWA_JAX_CACHE": cache, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        env.pop("JAX_COMPILATION_CACHE_DIR", None)
        for name in JOBS:
            if name.endswith("empty"):
                shutil.rmtree(cache)
                os.mkdir(cache)
            command = [
                sys.executable,
                "-m",
                "benchmarks.speed.startup",
                "--job",
                name,
                "--seeds",
                str(seed),
            ]
            times |= json.loads(subprocess.check_output(command, env=env))
    return times


def report(seeds: int = 5) -> None:
    runs = [in_new_processes(seed) for seed in range(seeds)]
    times = {name: np.median([run[name] for run in runs]) for name in runs[0]}
    common.table("From the call to the answer", "Seconds", "Baseline", "Its seconds", "Ratio")
    for label, (ours, theirs, baseline) in ROWS.items():
        ratio = f"{times[ours] / times[theirs]:.2f}x"
        common.row(label, f"{times[ours]:.3g}", baseline, f"{times[theirs]:.3g}", ratio)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--job", choices=JOBS, help="one measurement, for the seed --seeds")
    options = parser.parse_args()
    if options.job:
        print(json.dumps(JOBS[options.job](options.seeds)))
    else:
        common.header("evosax", "scipy", "diffrax")
        report(options.seeds)
