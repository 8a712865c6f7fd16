"""What older files hold: above all states of format 1, whose records no longer exist.

A search is rebuilt from what it has found: its best point and known minima, its members, or its
rows and archive. Its count, budget, target and history are kept.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._methods import ledger as ledgers
from swa_jax._methods.adaptive import minima, windows
from swa_jax._methods.adaptive import state as single
from swa_jax._methods.adaptive import streams as streaming
from swa_jax._methods.adaptive.fronts import search as several
from swa_jax._methods.adaptive.fronts.anchors import Anchor
from swa_jax._methods.adaptive.streams import Home
from swa_jax._methods.archive import Kept
from swa_jax._methods.classic import population
from swa_jax._methods.classic.iteration import Updates
from swa_jax._methods.classic.line_search import LineSearch
from swa_jax._methods.fronts.rows import Rows
from swa_jax._methods.ledger import NEVER, Ledger, Patience
from swa_jax._methods.points import Box, Point
from swa_jax._methods.protocol import DONE, RESUME
from swa_jax._numerics import noise
from swa_jax._run.state import FIRST_PHASES, State


def state_of_format_1(fields: dict[str, Any], static: tuple[Any, ...]) -> State:
    """One state or a batch. Its records come as named tuples of their stored fields."""
    rebuild = functools.partial(_state, *static)
    for _ in range(np.ndim(fields["done"])):
        rebuild = jax.vmap(rebuild)
    fields = fields | {"_key": jax.random.key_data(fields["_key"])}
    if fields["_ledger"].target.dtype != np.float64 or jax.config.jax_enable_x64:  # pyright: ignore[reportAttributeAccessIssue]
        return jax.jit(rebuild)(fields)
    with jax.enable_x64():
        return jax.device_get(jax.jit(rebuild)(fields))


def result_of_format_1(fields: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    """Its fields. It violates no constraint, and has no error bars."""
    like = dict(fields)["stationarity"]
    zeros = jax.tree.map(lambda a: (jnp if isinstance(a, Array) else np).zeros_like(a), like)
    added = {"violation": zeros, "multipliers": None, "covariance": None, "fun_error": None}
    return [*fields, *added.items()]


def _state(spread: bool, origin: str, old: dict[str, Any]) -> State:
    seed, ledger, weights = noise.seed_from(old["_key"]), _ledger(old["_ledger"]), old["_weights"]
    if hasattr(old["_search"], "members"):
        search = _population(seed, old["_search"], weights)
        starts = search.members
    elif weights is None:
        search, starts = _search(seed, old["_search"]), jax.tree.map(lambda a: a[None], ledger.best)
    else:
        search = _front_search(seed, old["_search"], ledger)
        starts = jax.tree.map(lambda a: a.repeat(several.NUM_STARTS, axis=0), search.anchor.best)
    phase = jnp.where(old["done"], *(jnp.int32(FIRST_PHASES.index(n)) for n in (DONE, RESUME)))
    return State(
        old["done"], phase, old["_fault"], seed, starts, ledger, search, weights, spread, origin
    )


def _ledger(old: Any) -> Ledger:
    best, never, spent = Point(*old.best), jnp.int32(NEVER), old.num_evals
    trail = old.trail and ledgers.Trail(*old.trail)
    patience = Patience(never, spent, best.x, best.fun, never)
    return Ledger(
        spent, spent, old.max_evals, jnp.int32(1), old.target, best, old.searched, patience, trail
    )


def _search(seed: Array, old: Any) -> single.Search:
    streams = old.pack.streams
    window = windows.first(jnp.full_like(streams.descent.x[0], jnp.inf))
    new = single.from_streams(seed, streaming.start(streams.descent.x), old.sky.rain.centre, window)
    return new._replace(
        round=new.round._replace(number=old.steps),
        streams=new.streams._replace(home=Home(*streams.home)),
        table=minima.of(*old.pack.table),
    )


def _front_search(seed: Array, old: Any, ledger: Ledger) -> several.Search:
    anchor, own = old.anchors, _ledger(old.anchors.ledger)
    # The archive holds the values of the best point already.
    fun, grad = (jnp.full_like(a, jnp.nan)[None] for a in (ledger.best.fun, ledger.best.grad))
    anchor = Anchor(
        anchor.turn,
        anchor.weights,
        Box(*anchor.box),
        _search(noise.fold(seed, 0), anchor.search),
        own,
        ledger.spent - own.spent,
        Point(own.best.x[None], fun, grad),
        own.best.fun,
        anchor.improved,
    )
    parts = old.units, old.placing, Kept(*old.kept), Rows(*old.rows)
    return several.from_parts(noise.fold(seed, 1), anchor, *parts)


def _population(seed: Array, old: Any, weights: Any) -> population.Population:
    members, zero = Point(*old.members), jnp.int32(0)
    no = jnp.zeros(len(members.x), bool)
    if old.optimizer is None:
        flow = LineSearch(members.x, members.x[:, 0], members.fun, no, no, zero)
    else:
        flow = Updates(old.optimizer, no, zero)
    new = population.gather(seed, members, flow, old.front and Kept(*old.front), weights)
    return new._replace(rows=old.answer and Rows(*old.answer))
