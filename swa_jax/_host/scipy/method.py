"""`scipy_method`: the solver as a method of `scipy.optimize.minimize`."""

import inspect
import types
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from swa_jax._host.scipy.habits import sides, with_result
from swa_jax._host.scipy.minimize import minimize
from swa_jax._run.minimum import Minimum
from swa_jax._run.result import Status

_RENAMED = {"disp": "progress", "maxfev": "max_evals", "maxfun": "max_evals", "seed": "rng"}
# SciPy's `status` is 0 for a success and only then. Its failures are numbered as for L-BFGS-B, but
# for 99, which every method gives when its callback stops it.
_FAILURES, _OTHER_FAILURE = {Status.BUDGET_SPENT: 1, Status.STOPPED: 99}, 2
_PARAMETERS = inspect.signature(minimize).parameters
_OPTIONS = [
    name
    for name, parameter in _PARAMETERS.items()
    if parameter.kind is parameter.KEYWORD_ONLY and name not in ("jac", "callback", "constraints")
]


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Any:
    """Pass this as `method` to `scipy.optimize.minimize`, and get an `OptimizeResult`.

    `options` are the keywords of `swa_jax.minimize`. `x0` is moved into any `bounds`.
    `callback` has any of SciPy's forms. Hessians are not used. As in SciPy, `status` is 0 for a
    success. `swa_status` is the `Status` that says why the run ended.

    Example:
        >>> from scipy.optimize import minimize
        >>> given = {"bounds": [(-1, 1)], "method": scipy_method, "options": {"target": 1e-12}}
        >>> minimize(lambda x: (x[0] - 0.5) ** 2, [0.0], **given).x.round(4)
        array([0.5])
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning  # The caller has SciPy.

    options = {_RENAMED.get(name, name): each for name, each in options.items() if each is not None}
    if "progress" in options:
        options["progress"] = bool(options["progress"])
    if unknown := [name for name in options if name not in _OPTIONS]:
        warnings.warn(
            f"scipy_method ignores {', '.join(unknown)}. Its options are {', '.join(_OPTIONS)}. "
            "The nearest to tol is patience, and to maxiter, max_evals.",
            OptimizeWarning,
            stacklevel=3,
        )

    if getattr(jac, "__self__", None) is fun and type(fun).__name__ == "MemoizeJac":
        # SciPy's wrapper for jac=True cannot take batches.
        fun, jac = fun.fun, True  # pyright: ignore[reportFunctionMemberAccess]

    def converted(minimum: Minimum) -> Any:
        status = 0 if minimum.success else _FAILURES.get(minimum.status, _OTHER_FAILURE)
        return OptimizeResult(minimum, status=status, swa_status=minimum.status)

    known = {name: each for name, each in options.items() if name in _OPTIONS}
    budget = known.get("max_evals", _PARAMETERS["max_evals"].default)
    called = with_result(callback, budget, lambda result: result.x, converted)

    def watch(minimum: Any) -> bool:
        answer = called(minimum)
        return isinstance(answer, bool | np.bool_) and bool(answer)

    lower, upper = sides(bounds, x0)
    x0 = np.clip(x0, lower, upper) if np.shape(x0) == lower.shape else x0
    box = types.SimpleNamespace(lb=lower, ub=upper)
    known |= {"jac": jac, "constraints": constraints, "callback": callback and watch}
    return converted(minimize(fun, box, x0, tuple(args), **known))
