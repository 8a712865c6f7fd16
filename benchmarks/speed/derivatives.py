"""The solver inside a pipeline: the cost of a gradient, a layer that trains, an arm that tracks."""

import functools
import json
import runpy
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import swa_jax as swa
from benchmarks import common
from benchmarks.problems import families

LAYER = runpy.run_path(str(Path(__file__).parents[2] / "examples/energy.py"))
ACTIVATIONS = {"tanh": jnp.tanh, "ReLU": jax.nn.relu}
REPEATS, POSES, PATHS = 5, 300, 10
CASES = [(100, 20_000), (100, 200_000), (50_000, 2_000)]  # Dimension and budget.


def chain(x: jax.Array, centre: jax.Array) -> jax.Array:
    """Mild ripples and a coupling of neighbors, so that the Hessian is not diagonal."""
    z = x - centre
    return jnp.sum(z**2 + (1 - jnp.cos(2 * jnp.pi * z)) / 25) + jnp.sum(jnp.diff(z) ** 2)


def measure(n: int, budget: int) -> None:
    def loss(centre: jax.Array) -> jax.Array:
        problem = swa.Problem(chain, -5, 5, (centre,), shape=n)
        return jnp.sum(swa.run(jax.random.key(0), problem, max_evals=budget).x ** 2)

    centre = jax.random.uniform(jax.random.key(1), (n,), minval=-4, maxval=4)
    solve, grad = (jax.jit(f).lower(centre).compile() for f in (loss, jax.grad(loss)))
    times = common.alternate({"solve": lambda: solve(centre), "grad": lambda: grad(centre)}, 3)
    sizes = (f"{f.memory_analysis().temp_size_in_bytes / 1e6:.1f}" for f in (solve, grad))
    error = jnp.max(jnp.abs(grad(centre) - 2 * centre))
    common.row(
        f"{n:,}", f"{budget:,}", f"{times['grad'] / times['solve']:.2f}x", *sizes, f"{error:.0e}"
    )


def multistart(key: jax.Array, layers: Any, condition: jax.Array, energy: Callable) -> jax.Array:
    """Return what a user would write by hand: 8 starts of 25 steps, and the damped rule."""
    limit, slope = LAYER["LIMIT"], jax.grad(energy)
    fixed = jax.lax.stop_gradient((layers, condition))

    def descend(x: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(
            0, 25, lambda _, x: jnp.clip(x - 0.1 * slope(x, *fixed), -limit, limit), x
        )

    ends = jax.vmap(descend)(jax.random.uniform(key, (8, 2), jnp.float32, -limit, limit))
    x = ends[jnp.argmin(jax.vmap(lambda x: energy(x, *fixed))(ends))]
    free, gradient = jnp.abs(x) < limit, slope(x, layers, condition)
    hessian = jnp.where(jnp.outer(free, free), jax.hessian(energy)(x, *fixed), 0)
    step = jnp.linalg.solve(hessian + LAYER["DAMPING"] * jnp.eye(2), jnp.where(free, gradient, 0))
    return x - (step - jax.lax.stop_gradient(step))


def train(solver: str, activation: str) -> dict[str, float]:
    """Return the CPU seconds of the first step, and how the training went."""
    energy = functools.partial(LAYER["energy"], activation=ACTIVATIONS[activation])
    predict = functools.partial(LAYER["predict"] if solver == "ours" else multistart, energy=energy)
    step = jax.jit(functools.partial(LAYER["train_step"], predict=predict))
    layers, keys = LAYER["new_layers"](), list(common.keys(LAYER["STEPS"]))
    carry, times, losses = (layers, LAYER["OPTIMIZER"].init(layers)), [time.process_time()], []
    for key in keys:
        carry, loss = step(carry, key)
        losses.append(float(loss))
        times.append(time.process_time())
    fall, finite = losses[0] / np.mean(losses[-10:]), int(np.isfinite(losses).sum())
    return {"first": times[1] - times[0], "fall": fall, "finite": finite}


def compare_layers(activation: str) -> None:
    """Each training has a process of its own, so that nothing is compiled yet."""

    def fresh(solver: str) -> dict[str, float]:
        command = [sys.executable, "-m", "benchmarks.speed.derivatives", solver, activation]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)

    pairs = [(fresh("ours"), fresh("hand")) for _ in range(REPEATS)]
    first = np.array([[each["first"] for each in pair] for pair in pairs])
    seconds, ratio = np.median(first, axis=0), np.median(first[:, 0] / first[:, 1])
    common.row(
        activation,
        " / ".join(f"{each:.1f}" for each in seconds),
        f"{ratio:.2f}x",
        " / ".join(f"{each['fall']:.0f}x" for each in pairs[0]),
        " / ".join(str(each["finite"]) for each in pairs[0]),
    )


