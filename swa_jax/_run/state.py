"""A run in progress: how it begins, and how a tick and a review change it."""

import dataclasses
import re
import zlib
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core import constraints
from swa_jax._core.confirmations import Confirmations
from swa_jax._core.points import Linear, Point
from swa_jax._core.progress import Progress, unspent
from swa_jax._core.task import Batch, Task, static
from swa_jax._linalg import random_bits
from swa_jax._linalg.arrays import along, choose
from swa_jax._problem.objective import Objective
from swa_jax._run.options import Options, traced_fault
from swa_jax._run.result import Status
from swa_jax._search.adaptive import Adaptive
from swa_jax._search.findings import Findings
from swa_jax._search.protocol import Method, Search
from swa_jax._search.streams import Streams


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """A run in progress: a pytree whose shapes and dtypes stay fixed from step to step.

    Only `done` and `num_evals` are public. Read everything else through `finish`.
    """

    done: Array
    _tick: Array  # The number of the next one in its round.
    _halt: Array  # The status of invalid input or of a stop from outside, or else RUNNING.
    _seed: Array
    _starts: Point  # They have no values.
    _progress: Progress
    _search: Search
    _weights: Array | None
    _spread: bool = static()
    _origin: str = static()
    _veiled: bool = static(False)  # It was made while JAX checked for NaN, and holds none.
    _hosted: bool = static(False)  # As its method is.
    _asked: Any = None  # The points that `ask` gives. The drivers never see them.
    _damping: Array | None = None  # Of the result's derivatives.
    _differences: Any = None  # If `ask` gives probes. Nor do the drivers see this,
    _problem: Array | None = None  # or the checksums of the problem that `init` was given.

    @property
    def num_evals(self) -> Array:
        known = self._differences
        return self._progress.num_evals if known is None else self._progress.num_evals + known.spent


def describe(objective: Objective, method: Method) -> str:
    """Return what a state must agree with."""
    text = (
        f"{method.describe()} on {objective.size} variables and {objective.num_objectives} "
        f"objective(s) in {objective.signature.dtype}"
    )
    if (logs := objective.logs) is not None:
        text += f", with log on {logs.mask.sum()} (pattern {zlib.crc32(logs.marks):08x})"
    if (marks := objective.integer) is not None:
        text += f", with {sum(marks)} integer(s) (pattern {zlib.crc32(marks):08x})"
    if (marks := objective.box.periodic) is not None:
        text += f", with {sum(marks)} periodic (pattern {zlib.crc32(marks):08x})"
    if (kinds := objective.signature.kinds).total:
        text += f", with {kinds.ineq} ineq and {kinds.eq} eq"
    signature = objective.signature
    fit = ", with residuals" + " and their Jacobian" * signature.linear
    fit += f", {signature.loss} loss" * bool(signature.loss)
    fit += ", absolute sigma" * signature.absolute_sigma
    return text + fit * signature.residuals + ", with noise" * signature.noisy


def method_of(state: State) -> Method:
    """Return the method that made a state. The paper's methods have settings that it lacks."""
    name, count = re.match(r"(\w*)\((?:num_streams=(\d+))?", state._origin).groups()  # pyright: ignore[reportOptionalMemberAccess]
    kind = Streams if name == "Streams" else Adaptive
    return kind() if count is None else kind(num_streams=int(count))


