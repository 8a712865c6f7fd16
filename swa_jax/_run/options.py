"""Checks on a run's options. Known values raise an error; traced ones end in a status."""

import dataclasses
import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._checks import check_flag, first_index, is_key, is_traced, whole_number
from swa_jax._core.progress import NEVER
from swa_jax._core.task import Task, static
from swa_jax._fronts.method import ForFronts
from swa_jax._fronts.weights import even_weights
from swa_jax._machine import memory
from swa_jax._noisy.method import ForNoise
from swa_jax._problem.bounds import as_numbers
from swa_jax._problem.external import External
from swa_jax._problem.objective import Objective
from swa_jax._problem.starts import check_starts
from swa_jax._problem.units import Units
from swa_jax._run.result import Status
from swa_jax._search.adaptive import Adaptive
from swa_jax._search.protocol import Method
from swa_jax._search.streams import Streams
from swa_jax._xla.modes import own_modes

DEFAULT_WEIGHTS = 100
# Beyond these, the further moves of Adaptive have the evaluations and the room to pay off.
SHORT_RUN, FEW_VARIABLES = 500, 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """A run's options as arrays."""

    max_evals: Any
    price: Any  # Of a point with its gradient, in evaluations.
    target: Any  # -inf when there is none.
    patience: Any
    x0: Any  # (count, n); the count may be 0.
    weights: Any  # (W, m), with several objectives.
    tolerance: Any  # With constraints.
    relative: Any  # Whether that is the default, which shrinks for a constraint of small range.
    confirmations: Any  # If the search counts them.
    damping: Any  # None for exact derivatives.
    spread: bool = static()  # Whether the user gave only their number.
    history: bool = static()
    minima: int | None = static()

    @property
    def may_stop_early(self) -> bool:
        """Whether a run may end well within its budget. For a stack of options, any run."""
        counts = (each for each in (self.patience, self.confirmations) if each is not None)
        return bool(np.max(self.target) > -np.inf or any(np.min(each) < NEVER for each in counts))


class Inputs(NamedTuple):
    """All that a run is given."""

    words: Any  # The data of its key.
    objective: Objective
    method: Method
    options: Options

    @property
    def task(self) -> Task:
        return task_of(self.objective, self.method, self.options.weights, self.options.spread)


def typed_keys(key: Any) -> Array:
    """Return one key or an array of them, from either style."""
    if isinstance(key, jax.Array | np.ndarray) and key.dtype == np.uint32 and key.ndim:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if not is_key(key):
        raise TypeError(
            f"The first argument must be a JAX random key, not {type(key).__name__}. "
            "Make one from a seed with jax.random.key(seed), and several with jax.random.split."
        )
    return cast(Array, key)


def check_key(key: Any) -> Array:
    key = typed_keys(key)
    if key.shape:
        raise ValueError(
            f"Expected one key, not shape {key.shape}. Use jax.vmap or swa_jax.sweep for a batch."
        )
    return key


def check_method(method: Any) -> Method | None:
    if not isinstance(method, Method | None):
        raise TypeError(
            f"method must be an instance such as swa_jax.Classic(), not {method!r}. "
            "Options like max_evals are passed by keyword."
        )
    return method


def refuse_external(name: str, objective: Objective) -> Objective:
    if isinstance(objective.program, External):
        raise TypeError(
            f"{name} cannot evaluate an External objective. Use swa_jax.init, ask, tell and "
            "finish, or give swa_jax.minimize a Python function."
        )
    return objective


