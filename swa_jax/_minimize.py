"""`minimize`: the front door with SciPy's habits."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from swa_jax import _host as host
from swa_jax._checks import is_key, names_its_options, whole_number
from swa_jax._methods.adaptive import Adaptive
from swa_jax._objective import flatten
from swa_jax._options import check_key, check_run
from swa_jax._plain import PlainObjective
from swa_jax._problem import Problem, as_numbers
from swa_jax._result import Result, Status
from swa_jax._run import run


class Minimum(dict[str, Any]):
    """A dict whose entries are attributes too, like SciPy's `OptimizeResult`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"There is no {name!r}. The fields are {', '.join(self)}.")
        return self[name]

    def __repr__(self) -> str:
        with np.printoptions(precision=6, threshold=8):
            return "\n".join(f"{name:>8}: {value}" for name, value in self.items())


@names_its_options
def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    x0: Any = None,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    rng: Any = 0,
    max_evals: int | float = 20_000,
    target: float | None = None,
    progress: bool = False,
) -> Minimum:
    """Find the global minimum of a NumPy or JAX function of a vector, in float64.

    `fun` is first called once with a NumPy array. If it returns a JAX array and there is no
    `jac`, it is compiled and differentiated by JAX. Otherwise it is called from Python.

    Args:
        fun: `fun(x, *args)` returns one number.
        bounds: A finite `(low, high)` pair for each variable, or a `scipy.optimize.Bounds`.
        x0: A point in the box to start from. The result is never worse.
        args: Further arguments of `fun` and `jac`, of any type.
        jac: `jac(x, *args)` for the gradient, or True if `fun` returns `(value, gradient)`.
            Without it, a NumPy objective gets forward differences, whose calls count.
        rng: A seed, a NumPy generator, a JAX key, or None for a new seed each time.
        max_evals: The most points at which to compute `fun`.
        target: Stop once a value is at or below this.
        progress: Whether to show a progress bar.

    Returns:
        `x`, `fun`, `nfev`, `success`, `status` and `message`, as attributes and as items.
    """
    budget, key = whole_number("max_evals", max_evals, least=1), _key(rng)
    args = args if isinstance(args, tuple) else (args,)
    with jax.enable_x64():
        low, high = _sides(bounds, x0)
        box = Problem(fun, low, high)
        lower, upper = np.array(box.lower), np.array(box.upper)
        if x0 is None:
            share = np.random.default_rng(np.array(jax.random.key_data(key))).random(len(lower))
            x0 = np.clip(lower + share * (upper - lower), lower, upper)
        x0 = np.atleast_1d(as_numbers("x0", x0)).astype(float)
        # Mistakes in the options are reported before the objective is called.
        check_run(_on_host(lower, upper, np.int32(0)), Adaptive(), budget, target, x0, None, False)
        if x0.ndim > 1:
            raise ValueError(f"x0 has shape {x0.shape}. Give one point, or use swa_jax.run.")

        plain = PlainObjective(fun, jac, args, lower, upper)
        options = {"x0": x0, "target": target, "progress": progress}
        if budget > 1 and (problem := _as_jax(plain, x0)):
            result = run(key, problem, max_evals=budget - plain.calls, **options)
            calls = plain.calls + int(result.num_evals)
        else:
            result = _solve_plain(key, plain, budget, options)
            calls = plain.calls
    return Minimum(
        message=result.message,
        success=bool(result.success),
        status=Status(int(result.status)),
        fun=float(result.fun),
        x=np.array(result.x),
        nfev=calls,
    )


def _key(rng: Any) -> jax.Array:
    if is_key(rng) or (isinstance(rng, jax.Array) and rng.ndim):
        return check_key(rng)
    try:
        if not isinstance(rng, np.random.RandomState):
            rng = np.random.default_rng(int(rng) if isinstance(rng, jax.Array) else rng)
    except (TypeError, ValueError):
        raise TypeError(
            f"rng must be a seed of at least 0, a NumPy generator or a JAX key, not {rng!r}."
        ) from None
    return jax.random.wrap_key_data(
        jnp.asarray(np.frombuffer(rng.bytes(8), "<u4")), impl="threefry2x32"
    )


def _sides(bounds: Any, x0: Any) -> list[np.ndarray]:
    try:
        if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
            pairs = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub)).astype(float)
        else:
            pairs = np.array([tuple(pair) for pair in bounds], float)
    except (TypeError, ValueError):
        pairs = np.zeros(0)
    if pairs.shape[1:] != (2,):
        raise ValueError(
            "bounds must be a (low, high) pair for each variable, or a scipy.optimize.Bounds, "
            f"not {bounds!r}. The order is minimize(fun, bounds, x0)."
        )
    if len(pairs) == 1 and x0 is not None:  # As in SciPy, one pair then covers every variable.
        pairs = np.repeat(pairs, np.size(x0), axis=0)
    return [
        np.where(np.isnan(pairs[:, i]), none, pairs[:, i])
        for i, none in enumerate((-np.inf, np.inf))
    ]


def _as_jax(plain: PlainObjective, x0: np.ndarray) -> Problem | None:
    """The objective as a problem for `run`, if it is written in JAX.

    Being traceable is not enough: a NumPy objective may be, and yet count on being called.
    """
    if plain.jac is not None:
        return None
    fun, args, refusal = plain.fun, plain.args, None
    try:
        plain(x0, False)
    except (AttributeError, jax.errors.TracerArrayConversionError) as error:
        # `x.at[...]`, or a traced index into x, needs a JAX array.
        if isinstance(error, AttributeError) and error.name != "at":
            raise
        refusal = error
    if plain.returns_jax or refusal:
        traced = all(isinstance(a, jax.Array | np.ndarray | float) for a in jax.tree.leaves(args))
        forms = [(fun, args)] * traced + [(lambda x: fun(x, *args), ())]
        for function, arguments in forms:
            with contextlib.suppress(TypeError, IndexError):
                problem = Problem(function, plain.lower, plain.upper, arguments)
                flatten(problem)
                return problem
    if refusal:
        raise refusal
    return None


def _on_host(lower: np.ndarray, upper: np.ndarray, line: Any) -> Problem:
    return Problem(host.objective, lower, upper, (line,))


def _solve_plain(key: jax.Array, plain: PlainObjective, budget: int, options: Any) -> Result:
    if budget < plain.cost:
        raise ValueError(
            f"max_evals = {budget} is too small: one gradient by finite differences takes "
            f"{plain.cost} evaluations. Raise max_evals, or pass jac."
        )
    aimless = options["target"] is None or options["target"] == -np.inf
    options = options | {"max_evals": budget // plain.cost}
    options |= {"target": host.SURRENDER} if aimless else {}

    def solver(line: Any) -> Result:
        with jax.enable_x64():
            return jax.device_get(run(key, _on_host(plain.lower, plain.upper, line), **options))

    result = host.serve(solver, plain)
    return dataclasses.replace(result, success=np.isfinite(result.fun)) if aimless else result
