"""The part of a state that every release can read, and the search that is rebuilt from it.

It is a tree of dicts whose keys never change; docs/storage.md lists them. A rebuilt search begins
anew, but knows all that the old one had found.
"""

import ast
import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from swa_jax._classic.method import Classic
from swa_jax._classic.steepest_descent import SteepestDescent
from swa_jax._core.archive import Kept
from swa_jax._core.confirmations import Confirmations
from swa_jax._core.constraints import Kinds, Limits
from swa_jax._core.points import Box, Constraints, Linear, Point
from swa_jax._core.progress import Convergence, Patience, Progress, Trail
from swa_jax._core.task import Task
from swa_jax._fronts.rows import Rows
from swa_jax._host.differences import Differences
from swa_jax._host.questions import Asked
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import rows
from swa_jax._problem.layout import Layout
from swa_jax._run import state as states
from swa_jax._run.options import serving
from swa_jax._run.state import State
from swa_jax._search.adaptive import Adaptive
from swa_jax._search.findings import Findings
from swa_jax._search.protocol import Method
from swa_jax._search.streams import Streams
from swa_jax._xla import modes

_METHODS = {kind.__name__: kind for kind in (Adaptive, Streams, Classic, SteepestDescent)}


@dataclasses.dataclass(frozen=True)
class _Record:
    """A record of the solver as a dict. A change to the record must keep these keys."""

    kind: Any
    keys: str  # Of the dict. "key=field" names a field that is called otherwise.
    inner: dict[str, "_Record"] = dataclasses.field(default_factory=dict)

    def _fields(self) -> list[tuple[str, str]]:
        return [(word.partition("=")[0], word.rpartition("=")[2]) for word in self.keys.split()]

    def stored(self, record: Any) -> dict[str, Any] | None:
        """Return the dict. A record of an older format lacks some fields, which become None."""
        if record is None:
            return None
        values = {key: getattr(record, field, None) for key, field in self._fields()}
        return values | {key: each.stored(values[key]) for key, each in self.inner.items()}

    def built(self, values: dict[str, Any] | None) -> Any:
        if values is None:
            return None
        values = values | {key: each.built(values.get(key)) for key, each in self.inner.items()}
        return self.kind(**{field: values.get(key) for key, field in self._fields()})


POINT = _Record(
    Point,
    "x fun grad constraints linear",
    {
        "constraints": _Record(Constraints, "values grad violation excess surcharge"),
        "linear": _Record(Linear, "residuals jacobian total sandwich"),
    },
)
CONFIRMATIONS = _Record(Confirmations, "wanted count=total fun lowest_start")
PROGRESS = _Record(
    Progress,
    "num_evals max_evals points=spent price points_to_target=searched target tolerance tolerances "
    "best fun_error=error patience confirmations history=trail wanted_minima "
    "convergence",
    {
        "best": POINT,
        "patience": _Record(Patience, "evals since x fun deadline"),
        "confirmations": CONFIRMATIONS,
        "convergence": _Record(Convergence, "x fun only_rounding"),
        "history": _Record(Trail, "num_evals fun"),
    },
)
_KEPT = _Record(Kept, "x fun valid violation")
FINDINGS = _Record(
    Findings,
    "minima members optimizer archive rows scale least_violation",
    {
        "minima": _KEPT,
        "members": POINT,
        "archive": _KEPT,
        "rows": _Record(
            Rows,
            "x fun weights stationarity limits",
            {"limits": _Record(Limits, "violation multipliers")},
        ),
        "least_violation": POINT,
    },
)
ASKED = _Record(Asked, "x probes wanted known outdated")
DIFFERENCES = _Record(
    Differences, "precision noise floor site due retries budget spare spent checked trusted"
)


def of(state: State) -> dict[str, Any]:
    """Return the portable part of a state, or of a batch of them."""
    described = {"origin": state._origin, "spread": state._spread, "veiled": state._veiled}
    method = _method(state._origin, state._weights, state._progress.error, state._hosted)
    return described | {
        "hosted": state._hosted,
        "done": state.done,
        "halt": state._halt,
        "seed": state._seed,
        "weights": state._weights,
        "damping": state._damping,
        "problem": state._problem,
        "starts": POINT.stored(state._starts),
        "progress": PROGRESS.stored(state._progress),
        "findings": FINDINGS.stored(method.findings(state._search)),
        "asked": ASKED.stored(state._asked),
        "differences": DIFFERENCES.stored(state._differences),
    }


def template(part: dict[str, Any]) -> State:
    """Return the shapes that the state has in this release."""
    with _precision_of(part), modes.own_modes():
        return _rebuild_all.eval_shape(*_split(part))


