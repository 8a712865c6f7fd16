"""The runs behind the stored files in tests/data.

Run as a script under the release of format 3, it writes its files: `python released.py FOLDER`.
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from support import METHODS, options, problem, values_at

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


def cases_of_format_2():
    """What format 1 could not hold."""
    one, two, budget = problem(ripple=2.0), problem(2), {"max_evals": 1_500, "history": True}
    fit = swa.Problem(decay, [0.1, 0.1], [9, 9], residuals=True, log=True)
    limited = swa.Problem(one.fun, -3, 3, one.args, shape=3, ineq=plane, integer=[0, 0, 1])
    front = swa.Problem(two.fun, -3, 3, two.args, shape=3, ineq=plane)
    noisy = swa.Problem(jittered, -3, 3, shape=2, noisy=True)
    return cases() | {
        "short": Case(one, None, {"max_evals": 400, "history": True}, 2),
        "fit": Case(fit, ADAPTIVE, budget, 3),
        "constrained": Case(limited, ADAPTIVE, budget, 3),
        "constrained front": Case(front, ADAPTIVE, options(2) | budget, 6),
        "noisy": Case(noisy, ADAPTIVE, budget | {"max_evals": 6_000}, 25),
        "minima": Case(one, ADAPTIVE, budget | {"minima": 3}, 5),
    }


def cases_of_format_3():
    """One state of each kind of search. The "short" one is of `Streams`, by default."""
    older = cases_of_format_2()
    robust = swa.Problem(decay, [0.1, 0.1], [9, 9], residuals=True, loss="soft_l1", f_scale=0.01)
    return {name: older[name] for name in ("Adaptive 1", "Adaptive 2", "noisy", "minima")} | {
        "short": older["short"]._replace(steps=1),
        "robust": Case(robust, None, {"max_evals": 400, "history": True}, 1),
    }


def decay(x):
    t = jnp.linspace(0, 3, 12)
    return x[0] * jnp.exp(-x[1] * t) - 2 * jnp.exp(-0.7 * t) - 0.01 * jnp.sin(9 * t)


def plane(x, *_):
    return x[0] + x[1] + 0.6


def jittered(x, key):
    return jnp.sum((x - 0.5) ** 2) + 0.01 * jax.random.normal(key)


class Outside(NamedTuple):
    """A run that was stored while its points were away."""

    objectives: int
    gradients: bool
    method: Any
    tells: int

    @property
    def problem(self):
        external = swa.External(objectives=self.objectives, gradients=self.gradients)
        return swa.Problem(external, -3, 3, shape=3)

    def answers(self, x):
        task = problem(self.objectives, ripple=2.0)
        grad = jax.vmap(jax.jacrev(lambda x: values_at(task, x)))(x)
        return {"fun": np.array(values_at(task, x)), "grad": grad if self.gradients else None}

    def begun(self):
        """The state, and the points that it has asked for."""
        task, settings = self.problem, options(self.objectives) | {"max_evals": 600}
        state = swa.init(jax.random.key(3), task, self.method, **settings)
        for _ in range(self.tells):
            x = swa.ask(state, task, self.method)
            state = swa.tell(state, task, self.method, **self.answers(x))
        return state, swa.ask(state, task, self.method)


OUTSIDE = {
    "at the start": Outside(1, True, None, 0),
    "gradients": Outside(1, True, None, 14),
    "differences": Outside(1, False, None, 3),
    "front": Outside(2, True, None, 5),
    "Classic": Outside(1, True, CLASSIC, 3),
}
BATCHES = "Adaptive 1", "Adaptive 2", "Classic 1"
SWEEPS = "Adaptive 1", "Classic 2", "adam"
OUTSIDE_OF_FORMAT_3 = "gradients", "differences"
# Whether each was begun in a terminal, where JAX prints a trace in colours.
SWEEPS_OF_FORMAT_3 = {"short": False, "robust": True, "adam": True}


def sweep(name, path):
    task, method, settings, _ = (cases_of_format_2() | cases_of_format_3())[name]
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
    key, every = jax.random.key(3), cases_of_format_3()
    stored = {name: stepped(key, case) for name, case in every.items()}
    stored |= {f"asked {name}": OUTSIDE[name].begun() for name in OUTSIDE_OF_FORMAT_3}
    fit, _, settings, _ = every["robust"]
    stored["result"] = swa.run(key, fit, **settings)
    stored["profile"] = swa.profile(key, fit, stored["result"])
    with mock.patch.object(np, "savez", np.savez_compressed):
        swa.save(folder / "states.npz", stored)

    solve = Batches.solve
    for name, coloured in SWEEPS_OF_FORMAT_3.items():
        with (
            mock.patch.object(Batches, "solve", lambda b, i: solve(b, i) if i < 4 else 1 / 0),
            mock.patch.object(np, "savez", np.savez_compressed),
            mock.patch("jax._src.pretty_printer.CAN_USE_COLOR", coloured),
        ):
            try:
                sweep(name, folder / f"{name.replace(' ', '_')}.npz")
            except ZeroDivisionError:
                print(f"{name}: stopped after 4 runs of 6")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]))
