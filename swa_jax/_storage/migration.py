"""What files of older formats hold, in today's terms.

The states of formats 1 and 2 had no portable part, so it is gathered from their records. Those no
longer exist as classes, and come as named tuples of their stored fields.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._core.archive import Kept
from swa_jax._core.confirmations import Confirmations
from swa_jax._core.points import Point
from swa_jax._core.progress import NEVER, Patience, Progress, Trail
from swa_jax._fronts import pareto
from swa_jax._fronts.method import NUM_STARTS
from swa_jax._fronts.rows import Rows
from swa_jax._host.questions import Asked
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import rows
from swa_jax._problem.layout import Layout
from swa_jax._run.state import State
from swa_jax._search.findings import Findings
from swa_jax._storage import portable
from swa_jax._xla import modes


def result(fields: list[tuple[str, Any]], version: int) -> list[tuple[str, Any]]:
    """Return the fields of a result, with those that its format lacked."""
    added: dict[str, Any] = {}
    if version == 1:  # It violates no constraint, and has no error bars.
        like = dict(fields)["stationarity"]
        zeros = jax.tree.map(lambda a: (jnp if isinstance(a, Array) else np).zeros_like(a), like)
        added = {"violation": zeros, "multipliers": None, "covariance": None, "fun_error": None}
    known = dict(fields) | added
    known.setdefault("confirmations", None)
    if "x_error" not in known:
        known["x_error"] = _errors(known["x"], known["covariance"])
    known.setdefault("converged", None)
    return list(known.items())


def of_format_3(parts: dict[str, Any]) -> dict[str, Any]:
    """Return the parts of a state. Its origin said whether its method had been the default."""
    origin = parts["portable"]["origin"].removesuffix(", by default")
    return parts | {"portable": parts["portable"] | {"origin": origin}}


def _errors(x: Any, covariance: Any) -> Any:
    """Return the roots of its diagonal, shaped like the x of one run or of a batch."""
    if covariance is None:
        return None
    xp, leaves = jnp if isinstance(covariance, Array) else np, jax.tree.leaves(x)
    shapes = tuple(leaf.shape[covariance.ndim - 2 :] for leaf in leaves)
    layout = Layout(jax.tree.structure(x), shapes, tuple(leaf.dtype for leaf in leaves))
    return layout.unravel(xp.sqrt(xp.diagonal(covariance, axis1=-2, axis2=-1)))


def state(fields: dict[str, Any], static: tuple[Any, ...], version: int) -> State:
    """Return one state or a batch, rebuilt from what it had found."""
    spread, origin, veiled = (*static, False)[:3]
    if version == 1:
        fields = fields | {"_key": jax.random.key_data(fields["_key"])}
    gather = portable.for_each_run(_of_format_1 if version == 1 else _of_format_2, fields["done"])
    with jax.enable_x64(fields["_ledger"].target.dtype == np.float64), modes.own_modes():
        part = jax.device_get(jax.jit(gather)(fields))
    return portable.rebuilt(part | {"origin": origin, "spread": spread, "veiled": veiled})


def _part(old: dict[str, Any], starts: Any, record: Any, findings: Findings) -> dict[str, Any]:
    progress: Any = portable.PROGRESS.stored(record)
    if (wanted := getattr(record, "collection", None)) is not None:  # That was a table of its own.
        order = jnp.argsort(wanted.fun)
        findings = Findings(minima=rows(_minima(wanted), order))
        progress["wanted_minima"] = wanted.fun[order]
    if findings.minima is not None:  # Such a search now counts its confirmations.
        progress["confirmations"] = portable.CONFIRMATIONS.stored(
            Confirmations.none(jnp.int32(NEVER), record.target)
        )
    return {
        "done": old["done"],
        "weights": old["_weights"],
        "starts": portable.POINT.stored(starts),
        "progress": progress,
        "findings": portable.FINDINGS.stored(findings),
    }


def _minima(table: Any) -> Kept:
    return Kept(table.x, table.fun, jnp.isfinite(table.fun))


def _of_format_2(old: dict[str, Any]) -> dict[str, Any]:
    search, findings = old["_search"], Findings()  # With noise, only the best point is known.
    if hasattr(search, "table"):
        findings = Findings(minima=_minima(search.table))
    elif hasattr(search, "kept"):
        findings = Findings(archive=search.kept, rows=search.rows, scale=search.scale)
    if hasattr(search, "members"):
        optimizer = getattr(search.flow, "states", None)
        findings = findings._replace(members=search.members, optimizer=optimizer)
    elif hasattr(search, "anchor"):
        findings = findings._replace(least_violation=search.anchor.best)
    # It may have asked for points, but did not keep them.
    asked = portable.ASKED.stored(Asked.unknown(old["_starts"].x))
    rest = {"halt": old["_halt"], "seed": old["_seed"], "asked": asked}
    return _part(old, old["_starts"], old["_ledger"], findings) | rest


def _of_format_1(old: dict[str, Any]) -> dict[str, Any]:
    search, progress = old["_search"], _progress(old["_ledger"])
    if hasattr(search, "members"):
        starts, findings = Point(*search.members), Findings()
        if search.front is not None:
            findings = _front(Kept(*search.front), search.answer, jnp.ones_like(progress.best.fun))
        findings = findings._replace(members=starts, optimizer=search.optimizer)
    elif old["_weights"] is None:
        starts = jax.tree.map(lambda a: a[None], progress.best)
        findings = Findings(minima=_minima(search.pack.table))
    else:  # The archive holds the values of this point already.
        fun, grad = (jnp.full_like(a, jnp.nan) for a in (progress.best.fun, progress.best.grad))
        best = jax.tree.map(lambda a: a[None], Point(search.anchors.ledger.best.x, fun, grad))
        starts = jax.tree.map(lambda a: a.repeat(NUM_STARTS, axis=0), best)
        units = jnp.where(search.units > 0, search.units, 1)
        findings = _front(Kept(*search.kept), search.rows, units)._replace(least_violation=best)
    rest = {"halt": old["_fault"], "seed": random_bits.seed_from(old["_key"]), "asked": None}
    return _part(old, starts, progress, findings) | rest


def _front(kept: Kept, answer: Any, units: Array) -> Findings:
    return Findings(archive=kept, rows=Rows(*answer), scale=pareto.scale(kept, units))


def _progress(old: Any) -> Progress:
    best, never, spent = Point(*old.best), jnp.int32(NEVER), old.num_evals
    trail = old.trail and Trail(*old.trail)
    patience = Patience(never, spent, best.x, best.fun, never)
    return Progress(
        spent, spent, old.max_evals, jnp.int32(1), old.target, best, old.searched, patience, trail
    )
