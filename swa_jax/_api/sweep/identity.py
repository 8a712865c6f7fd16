"""What makes two sweeps the same one."""

from typing import Any

import jax
import numpy as np
import optax

from swa_jax._api.sweep.runs import Runs
from swa_jax._classic import optax_step
from swa_jax._core.progress import NEVER
from swa_jax._problem.differentiable import (
    Function,
    as_function,
    first_that_works,
    of_moving,
    shapes,
)
from swa_jax._problem.fingerprint import digest, fingerprint, lasting_digest
from swa_jax._problem.objective import Objective
from swa_jax._run.state import describe
from swa_jax._search.protocol import Method

METHOD = "method, size or dtype"


def identify(runs: Runs) -> dict[str, Any]:
    """Return a digest of each part of the sweep, under the name that an error gives it."""
    keys, objective, method, options = runs.stacked
    (captured, args), layout = objective.params, objective.signature.layout
    first, fun = runs.first.objective, runs.problem.fun
    unlimited = options.confirmations is None or np.all(options.confirmations == NEVER)
    return {
        "parts": {
            "keys": digest(keys),
            "bounds": digest(objective.bounds, layout.shapes),
            "args": digest(args),
            METHOD: method_digest(objective, method),
            "max_evals": digest(options.max_evals),
            "target": digest(options.target),
            "patience": digest(options.patience),
            "x0": digest(options.x0),
            "weights": digest(options.weights),
            "history": digest(options.history),
            "tolerance": digest(options.tolerance),
            "minima": digest(options.minima),
            "confirmations": digest(None if unlimited else options.confirmations),
        },
        "name": getattr(fun, "__qualname__", type(fun).__qualname__),
        "versions": f"jax {jax.__version__}, optax {optax.__version__}",
        "code": {
            "objective": digest(first.program.digest, captured),
            "objective's derivative": lasting_digest(_custom_derivative(first)),
            "downstream": lasting_digest(downstream_of(first, method)),
            "sample or hop": lasting_digest(landings_of(first, method)),
        },
    }


def method_digest(objective: Objective, method: Method) -> str:
    return digest(describe(objective, method), method)


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Return the names of the parts in which two sweeps differ.

    Other versions of JAX trace the same code differently, so then only its name can tell.
    """
    parts = [name for name, stored in old["parts"].items() if new["parts"][name] != stored]
    if old["versions"] != new["versions"]:
        return parts + ["objective"] * (old["name"] != new["name"])
    return parts + [name for name, stored in old["code"].items() if new["code"].get(name) != stored]


def _custom_derivative(objective: Objective) -> Any:
    """Return a trace of the gradient if the objective has custom rules, which only that shows."""
    jaxpr, leaves = objective.program.jaxpr, len(objective.signature.layout.shapes)
    if not fingerprint(jaxpr).has_rules:
        return None
    moving = tuple(range(len(jaxpr.constvars), len(jaxpr.constvars) + leaves))

    def trace(call: Function) -> Any:
        def gradient(*inputs: Any) -> Any:
            outputs, pull_back = jax.vjp(
                of_moving(call, inputs, moving), *(inputs[i] for i in moving)
            )
            return pull_back(outputs)

        return jax.make_jaxpr(gradient)(*shapes([*jaxpr.constvars, *jaxpr.invars]))

    return first_that_works(jaxpr, as_function(jaxpr), trace)[0]


def downstream_of(objective: Objective, method: Any) -> Any:
    """Return the trace of any optax transformation, since it keeps its settings in closures."""
    if (downstream := getattr(method, "downstream", None)) is None:
        return None

    def update(x: Any) -> Any:
        value_fn, state = optax.tree_utils.tree_sum, downstream.init(x)
        extras = {"value": value_fn(x), "grad": x, "value_fn": value_fn}
        return optax_step.apply(downstream, state, x, **extras)

    return jax.make_jaxpr(update)(objective.signature.layout.unravel(objective.box.lower))


def landings_of(objective: Objective, method: Any) -> tuple[Any, ...]:
    """Return the traces of the user's `sample` and `hop`."""
    key, x = jax.random.key(0), objective.unravel(objective.box.lower)
    given = {"sample": (key,), "hop": (key, x)}
    return tuple(
        jax.make_jaxpr(function)(*arguments)
        for name, arguments in given.items()
        if (function := getattr(method, name, None)) is not None
    )
