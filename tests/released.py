"""The runs behind the stored files in tests/data.

Run as a script under a release, it writes that release's files: `python released.py FOLDER`.
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from support import METHODS, options, problem

import swa_jax as swa


class Case(NamedTuple):
    problem: swa.Problem
    method: Any
    options: dict
    steps: int  # Before the state was stored.


def named(x):
    return jnp.sum((x["w"] - 0.3) ** 2 - jnp.cos(9 * (x["w"] - 0.3)) + 1) + (x["b"] - 1) ** 2


ADAPTIVE, CLASSIC, STEEPEST = METHODS
ADAM = swa.Classic(population_size=6, downstream=optax.adam(0.1))
WEIGHTS = np.array([[1.0, 4.0], [1.0, 1.0], [4.0, 1.0]])


def cases():
    one, two = problem(ripple=2.0), problem(2)
    tree = swa.Problem(named, {"w": jnp.full((5, 10), -2, "float32"), "b": 0}, 2)
    every = {
        f"{type(method).__name__} {m}": Case(task, method, options(m) | {"max_evals": 1_500}, 4)
        for method in METHODS
        for m, task in ((1, one), (2, two))
    }
    return every | {
        "fresh": Case(one, ADAPTIVE, {"max_evals": 1_500, "history": True}, 0),
        "target": Case(one, ADAPTIVE, {"max_evals": 1_500, "history": True, "target": 1e-9}, 1),
        "done": Case(one, ADAPTIVE, {"max_evals": 300, "history": True}, 99),
        "tree": Case(tree, swa.Adaptive(num_streams=2), {"max_evals": 3_000}, 6),
        "filling": Case(two, ADAPTIVE, options(2) | {"max_evals": 1_500}, 18),
        "front done": Case(two, ADAPTIVE, options(2) | {"max_evals": 600}, 99),
        "weights": Case(two, ADAPTIVE, {"max_evals": 1_500, "weights": WEIGHTS}, 3),
        "adam": Case(one, ADAM, {"max_evals": 600}, 5),
        "Classic done": Case(two, CLASSIC, options(2) | {"max_evals": 600}, 99),
    }


BATCHES = "Adaptive 1", "Adaptive 2", "Classic 1"
SWEEPS = "Adaptive 1", "Classic 2", "adam"


def sweep(name, path):
    task, method, settings, _ = cases()[name]
    keys = jax.random.split(jax.random.key(5), 6)
    return swa.sweep(keys, task, method, batch_size=2, checkpoint=path, progress=False, **settings)


def stepped(key, case):
    state = swa.init(key, case.problem, case.method, **case.options)
    for _ in range(case.steps):
        state = swa.step(state, case.problem, case.method)
    return state, swa.finish(state, case.problem, case.method)


def write(folder):
    from swa_jax._sweep.batches import Batches

    # Each entry is a state and what `finish` made of it.
    stored = {name: stepped(jax.random.key(3), case) for name, case in cases().items()}
    for name in BATCHES:
        runs = [stepped(jax.random.key(seed), cases()[name]) for seed in (1, 2)]
        stored[f"batch of {name}"] = jax.tree.map(lambda *leaves: jnp.stack(leaves), *runs)
    with mock.patch.object(np, "savez", np.savez_compressed):
        swa.save(folder / "states.npz", stored)

    solve = Batches.solve
    for name in SWEEPS:
        with (
            mock.patch.object(Batches, "solve", lambda b, i: solve(b, i) if i < 4 else 1 / 0),
            mock.patch.object(np, "savez", np.savez_compressed),
        ):
            try:
                sweep(name, folder / f"{name.replace(' ', '_')}.npz")
            except ZeroDivisionError:
                print(f"{name}: stopped after 4 runs of 6")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]))