@own_modes()
def check_options(
    objective: Objective,
    method: Method,
    *,
    max_evals: Any = None,
    target: Any = None,
    patience: Any = None,
    x0: Any = None,
    weights: Any = None,
    history: Any = False,
    tolerance: Any = None,
    minima: Any = None,
    confirmations: Any = None,
    damping: Any = None,
    flat_x0: Any = None,
) -> Options:
    """Return the options as arrays. `flat_x0` stands for an `x0` that has been checked."""
    _check_suits(objective, method, minima, confirmations)
    weights, spread = _check_weights(objective, method, weights)
    task = task_of(objective, method, weights, spread)
    method.check(task)
    starts = check_starts(objective, x0) if flat_x0 is None else flat_x0
    least, price = max(method.num_starts(task), len(starts)), objective.price
    return Options(
        _check_budget(task, method, max_evals, least, price),
        np.int32(price),
        _check_target(objective, target),
        _check_count("patience", NEVER if patience is None else patience),
        starts,
        weights,
        _check_tolerance(objective, tolerance),
        np.bool_(tolerance is None) if objective.signature.kinds.total else None,
        _check_confirmations(objective, method, confirmations, minima),
        _check_damping(objective, damping),
        spread,
        check_flag("history", history),
        _check_minima(objective, method, minima),
    )


def task_of(
    objective: Objective, method: Method, weights: Any = None, spread: bool = False
) -> Task:
    signature, own_code = objective.signature, method.has_user_code
    return Task(
        objective.box,
        weights,
        objective.eps,
        spread,
        layout=signature.layout if own_code else None,
        kinds=signature.kinds,
        integers=objective.integers,
        linear=signature.linear,
        noisy=signature.noisy,
        wide=objective.wide,
        robust=bool(signature.loss),
        absolute_sigma=signature.absolute_sigma,
        infinite=objective.infinite,
        units=Units(objective.box, objective.logs, signature.layout) if own_code else None,
    )


def footprint(objective: Objective, method: Method, rows: int, minima: int | None = None) -> int:
    """Return about the bytes that a run with so many weight vectors needs for its search."""
    task = task_of(objective, method)
    numbers = method.footprint(task, objective.num_objectives, rows)
    numbers += 12 * (minima or 0) * (task.size + 3)
    return numbers * objective.signature.dtype.itemsize


def needs(objective: Objective, minima: Any, confirmations: Any) -> list[str]:
    """Return what a method must take, in the words of `Method.takes`."""
    signature = objective.signature
    given = {
        "several objectives": objective.num_objectives > 1,
        "constraints": signature.kinds.total,
        "integer variables": objective.integer,
        "periodic variables": objective.box.periodic,
        "infinite bounds": objective.infinite is not None and not is_traced(objective.infinite),
        "residuals": signature.residuals,
        "noisy objective": signature.noisy,
        "minima": minima is not None,
        "confirmations": confirmations is not None,
    }
    return list(filter(given.get, given))


def choose_method(
    method: Method | None, objective: Objective, max_evals: Any, minima: Any, confirmations: Any
) -> Method:
    """Return the method that was given, or else the default: `Streams` for a short run.

    A run that ends by `confirmations` counts as short, since it is made of independent descents.
    """
    if method is not None:
        return suited(method, objective)
    short = confirmations is not None
    if max_evals is not None and not is_traced(max_evals):
        short |= _check_count("max_evals", max_evals) <= SHORT_RUN
    suits = Streams.takes.issuperset(needs(objective, minima, confirmations))
    small = objective.size <= FEW_VARIABLES and getattr(objective.program, "gradients", True)
    return Streams() if short and suits and small else suited(Adaptive(), objective)


def suited(method: Method, objective: Objective, hosted: bool | None = None) -> Method:
    """Return the method that serves this objective under the name of that one.

    A state keeps to whether its run was `hosted` when it began.
    """
    hosted = isinstance(objective.program, External) if hosted is None else hosted
    return serving(method, objective.num_objectives > 1, objective.signature.noisy, hosted)


def serving(method: Method, several: bool, noisy: bool, hosted: bool) -> Method:
    """Return the method that serves such a problem. `Adaptive` has one for each kind."""
    if not isinstance(method, Adaptive):
        return method
    method = dataclasses.replace(method, _hosted=hosted)
    return ForNoise(method) if noisy else ForFronts(method) if several else method


