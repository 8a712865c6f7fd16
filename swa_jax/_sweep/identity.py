"""What makes two sweeps the same one."""

import hashlib
from typing import Any

import jax
import numpy as np
import optax

from swa_jax._checks import is_key
from swa_jax._methods.classic import optax_step
from swa_jax._methods.progress import NEVER
from swa_jax._methods.protocol import Method
from swa_jax._problem.jaxprs import constants, text
from swa_jax._problem.objective import Objective, as_written
from swa_jax._run.state import describe
from swa_jax._sweep.runs import Runs

METHOD = "method, size or dtype"


def identify(runs: Runs) -> dict[str, Any]:
    """A digest of each part of the sweep, under the name that an error gives it."""
    keys, objective, method, options = runs.stacked
    (captured, args), layout = objective.params, objective.signature.layout
    program, fun = as_written(runs.problem, objective.signature), runs.problem.fun
    update = _downstream(method, layout.unravel(runs.first.objective.box.lower))
    # The text of a trace leaves out the arrays inside it, and any custom derivative.
    hidden = [*constants(program.jaxpr), text(program.sloped.jaxpr), *constants(program.sloped)]
    unlimited = options.confirmations is None or np.all(options.confirmations == NEVER)
    return {
        "parts": {
            "keys": _digest(keys),
            "bounds": _digest(objective.bounds, layout.shapes),
            "args": _digest(args),
            METHOD: method_digest(objective, method),
            "max_evals": _digest(options.max_evals),
            "target": _digest(options.target),
            "patience": _digest(options.patience),
            "x0": _digest(options.x0),
            "weights": _digest(options.weights),
            "history": _digest(options.history),
            "tolerance": _digest(options.tolerance),
            "minima": _digest(options.minima),
            "confirmations": _digest(None if unlimited else options.confirmations),
        },
        "name": getattr(fun, "__qualname__", type(fun).__qualname__),
        "versions": f"jax {jax.__version__}, optax {optax.__version__}",
        "code": {
            "objective": _digest(text(program.jaxpr), captured),
            "objective's constants or derivative": _digest(hidden),
            "downstream": _digest(update and (text(update.jaxpr), update.consts)),
            "downstream's constants": _digest(update and list(constants(update))),
            "sample or hop": _digest(_landings(runs.first.objective, method)),
        },
    }


def method_digest(objective: Objective, method: Method) -> str:
    return _digest(describe(objective, method), method)


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Other versions of JAX trace the same code differently, so then only its name can tell."""
    # Older formats lack some parts.
    defaults = {"patience": np.int32(NEVER)} | dict.fromkeys(
        ("tolerance", "minima", "confirmations")
    )
    stored = {name: _digest(value) for name, value in defaults.items()} | old["parts"]
    parts = [name for name, digest in stored.items() if new["parts"][name] != digest]
    if old["versions"] != new["versions"]:
        return parts + ["objective"] * (old["name"] != new["name"])
    return parts + [name for name, digest in old["code"].items() if new["code"][name] != digest]


def _downstream(method: Any, x: Any) -> Any:
    """An optax transformation keeps its settings in closures, which only tracing shows."""
    if (downstream := getattr(method, "downstream", None)) is None:
        return None

    def update(x: Any) -> Any:
        value_fn, state = optax.tree_utils.tree_sum, downstream.init(x)
        extras = {"value": value_fn(x), "grad": x, "value_fn": value_fn}
        return optax_step.apply(downstream, state, x, **extras)

    return jax.make_jaxpr(update)(x)


def _landings(objective: Objective, method: Any) -> Any:
    """Return the code and the constants of the user's `sample` and `hop`."""
    key, x = jax.random.key(0), objective.unravel(objective.box.lower)
    given = {"sample": (key,), "hop": (key, x)}
    traces = [
        jax.make_jaxpr(function)(*arguments)
        for name, arguments in given.items()
        if (function := getattr(method, name, None)) is not None
    ]
    return [(text(each.jaxpr), list(constants(each))) for each in traces]


def _digest(*trees: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(trees):
        array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        digest.update(f"{array.dtype.name}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()[:32]
