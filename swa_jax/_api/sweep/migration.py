"""What checkpoints of formats 1 to 3 need, so that their sweeps go on.

They know traced code by a digest of its printed text, which has colours in a terminal.
"""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax.extend.core import Literal

from swa_jax._api.sweep.identity import METHOD, downstream_of, landings_of, method_digest
from swa_jax._api.sweep.runs import Runs
from swa_jax._core.progress import NEVER
from swa_jax._problem.fingerprint import digest
from swa_jax._problem.objective import as_written
from swa_jax._run.result import Result
from swa_jax._search.adaptive import Adaptive
from swa_jax._search.streams import Streams
from swa_jax._storage import files as storage
from swa_jax._xla.walker import inner_jaxprs

LAST_BY_TEXT = 3  # The last of those formats.
_DERIVATIVE = "objective's constants or derivative"


def was_adaptive(path: Any, runs: Runs) -> bool:
    """Return whether `Adaptive()` began this checkpoint, as the default of formats 1 and 2."""
    path, adaptive = storage.check_path(path), Adaptive()
    if not isinstance(runs.first.method, Streams) or not path.exists():
        return False
    parts = storage.read_header(path).get("sweep", {}).get("parts", {})
    return parts.get(METHOD) == method_digest(runs.first.objective, adaptive)


def results(stored: Result, runs: Runs) -> Result:
    """Return stored runs with the fields that the new ones will have."""
    _, objective, _, options = runs.first
    if options.confirmations is not None and stored.confirmations is None:
        stored = dataclasses.replace(stored, confirmations=0 * stored.num_evals)
    if stored.weights is None and not objective.signature.noisy:
        stored = dataclasses.replace(stored, converged=stored.success)
    return stored


def identities(runs: Runs, today: dict[str, Any]) -> Callable[[dict[str, Any]], dict[str, Any]]:
    """Return a function that completes a stored identity, and keeps only the code that differs."""
    texts = functools.cache(lambda: [_code(runs, colours) for colours in (False, True)])
    defaults = {"patience": np.int32(NEVER), "tolerance": None, "minima": None}
    defaults = {name: digest(each) for name, each in (defaults | {"confirmations": None}).items()}

    def translated(old: dict[str, Any]) -> dict[str, Any]:
        same = old["versions"] == today["versions"]
        code = {
            name: "another"
            for name, stored in old["code"].items()
            if same and all(each.get(name, stored) != stored for each in texts())
        }
        return old | {"parts": defaults | old["parts"], "code": code}

    return translated


def _code(runs: Runs, colours: bool) -> dict[str, str]:
    def text(jaxpr: Any) -> str:
        lines = jaxpr.replace(eqns=[each for each in jaxpr.eqns if each.outvars])
        return re.sub(r"0x[0-9a-f]+", "", lines.pretty_print(use_color=colours))

    _, objective, method, _ = runs.first
    program, update = (
        as_written(runs.problem, objective.signature),
        downstream_of(objective, method),
    )
    landings = landings_of(objective, method)
    code = {
        "objective": digest(text(program.jaxpr), objective.params[0]),
        "downstream": digest(update and (text(update.jaxpr), update.consts)),
        "downstream's constants": digest(update and list(_constants(update))),
        "sample or hop": digest([(text(each.jaxpr), list(_constants(each))) for each in landings]),
    }
    # That of a fit also covers the solver's own treatment of residuals, which has changed.
    if not objective.signature.residuals:
        sloped = text(program.sloped.jaxpr), *_constants(program.sloped)
        code[_DERIVATIVE] = digest([*_constants(program.jaxpr), *sloped])
    return code


def _constants(jaxpr: Any) -> Iterator[Any]:
    """Yield all the values inside it, at any depth. Its text leaves out the arrays among them."""
    yield from getattr(jaxpr, "consts", ())
    equations = [each for each in jaxpr.eqns if each.outvars]
    variables = [var for each in equations for var in each.invars]
    variables += getattr(jaxpr, "jaxpr", jaxpr).outvars
    yield from (var.val for var in variables if isinstance(var, Literal))
    for equation in equations:
        for inner in inner_jaxprs(equation):
            yield from _constants(inner)
