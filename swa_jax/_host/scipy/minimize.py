"""`minimize`: the front door with SciPy's habits."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from swa_jax._checks import check_flag, is_key, names_its_options, warn, whole_number
from swa_jax._driver.resuming import flatten_for_run
from swa_jax._driver.solve import solve
from swa_jax._driver.stopping import Watch
from swa_jax._host.scipy.calls import Calls
from swa_jax._host.scipy.constraints import Constraints
from swa_jax._host.scipy.habits import sides, with_result
from swa_jax._host.scipy.plain import PlainObjective
from swa_jax._host.scipy.workers import Clock
from swa_jax._problem import arguments
from swa_jax._problem.bounds import as_numbers
from swa_jax._problem.external import External
from swa_jax._problem.objective import Objective, flatten
from swa_jax._problem.outcome import Outcome
from swa_jax._problem.problem import Problem
from swa_jax._run.minimum import Minimum
from swa_jax._run.options import check_key, check_options, suited
from swa_jax._run.result import Result, Status, with_warnings
from swa_jax._search.adaptive import Adaptive


@names_its_options
def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    x0: Any = None,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    constraints: Any = (),
    integrality: Any = None,
    log: Any = None,
    periodic: Any = None,
    residuals: bool = False,
    loss: str | None = None,
    f_scale: float = 1.0,
    absolute_sigma: bool = False,
    noisy: bool = False,
    rng: Any = 0,
    max_evals: int | float = 20_000,
    target: float | None = None,
    patience: int | float | None = None,
    tolerance: float | None = None,
    max_seconds: float | None = None,
    progress: bool = False,
    callback: Callable[[Minimum], Any] | None = None,
    workers: int | Callable[..., Any] = 1,
    vectorized: bool = False,
) -> Minimum:
    """Find the global minimum of a NumPy or JAX function of a vector, in float64.

    `fun` is first called once with a NumPy array. If it returns a JAX array and there is no
    `jac`, it is compiled and differentiated by JAX. Otherwise it is called from Python.

    Args:
        fun: `fun(x, *args)` returns one number.
        bounds: A `(low, high)` pair for each variable, or a `scipy.optimize.Bounds`.
            Or `(lower, upper)` as for `least_squares`, where that makes no sense as two pairs. None
            or an infinity is no bound. With an `x0`, `bounds` itself may be None.
        x0: A point in the box to start from. The result is never worse.
        args: Further arguments of `fun` and `jac`, of any type.
        jac: `jac(x, *args)` for the gradient, or True if `fun` returns `(value, gradient)`.
            Without it, a NumPy objective gets forward differences, whose calls count.
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or dict, or a list of them.
            In a dict, "ineq" means `fun(x) >= 0`.
        integrality: Which variables are whole numbers: one boolean, or one for each.
        log: Which variables to search by their logarithm: one boolean, or one for each.
        periodic: For which variables the two bounds are one point: one boolean, or one for each.
        residuals: Whether `fun` returns residuals, whose sum of squares is the value. `jac` then
            gives their Jacobian, as for `least_squares`.
        loss: A robust loss for the residuals, as in `least_squares`,
        f_scale: and the size beyond which it takes one for an outlier.
        absolute_sigma: Whether the residuals are divided by known errors, as in `curve_fit`.
        noisy: Whether each call of `fun` is a random draw, whose mean is to be minimised.
        rng: A seed, a NumPy generator, a JAX key, or None for a new seed each time.
        max_evals: The most points at which to compute `fun`.
        target: Stop once a value is at or below this.
        patience: Polish the answer and stop after so many evaluations without a gain.
        tolerance: The largest violation of a constraint that counts as feasible; 1e-6 by default.
        max_seconds: Stop after the first call that ends this long after the call.
        progress: Whether to show a progress bar.
        callback: It is given the result so far between rounds. A true return stops the search.
            SciPy's forms, such as `(xk, convergence)`, are known by their parameters.
        workers: The processes that share the calls of each batch, -1 for one per core, or a
            function like `map`. The result is the same, except that with `noisy` each process
            seeds its random generators afresh.
        vectorized: Whether `fun` and `jac` take S points at once, as an array of shape `(n, S)`.

    Returns:
        `x`, `fun`, `nfev`, `success`, `status` and `message`, as attributes and as items.
        With constraints also `violation`, and the same as `maxcv`. With `residuals` also
        `x_error` and `covariance`. With `noisy`, `fun` is a fresh mean, and `fun_error` its
        standard error.
    """
    budget = whole_number("max_evals", max_evals, least=1)
    callback = with_result(callback, budget, lambda result: result, lambda result: result)
    watch, key = Watch(callback, max_seconds, progress), _key(rng)
    args = tuple(args) if isinstance(args, tuple) else arguments.as_tuple(fun, args)
    kind = check_flag("vectorized", vectorized), check_flag("residuals", residuals)
    plain = PlainObjective(fun, jac, args, *kind, Clock(watch.deadline))
    limits = {"target": target, "patience": patience, "tolerance": tolerance}
    with jax.enable_x64(), contextlib.ExitStack() as stack:
        if workers != 1 and plain.vectorized:
            warn("workers overrides vectorized, as in SciPy.")
            plain.vectorized = False
        Problem(fun, 0, 1, residuals=residuals, noisy=noisy)  # It refuses what makes no problem.
        # A difference of two fresh draws is no slope, so the search must go without.
        external = External(gradients=noisy or plain.jac is not None)
        flags = {"log": log, "integer": integrality, "periodic": periodic, "residuals": residuals}
        flags |= {"loss": loss, "f_scale": f_scale, "absolute_sigma": absolute_sigma}
        lower, upper = sides(bounds, x0)
        outside = flatten(Problem(external, lower, upper, **flags))
        # As whole masks, they give no warning a second time.
        flags |= {"log": outside.logs and outside.logs.mask, "integer": outside.integers}
        flags["periodic"] = outside.box.periodic and outside.box.mask
        posed = functools.partial(Problem, lower=lower, upper=upper, **flags)
        plain.unbounded = outside.infinite is not None
        x0 = _drawn(key, outside) if x0 is None else x0
        x0 = np.atleast_1d(as_numbers("x0", x0)).astype(float)
        # Mistakes in the options are reported before the objective is called.
        least = max(budget, outside.price)
        starts = check_options(outside, Adaptive(), max_evals=least, x0=x0, **limits).x0
        if x0.ndim > 1:
            raise ValueError(f"x0 has shape {x0.shape}. Give one point, or use swa_jax.run.")

        start, words = outside.outward(starts[0]), jax.random.key_data(key)
        given = Constraints(() if constraints is None else constraints, start, plain.vectorized)
        if given.kinds.total:
            external = dataclasses.replace(external, **given.kinds._asdict())
            plain.constraints, outside = given, flatten(posed(external))
        stack.enter_context(plain.shared_among(workers, bool(noisy)))
        first, compiled = [], None
        if budget > 1 and plain.jac is None and not noisy:
            first, compiled = _as_jax(plain, posed, start)
        objective = compiled or outside.but(noisy=bool(noisy))
        left = budget - plain.calls if compiled else budget
        method = suited(Adaptive(), objective)
        options = check_options(objective, method, max_evals=left, x0=x0, **limits)
        if compiled:
            watch.callback = callback and (lambda result: callback(_counted(result, plain.calls)))
            return _counted(solve(words, compiled, method, options, watch, None), plain.calls)

        calls = Calls(words, plain, objective, method, options)
        if first:
            calls.knows(start, first[0])
        watch.callback = callback and (lambda r: callback(_minimum(calls.screened(r), plain.calls)))
        minimum = _minimum(calls.run(watch), plain.calls)
        minimum.message = calls.note or minimum.message
        return minimum


def _drawn(key: jax.Array, outside: Objective) -> np.ndarray:
    """Return a random start."""
    share = np.random.default_rng(np.array(jax.random.key_data(key))).random(outside.size)
    box = outside.box.around(outside.box.least)
    return outside.outward(np.clip(box.lower + share * box.width, *box))


def _counted(result: Result, more_calls: int) -> Minimum:
    return _minimum(result, int(result.num_evals) + more_calls)


def _minimum(result: Result, calls: int) -> Minimum:
    violation = dict.fromkeys(("violation", "maxcv"), float(result.violation))
    bars = {"x_error": result.x_error, "covariance": result.covariance}
    return Minimum(
        message=with_warnings(result).message,
        success=bool(result.success),
        status=Status(int(result.status)),
        fun=float(result.fun),
        x=np.array(result.x),
        nfev=calls,
        **({} if result.multipliers is None else violation),
        **{name: np.array(each) for name, each in bars.items() if each is not None},
        **({} if result.fun_error is None else {"fun_error": float(result.fun_error)}),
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


def _as_jax(
    plain: PlainObjective, posed: Callable[..., Problem], x0: np.ndarray
) -> tuple[list[Any], Objective | None]:
    """Return the value at x0 if it was computed, and the traced objective if it is written in JAX.

    Being traceable is not enough: a NumPy objective may be, and yet count on being called.
    """
    first, args, refusal = [], plain.args, None
    try:
        first, _ = plain(x0[None], False)
    except (AttributeError, jax.errors.TracerArrayConversionError) as error:
        # `x.at[...]`, or a traced index into x, needs a JAX array.
        if isinstance(error, AttributeError) and error.name != "at":
            raise
        refusal = error

    def fun(x: Any, *args: Any) -> Any:
        x = x[:, None] if plain.vectorized else x
        if (constraints := plain.constraints) is None:
            return plain.fun(x, *args)
        ineq, eq = jnp.split(constraints.values(x).ravel(), [constraints.kinds.ineq])
        return Outcome(plain.fun(x, *args), ineq=ineq, eq=eq)

    if plain.returns_jax or refusal:
        with contextlib.suppress(TypeError, IndexError):
            return first, flatten_for_run(posed(fun, args=args))
        # It may need its arrays in NumPy.
        with contextlib.suppress(TypeError, IndexError):
            return first, flatten_for_run(posed(lambda x: fun(x, *args)))
    if refusal:
        raise refusal
    return first, None