def _check_suits(objective: Objective, method: Method, minima: Any, confirmations: Any) -> None:
    signature = objective.signature
    if refused := [n for n in needs(objective, minima, confirmations) if n not in method.takes]:
        names = " or ".join(refused).replace("several objectives", "problem of several objectives")
        raise ValueError(
            f"{type(method).__name__} takes no {names}. Use Adaptive, or leave method out."
        )
    if signature.noisy and objective.num_objectives > 1:
        raise ValueError(
            f"noisy applies to one objective, but fun returns {objective.num_objectives}. Return "
            "a weighted sum, or leave noisy out and average over a fixed set of keys in fun."
        )


def _check_size(objective: Objective, method: Method, rows: int) -> None:
    memory.require(
        footprint(objective, method, rows),
        f"{method.describe()} on {objective.size:,} variables"
        + (f" with {rows:,} weight vectors" if rows else "")
        + (f" and {count:,} constraints" if (count := objective.signature.kinds.total) else ""),
        "Use fewer streams, members, weight vectors or variables. To fill a large device, sweep "
        "over keys instead." + " Many constraints can be merged by a logsumexp." * bool(count),
    )


def _check_weights(objective: Objective, method: Method, weights: Any) -> tuple[Any, bool]:
    """Return the weight vectors, and whether only their number was given."""
    m, dtype = objective.num_objectives, objective.signature.dtype
    if m == 1:
        if weights is not None:
            raise ValueError(
                "weights needs several objectives, but fun returns one value. Remove weights, "
                "or return an array of shape (m,)."
            )
        _check_size(objective, method, 0)
        return None, False
    weights = as_numbers("weights", DEFAULT_WEIGHTS if weights is None else weights)
    if weights.ndim == 0:
        count = whole_number("weights", weights, least=1)
        _check_size(objective, method, count)
        return even_weights(count, m).astype(dtype), True
    if weights.ndim != 2 or weights.shape[1] != m or not len(weights):
        raise ValueError(
            f"weights has shape {weights.shape}, but fun returns {m} objectives. "
            f"Give a count, or an array of shape (W, {m})."
        )
    _check_size(objective, method, len(weights))
    if not is_traced(weights):
        if (wrong := ~(np.isfinite(weights) & (weights >= 0))).any():
            index, at = first_index(wrong)
            raise ValueError(
                f"weights{at} = {weights[index]} is negative or not finite. Use weights >= 0; "
                "to maximise an objective, negate it in fun."
            )
        if (wrong := ~weights.any(axis=1)).any():
            raise ValueError(
                f"weights{first_index(wrong)[1]} is all zero. Give each row a positive entry."
            )
    return weights.astype(dtype), False


def traced_fault(task: Task, method: Method, options: Options, num_starts: int) -> Array:
    """Make the same checks at run time: the status of invalid input, or RUNNING."""
    box = task.box
    sound = (options.max_evals >= num_starts) & (options.patience > 0) & ~jnp.isnan(options.target)
    sound &= jnp.all(box.clip(options.x0) == options.x0)
    if options.confirmations is not None:
        sound &= options.confirmations > 0
    for size in jax.tree.leaves((options.tolerance, options.damping)):
        sound &= jnp.isfinite(size) & (size >= 0)
    if task.weights is not None:
        sound &= jnp.all(jnp.isfinite(task.weights) & (task.weights >= 0))
        sound &= jnp.all(task.weights.max(axis=1) > 0)
    fault = jnp.where(sound, Status.RUNNING.value, Status.INVALID_OPTION.value)
    bounded = jnp.all(jnp.isfinite(box.width) & (box.width >= 0))
    if task.infinite is not None and "infinite bounds" not in method.takes:
        bounded &= ~jnp.any(task.infinite.lower | task.infinite.upper)
    return jnp.where(bounded, fault, Status.INVALID_BOUNDS.value).astype(jnp.int32)