def begin(origin: str, words: Array, task: Task, method: Method, options: Options) -> State:
    """Return a run that is about to evaluate its starts. `words` are the data of its key."""
    seed, (given, n), dtype = random_bits.seed_from(words), options.x0.shape, options.x0.dtype
    drawn = random_bits.dice(
        random_bits.fold(seed, 0), (max(method.num_starts(task) - given, 0), n), dtype
    )
    x = task.rounded(
        jnp.concatenate([options.x0, method.draw_starts(task, drawn, random_bits.fold(seed, 2))])
    )
    unknown = (jnp.full((len(x), *task.values, *more), jnp.nan, dtype) for more in ((), (n,)))
    tolerances = None
    if task.kinds.total:
        tolerances = jnp.full(task.kinds.total, jnp.where(options.relative, 0, options.tolerance))
    starts = as_points(task, tolerances, x, *unknown)
    limits = options.max_evals, options.price, options.target, options.patience
    limits = jax.tree.map(jnp.asarray, limits)
    progress = unspent(starts, *limits, history=options.history)
    progress = progress._replace(tolerance=options.tolerance, tolerances=tolerances)
    if options.minima is not None:
        progress = progress._replace(wanted_minima=jnp.full(options.minima, jnp.inf, dtype))
    if task.noisy:
        progress = progress._replace(error=jnp.full((), jnp.inf, dtype))
    if options.confirmations is not None:
        confirmations = Confirmations.none(jnp.asarray(options.confirmations), progress.target)
        progress = progress._replace(confirmations=confirmations)
    fault = traced_fault(task, method, options, len(x))
    done = fault != Status.RUNNING.value
    # A tick spends whatever budget it finds, even in an invalid run.
    progress = progress._replace(max_evals=jnp.where(done, 0, progress.max_evals))
    state = unbegun(origin, random_bits.fold(seed, 1), task, method, starts, progress, fault, done)
    return dataclasses.replace(state, _damping=options.damping)


def unbegun(
    origin: str,
    seed: Array,
    task: Task,
    method: Method,
    starts: Point,
    progress: Progress,
    halt: Array,
    done: Array,
) -> State:
    """Return a state whose search has taken no step."""
    state = State(
        done=done,
        _tick=jnp.int32(0),
        _halt=halt,
        _seed=seed,
        _starts=starts,
        _progress=progress,
        _search=method.init(seed, task, starts, progress),
        _weights=task.weights,
        _spread=task.spread,
        _origin=origin,
        _hosted=method.hosted,
    )
    return _within_budget(state)


def _within_budget(state: State) -> State:
    """Return it with no more points wanted than it can pay for. It is done if that leaves none."""
    search = state._search
    batch = search.batch.within(jnp.where(state.done, 0, state._progress.remaining))
    return dataclasses.replace(
        state, done=~batch.wanted.any(), _search=search._replace(batch=batch)
    )


def with_findings(state: State, task: Task, method: Method, found: Findings) -> State:
    """Give an `unbegun` state what an earlier search had found."""
    progress = state._progress
    search = method.with_findings(state._search, task, progress, found)
    # Until its starts are evaluated, it may as well begin again.
    goes_on = state.done | (progress.spent >= len(state._starts.x))
    search = choose(goes_on, search, state._search)
    return _within_budget(dataclasses.replace(state, _search=search))


def ticked(
    state: State, task: Task, method: Method, offer: Any, values: Array, slopes: Array
) -> tuple[State, Any]:
    """Return the state after a tick with the objective at its batch, and the entry for its log."""
    search, wanted = state._search, state._search.batch.wanted
    progress, points = evaluated(task, state._progress, search.batch, values, slopes)
    progress, core, batch, entry = method.tick(task, progress, search.core, points, wanted, offer)
    search = search._replace(batch=batch._replace(wanted=batch.wanted & wanted.any()), core=core)
    return dataclasses.replace(state, _progress=progress.marked(), _search=search), entry


def reviewed(state: State, task: Task, method: Method) -> State:
    """Return the state after a review. It is done if that wants no further point."""
    progress, search = method.review(task, state._progress, state._search)
    if progress.best is not state._progress.best:
        progress = progress.marked()
    if search.batch is not state._search.batch:
        wanted = search.batch.wanted & ~state.done
        search = search._replace(batch=search.batch._replace(wanted=wanted))
    done = ~search.batch.wanted.any()
    return dataclasses.replace(state, done=done, _progress=progress, _search=search)


