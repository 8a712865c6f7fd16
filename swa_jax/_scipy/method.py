"""`scipy_method`: the solver as a method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from swa_jax._scipy.minimize import minimize, sides

_RENAMED = {"disp": "progress", "maxfev": "max_evals", "maxfun": "max_evals", "seed": "rng"}
_OPTIONS = [
    name
    for name, parameter in inspect.signature(minimize).parameters.items()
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

    `options` are the keywords of `swa_jax.minimize`. `bounds` are needed, and `x0` is moved into
    them. `callback` has either of SciPy's forms. Hessians are not used.

    Example:
        >>> from scipy.optimize import minimize
        >>> given = {"bounds": [(-1, 1)], "method": scipy_method, "options": {"target": 1e-12}}
        >>> minimize(lambda x: (x[0] - 0.5) ** 2, [0.0], **given).x.round(4)
        array([0.5])
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning  # The caller has SciPy.

    if bounds is None:
        raise ValueError("A global search needs a box. Pass bounds, with a finite pair for each x.")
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

    def watch(minimum: Any) -> bool:
        assert callback is not None
        if _parameters(callback) == {"intermediate_result"}:
            return callback(intermediate_result=OptimizeResult(minimum)) is True
        return callback(minimum.x) is True

    lower, upper = sides(bounds, x0)
    x0 = np.clip(x0, lower, upper) if np.shape(x0) == lower.shape else x0
    known = {name: each for name, each in options.items() if name in _OPTIONS}
    known |= {"jac": jac, "constraints": constraints, "callback": callback and watch}
    return OptimizeResult(minimize(fun, bounds, x0, tuple(args), **known))


def _parameters(function: Callable[..., Any]) -> set[str]:
    try:
        return set(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # A builtin may have no signature.
        return set()