def _check_budget(task: Task, method: Method, max_evals: Any, least: int, price: int) -> Any:
    if max_evals is None:
        rows = 0 if task.weights is None else len(task.weights)
        max_evals = max(5_000 * math.ceil(math.sqrt(task.size)), 20 * max(rows, least) * price)
    budget = _check_count("max_evals", max_evals)
    if not is_traced(budget) and budget < least * price:
        each = f", and a gradient by finite differences takes {price} evaluations" * (price > 1)
        raise ValueError(
            f"max_evals = {budget} is too small to start: {type(method).__name__} first "
            f"evaluates {least} point(s){each}. Raise max_evals to at least {least * price}."
        )
    return budget


def _check_count(name: str, evals: Any) -> Any:
    if is_traced(evals):
        if jnp.ndim(evals):
            raise ValueError(f"{name} must be one number. Use jax.vmap for several.")
        return jnp.asarray(evals).astype(jnp.int32)
    if (evals := whole_number(name, evals, least=1)) > NEVER:
        raise ValueError(
            f"{name} = {evals} is above the limit of {NEVER}. Share the work among several keys."
        )
    return np.int32(evals)


def _check_target(objective: Objective, target: Any) -> Array:
    if target is not None and objective.num_objectives > 1:
        raise ValueError(
            f"target applies to one objective, but fun returns {objective.num_objectives}. "
            "Remove target and limit the run with max_evals."
        )
    target = as_numbers("target", -np.inf if target is None else target)
    if target.ndim or (not is_traced(target) and np.isnan(target)):
        raise ValueError(f"target must be one number, not {target}. Leave it out to have none.")
    with np.errstate(over="ignore"):
        return target.astype(objective.signature.dtype)


def _check_tolerance(objective: Objective, tolerance: Any) -> Any:
    default = max(1e-6, 10 ** math.floor(math.log10(objective.eps) * 4 / 7))
    tolerance = as_numbers("tolerance", default if tolerance is None else tolerance)
    if tolerance.ndim or not (is_traced(tolerance) or 0 <= tolerance < np.inf):
        raise ValueError(
            f"tolerance must be one finite number of at least 0, not {tolerance}. To give the "
            "constraints different ones, scale them."
        )
    signature = objective.signature
    return tolerance.astype(signature.dtype) if signature.kinds.total else None


def _check_damping(objective: Objective, damping: Any) -> Any:
    if damping is None:
        return None
    with np.errstate(over="ignore"):
        size = as_numbers("damping", damping).astype(objective.signature.dtype)
    if isinstance(damping, bool) or size.ndim or not (is_traced(size) or 0 <= size < np.inf):
        raise ValueError(
            f"damping must be one finite number of at least 0, not {damping}. It is added to the "
            "Hessian's diagonal, so try a small share of that. Leave it out for exact derivatives."
        )
    return size


def _check_minima(objective: Objective, method: Method, minima: Any) -> int | None:
    if minima is None:
        return None
    if objective.num_objectives > 1:
        raise ValueError(
            f"minima applies to one objective, but fun returns {objective.num_objectives}. "
            "Remove minima, and set the number of points on the front with weights."
        )
    if objective.signature.noisy:
        raise ValueError(
            "minima cannot be used with noisy=True. Remove one of them: for all the minima, "
            "average over a fixed set of keys in fun."
        )
    if is_traced(minima):
        raise TypeError(
            "minima is the size of the archive, so it cannot be traced. Make it static."
        )
    minima = whole_number("minima", minima, least=1)
    what = f"minima = {minima:,} on {objective.size:,} variables"
    memory.require(footprint(objective, method, 0, minima), what, "Ask for fewer minima.")
    return minima


def _check_confirmations(objective: Objective, method: Method, wanted: Any, minima: Any) -> Any:
    obstacles = {
        "several objectives": objective.num_objectives > 1,
        "noisy=True": objective.signature.noisy,
        "minima": minima is not None,
    }
    if wanted is None:
        lone = objective.num_objectives == 1 and not objective.signature.noisy
        return np.int32(NEVER) if lone and "confirmations" in method.takes else None
    for name, holds in obstacles.items():
        if holds:
            raise ValueError(
                f"confirmations cannot be used with {name}. It counts the descents that reach the "
                "one best minimum. To stop early, use patience instead."
            )
    return _check_count("confirmations", wanted)