def with_own_part(
    state: State, task: Task, method: Method, value: Callable[[Array], Array] | None
) -> State:
    """Return the state after the part of a review that holds the user's code."""
    progress, search = method.own_part(task, state._progress, state._search, value)
    return dataclasses.replace(state, _progress=progress, _search=search)


def evaluated(
    task: Task, progress: Progress, batch: Batch, values: Array, slopes: Array
) -> tuple[Progress, Point]:
    """Return the progress with a batch counted, and its points, which may have no slopes."""
    values = choose(batch.wanted, values, jnp.nan)
    grad, sloped = _marked(task, batch.x, values, slopes), True
    if batch.sloped is not None:
        grad, sloped = jnp.where(batch.sloped, grad, jnp.nan), batch.sloped
    chex.assert_shape(values, (len(batch.x), *task.values))
    chex.assert_shape(grad, (*values.shape, task.size))
    progress = _widened(task, progress, batch.x, values, grad)
    points = as_points(task, progress.tolerances, batch.x, values, grad)
    return progress.charge(batch.cost, sloped), points


def with_points(
    state: State, task: Task, method: Method, count: Array, told: tuple[Any, ...] | None
) -> State:
    """Charge a run for evaluations that its search has not asked for.

    If their points, values and gradients are `told`, the best of them is kept.
    """
    progress, search = state._progress.charge(count), state._search
    if told is not None:
        x, fun, grad = told
        grad = _marked(task, x, fun, grad)
        progress = _widened(task, progress, x, fun, grad)
        points = as_points(task, progress.tolerances, x, fun, grad)
        progress = progress.enter(points)
        search = method.with_points(search, points)
    return _within_budget(dataclasses.replace(state, _progress=progress.marked(), _search=search))


def _marked(task: Task, x: Array, fun: Array, grad: Array | None) -> Array:
    """Return gradients in which NaN means that there is none.

    A component that was computed as NaN becomes infinite. On a bound it points so that the bound
    holds the variable, since a root or a logarithm often has no slope just there.
    """
    if grad is None:
        return jnp.full((*fun.shape, task.size), jnp.nan, fun.dtype)
    x = jnp.expand_dims(x, range(1, fun.ndim))
    return jnp.where(
        jnp.isnan(grad), jnp.where(x >= along(task.box.upper, x), -jnp.inf, jnp.inf), grad
    )


def _widened(task: Task, progress: Progress, x: Array, values: Array, grad: Array) -> Progress:
    if not task.kinds.total:
        return progress
    own = slice(task.num_objectives, task.num_objectives + task.kinds.total)
    given = (
        progress.tolerances,
        progress.tolerance,
        x,
        values[:, own],
        grad[:, own],
        task.box,
        task.eps,
    )
    return progress._replace(tolerances=constraints.widened(*given))


def as_points(task: Task, tolerances: Any, x: Array, values: Array, grad: Array) -> Point:
    """Return points from evaluations, whose shape is `task.values`."""
    if task.linear:
        first = 1 + task.kinds.total
        own = slice(first) if task.kinds.total else 0
        plain = dataclasses.replace(task, linear=False)
        linear = as_linear(values[:, first:], grad[:, first:])
        return as_points(plain, tolerances, x, values[:, own], grad[:, own])._replace(linear=linear)
    if not task.kinds.total:
        return Point(x, values, grad)
    fixed = task.kinds, tolerances, task.box, task.eps
    return jax.vmap(lambda x, v, g: constraints.judged(x, v, g, *fixed))(x, values, grad)


def as_linear(values: Any, grad: Any) -> Linear:
    """Return the condensed residuals, from the part of evaluations after their constraints."""
    n = grad.shape[-1]
    sandwich = grad[..., n:-1, :] if values.shape[-1] > n + 1 else None
    return Linear(values[..., :n], grad[..., :n, :], values[..., -1], sandwich)
