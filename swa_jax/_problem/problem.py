"""The user's description of a problem."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from swa_jax._checks import check_flag, names_its_options
from swa_jax._problem import arguments
from swa_jax._problem.bounds import (
    check_box,
    check_flags,
    check_integers,
    check_periods,
    check_positive,
)
from swa_jax._problem.external import External
from swa_jax._problem.layout import Layout
from swa_jax._problem.losses import check_loss
from swa_jax._problem.outcome import Outcome

ANY_SEED = np.zeros(2, np.uint32)
_FLAGS = "_log", "_integer", "_periodic", "residuals", "loss", "absolute_sigma", "noisy"


@jax.tree_util.register_pytree_with_keys_class
@names_its_options
class Problem:
    """Minimise `fun(x, *args)` over the box `lower <= x <= upper`, within any constraints.

    A `Problem` is a pytree. Its functions are static. The bounds and the arrays in `args` are
    traced, so they can be vmapped, and new values need no new compilation.

    Args:
        fun: A pure JAX function. It returns a scalar, or shape `(m,)` for m objectives.
            It may wrap that in an `Outcome`, along with constraints. Or an `External`, if you
            evaluate the points yourself.
        lower: Lower bounds: an array, a list, a scalar, or a pytree of those. -inf is no bound.
        upper: Upper bounds, which broadcast against `lower`. `x` takes the shape,
            structure and floating-point dtype of the bounds.
        args: A tuple of further arguments of `fun`, of any type. Leaves that are not numbers are
            static, and so are ints and bools if `fun` needs their values.
        shape: A shape to which the bounds are broadcast.
        ineq: `ineq(x, *args) <= 0` must hold. It returns a scalar, an array of any shape, or a
            pytree of those.
        eq: `eq(x, *args) == 0` must hold.
        integer: Booleans that broadcast like the bounds. These variables are whole numbers at every
            point that is evaluated, though `x` stays floating-point.
        log: Booleans that broadcast like the bounds. These variables are searched by their
            logarithm, so their bounds must be positive. `fun` and the result see them as they are.
        periodic: Booleans that broadcast like the bounds. For these variables, such as angles, the
            two bounds are one point.
        residuals: Whether `fun` returns residuals, of any shape or as a pytree. The value is then
            the sum of their squares, and the result has an `x_error` and a `covariance`.
        loss: For residuals with outliers: "soft_l1", "huber", "cauchy" or "arctan", as in SciPy's
            `least_squares`. The value is twice its cost.
        f_scale: The size of a residual beyond which the `loss` takes it for an outlier.
        absolute_sigma: Whether the residuals are divided by known errors, as in `curve_fit`. If
            not, their scatter sets the size of the error bars.
        noisy: Whether `fun(x, key, *args)` is one random sample, whose mean is to be minimised.
            The result then has a `fun_error`. `ineq` and `eq` take no key.

    Example:
        >>> Problem(lambda x: jnp.sum(x**2), -1, [2, 3], shape=(4, 2)).lower.shape
        (4, 2)
    """

    fun: Any
    ineq: Any
    eq: Any
    lower: Any
    upper: Any
    residuals: bool
    loss: str | None
    f_scale: Any  # None without a loss.
    absolute_sigma: bool
    noisy: bool

    def __init__(
        self,
        fun: Callable[..., Any] | External,
        lower: Any,
        upper: Any,
        args: Any = (),
        *,
        shape: int | Sequence[int] | None = None,
        ineq: Callable[..., Any] | None = None,
        eq: Callable[..., Any] | None = None,
        integer: Any = None,
        log: Any = None,
        periodic: Any = None,
        residuals: bool = False,
        loss: str | None = None,
        f_scale: Any = 1.0,
        absolute_sigma: bool = False,
        noisy: bool = False,
    ) -> None:
        if fun is External:
            raise TypeError(
                "fun is the class External. Call it: Problem(External(), lower, upper)."
            )
        if not (callable(fun) or isinstance(fun, External)):
            raise TypeError(
                f"fun must be a function, not {type(fun).__name__}. "
                "The order is Problem(fun, lower, upper)."
            )
        self.fun = fun
        self.residuals, self.noisy = check_flag("residuals", residuals), check_flag("noisy", noisy)
        self.loss, self.f_scale = check_loss(loss, f_scale, self.residuals)
        self.absolute_sigma = check_flag("absolute_sigma", absolute_sigma)
        _check_kind(fun, self.residuals, self.absolute_sigma, self.noisy)
        self.ineq, self.eq = _check_constraint("ineq", ineq, fun), _check_constraint("eq", eq, fun)
        self.lower, self.upper = check_box(lower, upper, shape)
        self.args = args
        self._log = check_flags("log", log, self.lower)
        self._integer = check_flags("integer", integer, self.lower)
        self._periodic = check_flags("periodic", periodic, self.lower)
        for name, marks in (("integer", self._integer), ("periodic", self._periodic)):
            if self._log and marks and any(map(min, self._log, marks)):
                raise ValueError(f"log and {name} are both set for a variable. Choose one for it.")
        if self._log:
            check_positive(self.lower, self._masks(self._log))
        if self._integer:
            check_integers(self.lower, self.upper, self._masks(self._integer))
        if self._periodic:
            marks = self._periodic, self._integer or bytes(len(self._periodic))
            check_periods(self.lower, self.upper, *map(self._masks, marks))

    def _masks(self, marks: bytes) -> Any:
        layout = Layout.of(self.lower)
        layout = layout._replace(dtypes=(bool,) * len(layout.shapes))
        return layout.unravel(np.frombuffer(marks, bool))

    def _as_tuple(self, args: Any) -> tuple[Any, ...]:
        return arguments.as_tuple(
            functools.partial(self.fun, None) if self.noisy else self.fun, args
        )

    def _outcome(self, x: Any, args: tuple[Any, ...], seed: Any = None) -> Outcome:
        """Call the user's functions. With noise, `seed` is the data of the sample's key."""
        if self.noisy:
            arguments.require_key(self.fun, len(args))
        key = [jax.random.wrap_key_data(seed, impl="threefry2x32")] if self.noisy else []
        output = self.fun(x, *key, *args)
        outcome = output if isinstance(output, Outcome) else Outcome(output)
        if self.noisy and jax.tree.leaves((outcome.ineq, outcome.eq)):
            raise ValueError(
                "With noisy=True, fun cannot return constraints in an Outcome: a random one is "
                "never surely met. Give Problem the functions ineq and eq, which take no key."
            )
        for name in ("ineq", "eq"):
            if (function := getattr(self, name)) is None:
                continue
            if getattr(outcome, name) is not None:
                raise ValueError(f"{name} is given to Problem and in fun's Outcome. Keep one.")
            if (values := function(x, *args)) is None:
                raise TypeError(f"{name} returned None. Is a return missing?")
            outcome = dataclasses.replace(outcome, **{name: values})
        return outcome

    @property
    def args(self) -> tuple[Any, ...]:
        return arguments.opened(self._args) if self._sealed else self._args

    @args.setter
    def args(self, args: Any) -> None:
        self._args, self._sealed = arguments.check(self._as_tuple(args)), False
        self._needs_whole_numbers: bool | None = None

    def __repr__(self) -> str:
        name = getattr(self.fun, "__name__", type(self.fun).__name__)
        shapes = jax.tree.map(lambda leaf: getattr(leaf, "shape", leaf), self.lower)
        return f"Problem({name}, shape={shapes}, {len(self.args)} args)"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        children = {"lower": self.lower, "upper": self.upper, "args": self._sealed_args()}
        children |= {"f_scale": self.f_scale} if self.loss else {}
        keyed = [(jax.tree_util.GetAttrKey(name), child) for name, child in children.items()]
        flags = (getattr(self, name) for name in _FLAGS)
        return keyed, (Identity(self.fun, self.ineq, self.eq), *flags)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Sequence[Any]) -> "Problem":
        # No checks: JAX rebuilds pytrees from stacked arrays and from placeholders.
        problem = object.__new__(cls)
        problem.fun, problem.ineq, problem.eq = static[0].functions
        vars(problem).update(zip(_FLAGS, static[1:], strict=True))
        problem.lower, problem.upper, problem._args, problem.f_scale = (*children, None)[:4]
        problem._sealed = True
        return problem

    def _sealed_args(self) -> tuple[Any, ...]:
        """Return the args with those leaves sealed that must stay static.

        `jax.jit` would trace any int that it is handed, so `fun` is asked before that.
        """
        if self._sealed:
            return self._args
        if self._needs_whole_numbers is None and arguments.has_whole_numbers(self._args):
            self._needs_whole_numbers = False
            with contextlib.suppress(Exception):  # A run will report it.
                _, sealed = arguments.traced_by(self._try_out, self._args)
                self._needs_whole_numbers = not arguments.has_whole_numbers(sealed)
        return arguments.sealed(self._args, bool(self._needs_whole_numbers))

    def _try_out(self, sealed: tuple[Any, ...]) -> None:
        def outcome(x: Any, args: Any) -> Outcome:
            return self._outcome(x, arguments.opened(args), ANY_SEED)

        jax.eval_shape(outcome, self.lower, sealed)


def _check_kind(fun: Any, residuals: bool, absolute_sigma: bool, noisy: bool) -> None:
    if absolute_sigma and not residuals:
        raise ValueError(
            "absolute_sigma applies to residuals. Let fun return (model - data) / sigma, and set "
            "residuals=True."
        )
    if noisy and residuals:
        raise ValueError(
            "noisy and residuals cannot both be set. For noisy data, set only residuals. For a "
            "random model, set only noisy, and return the sum of squares."
        )
    if isinstance(fun, External) and noisy:
        raise ValueError(
            "noisy needs a JAX function that takes a key, not an External. Write fun(x, key) in "
            "JAX, or tell means over a fixed set of your simulator's seeds."
        )
    if isinstance(fun, External) and residuals and fun.objectives > 1:
        raise ValueError("residuals give one objective. Leave objectives out of External.")


def _check_constraint(name: str, function: Any, fun: Any) -> Any:
    if function is not None and isinstance(fun, External):
        raise TypeError(
            f"With an External objective you evaluate the constraints too. Give their number, as "
            f"in External({name}=2), and tell their values in an Outcome."
        )
    if function is not None and not callable(function):
        raise TypeError(
            f"{name} must be a function of x and args, not {type(function).__name__}. For several "
            "constraints, let one function return them all. For SciPy's, use swa_jax.minimize."
        )
    return function


def check_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a swa_jax.Problem, not {type(problem).__name__}. "
            "Wrap the objective: Problem(fun, lower, upper)."
        )
    return problem


class Identity:
    """Functions compared by identity, since a callable object may not be hashable."""

    def __init__(self, *functions: Any) -> None:
        self.functions = functions
        # Each look-up of a method makes a new object, so it is known by its instance.
        self.key: Hashable = tuple(
            (id(each.__self__), each.__func__) if inspect.ismethod(each) else id(each)
            for each in functions
        )

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.key == other.key