def rebuilt(part: dict[str, Any]) -> State:
    """Return a state that goes on from what this one had found."""
    rounds = not jax.config.jax_enable_x64 and _is_double(part)  # pyright: ignore[reportAttributeAccessIssue]
    with _precision_of(part), modes.own_modes():
        state = _rebuild_all(*_split(part))
    return jax.device_get(state) if rounds else state  # JAX would round it, so it stays in NumPy.


def for_each_run(function: Callable[[Any], Any], done: Any) -> Callable[[Any], Any]:
    """Return a function of one run as one of a batch of runs, whose shape is that of `done`."""
    return functools.reduce(lambda inner, _: jax.vmap(inner), range(np.ndim(done)), function)


def _is_double(part: dict[str, Any]) -> bool:
    return part["progress"]["target"].dtype == np.float64


def _precision_of(part: dict[str, Any]) -> Any:
    return jax.enable_x64(jax.config.jax_enable_x64 or _is_double(part))  # pyright: ignore[reportAttributeAccessIssue]


def _split(part: dict[str, Any]) -> tuple[Any, ...]:
    static = "origin", "spread", "veiled"
    arrays = {key: each for key, each in part.items() if key not in (*static, "hosted")}
    return *map(part.get, static), _is_hosted(part), arrays


def _is_hosted(part: dict[str, Any]) -> bool:
    """Return whether Python evaluates the run's objective.

    Before format 4, only the points that it had asked for tell.
    """
    return part.get("hosted", part["asked"] is not None)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _rebuild_all(
    origin: str, spread: bool, veiled: bool, hosted: bool, arrays: dict[str, Any]
) -> State:
    def rebuild(arrays: dict[str, Any]) -> State:
        if not veiled:
            return _rebuild(origin, spread, hosted, arrays)
        state = _rebuild(origin, spread, hosted, modes.unveiled(arrays))
        return dataclasses.replace(modes.veiled(state), _veiled=True)

    return for_each_run(rebuild, arrays["done"])(arrays)


def _rebuild(origin: str, spread: bool, hosted: bool, part: dict[str, Any]) -> State:
    method = _method_of(origin, hosted, part)
    task = dataclasses.replace(_task(origin, part), spread=spread)
    progress, starts = PROGRESS.built(part["progress"]), POINT.built(part["starts"])
    if task.kinds.total and progress.tolerances is None:  # In format 2 they were all the same.
        progress = progress._replace(tolerances=jnp.full(task.kinds.total, progress.tolerance))
    if progress.convergence is None:  # Before format 4, any best point counted as converged.
        last = Convergence(progress.best.x, progress.best.value.min(), jnp.zeros((), bool))
        progress = progress._replace(convergence=last)
    # With the old seed, it would make the same descents again.
    seed = jnp.where(
        progress.spent > 0, random_bits.fold(part["seed"], progress.spent), part["seed"]
    )
    state = states.unbegun(origin, seed, task, method, starts, progress, part["halt"], part["done"])
    state = states.with_findings(state, task, method, FINDINGS.built(part["findings"]))
    asked = ASKED.built(part["asked"])
    asked = asked and asked._replace(outdated=~part["done"])
    known, damping = DIFFERENCES.built(part.get("differences")), part.get("damping")
    state = dataclasses.replace(state, _damping=damping, _problem=part.get("problem"))
    return dataclasses.replace(state, _asked=asked, _differences=known)


def _method_of(origin: str, hosted: bool, part: dict[str, Any]) -> Method:
    method = _method(origin, part["weights"], part["progress"]["fun_error"], hosted)
    if (stored := part["findings"]["optimizer"]) is None:
        return method
    # The user's transformation is not stored, so this one only begins with a state like its own.
    like = optax.GradientTransformation(lambda params: rows(stored, 0), optax.identity().update)
    return dataclasses.replace(method, downstream=like)  # pyright: ignore[reportArgumentType]


def _method(origin: str, weights: Any, error: Any, hosted: bool) -> Method:
    """Return a method of the sizes that an origin names, as in `Streams(num_streams=1)`."""
    name, settings = origin.partition(")")[0].split("(")
    pairs = re.findall(r"(\w+)=(\w+)", settings)
    method = _METHODS[name](**{key: ast.literal_eval(value) for key, value in pairs})
    return serving(method, several=weights is not None, noisy=error is not None, hosted=hosted)


def _task(origin: str, part: dict[str, Any]) -> Task:
    """Return a task of the right shapes. The box is not stored, so one point stands for it."""
    progress, counts = part["progress"], re.search(r"(\d+) ineq and (\d+) eq", origin)
    x = part["starts"]["x"][..., 0, :]
    return Task(
        Box(x, x),
        part["weights"],
        float(np.finfo(x.dtype).eps),
        layout=Layout.of(x),
        kinds=Kinds(*map(int, counts.groups() if counts else ())),
        integers=np.ones(x.shape[-1], bool) if "integer(s)" in origin else None,
        linear=progress["best"]["linear"] is not None,
        noisy=progress["fun_error"] is not None,
        wide=False,
    )