def layer_memory(budget: int) -> None:
    def predict(key: jax.Array, layers: Any, condition: jax.Array) -> jax.Array:
        problem = swa.Problem(LAYER["energy"], -2, 2, (layers, condition), shape=2)
        return swa.run(key, problem, swa.Streams(), max_evals=budget, damping=0.1).x

    step, layers = functools.partial(LAYER["train_step"], predict=predict), LAYER["new_layers"]()
    lowered = jax.jit(step).lower((layers, LAYER["OPTIMIZER"].init(layers)), jax.random.key(0))
    common.row(f"{budget:,}", f"{lowered.compile().memory_analysis().temp_size_in_bytes / 1e3:.0f}")


def smooth_path(seed: int, limits: np.ndarray) -> np.ndarray:
    """Return angles that swing by 0.5 round a posture whose shoulder, elbow and wrist are bent."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, POSES + 1)
    posture = rng.uniform(-0.3, 0.3, 7) * limits
    posture[1::2] = rng.choice([-1, 1], 3) * rng.uniform(0.9, 1.3, 3)
    return posture + 0.5 * np.sin(t[:, None] + rng.uniform(0, 2 * np.pi, 7))


def track(method: Any, dtype: str) -> None:
    arm = families.arm()
    lower, upper = arm.lower.astype(dtype), arm.upper.astype(dtype)

    def step(previous: jax.Array, goal: jax.Array) -> tuple[jax.Array, Any]:
        problem = swa.Problem(arm.fun, lower, upper, (goal,), residuals=True)
        result = swa.run(jax.random.key(0), problem, method, x0=previous, target=1e-8)
        return result.x, (result.success, result.num_evals, jnp.abs(result.x - previous).max())

    @jax.jit
    def follow(angles: jax.Array) -> Any:
        return jax.lax.scan(step, angles[0], jax.vmap(lambda a: arm.fun(a, 0))(angles[1:]))[1]

    paths = [smooth_path(seed, upper).astype(dtype) for seed in range(PATHS)]
    reached, evals, moves = common.stack(map(follow, paths))
    common.row(
        type(method).__name__,
        dtype,
        f"{reached.sum():,} of {reached.size:,}",
        f"{evals.mean():.1f}",
        f"{np.median(moves.max(axis=1)):.3f} / {moves.max():.3f}",
        f"{np.sum(moves.max(axis=1) <= 0.05)} of {PATHS}",
    )


def main() -> None:
    common.header("optax")
    common.table("Layer", "First step, CPU s", "Ratio", "Fall of the loss", "Finite steps")
    for activation in ACTIVATIONS:
        compare_layers(activation)
    common.table("Budget", "A training step's memory, kB")
    for budget in (200, 20_000):
        layer_memory(budget)
    jax.config.update("jax_enable_x64", True)
    common.table("Method", "Dtype", "Reached", "Evaluations", "Largest move", "Paths within 0.05")
    for method in (swa.Streams(), swa.Adaptive()):
        for dtype in ("float32", "float64"):
            track(method, dtype)
    common.table("n", "Budget", "Time of grad", "Solve, MB", "Grad, MB", "Error")
    for case in CASES:
        measure(*case)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(train(*sys.argv[1:])))
    else:
        main()
