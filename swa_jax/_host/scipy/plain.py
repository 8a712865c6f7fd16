"""An objective in SciPy's style: called from Python, counted and checked."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from swa_jax._checks import unmasked
from swa_jax._host.scipy.constraints import Constraints
from swa_jax._host.scipy.workers import Clock, Parcel, as_map
from swa_jax._problem.outcome import as_real


class Call(NamedTuple):
    """One call of `fun`, the constraints and, if it is needed, `jac`. It can be pickled."""

    parcel: Parcel  # Of `fun`, `jac`, `args` and the constraints.
    sloped: bool
    residuals: bool
    unbounded: bool = False  # Then overflow is the search's doing, and only a failed evaluation.

    def __call__(self, x: np.ndarray) -> tuple[Any, Any, Any] | None:
        fun, jac, args, constraints = self.parcel.contents
        quiet = {"all": "ignore"} if self.unbounded else {}
        # Another thread or process has its own settings.
        with jax.enable_x64(), np.errstate(**quiet):  # pyright: ignore[reportArgumentType]
            try:
                return *self._objective(x, fun, jac, args), constraints and constraints.values(x)
            except OverflowError:
                if not self.unbounded or x.ndim > 1:
                    raise
        return None

    def _objective(self, x: np.ndarray, fun: Any, jac: Any, args: Any) -> tuple[Any, Any]:
        output = _copied(fun(x.copy(), *args))
        if jac is True:
            if not isinstance(output, tuple | list) or len(output) != 2:
                raise TypeError(
                    f"With jac=True, fun must return (value, gradient), not {output!r}."
                )
            return output[0], output[1]
        read = _residuals if self.residuals else _values
        wanted = self.sloped and jac and np.isfinite(read(output, x)).any()
        return output, _copied(jac(x.copy(), *args)) if wanted else None


class PlainObjective:
    """`fun(x, *args)` on NumPy vectors. `jac` is a function, True, or None for differences."""

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Any,
        args: tuple[Any, ...],
        vectorized: bool,
        residuals: bool,
        clock: Clock,
    ) -> None:
        if jac is False or (isinstance(jac, str) and jac == "2-point"):
            jac = None
        if not (jac is None or jac is True or callable(jac)):
            raise ValueError(
                f"jac must be a function, True if fun returns the gradient too, or None for "
                f"forward differences, not {jac!r}."
            )
        self.fun, self.jac, self.args, self.vectorized = fun, jac, args, vectorized
        self.residuals, self._shape, self._clock = residuals, None, clock
        self.constraints: Constraints | None = None
        self.calls = 0
        self.returns_jax = self.unbounded = False
        self.eps = float(np.finfo(float).eps)

    @contextlib.contextmanager
    def shared_among(self, workers: Any, noisy: bool) -> Iterator[None]:
        """Have these `workers` make its calls. It can be called only within this context."""
        self._parcel = Parcel((self.fun, self.jac, self.args, self.constraints), noisy)
        with as_map(workers, self._parcel) as self._map:
            yield

    def __call__(self, points: np.ndarray, sloped: bool) -> tuple[list[Any], list[Any]]:
        """Return the values of a stack of points, and their gradients if `jac` gives them, call by
        call.

        A point's values are the objective's or its residuals, and then any constraints. Its
        gradients are a row for each of the former. Points for which there is no time are left out.
        """
        fun, grad = [], []
        for part in self._clock.parts(points, singly=self._map is map and not self.vectorized):
            values, slopes = self._at_once(part, sloped)
            fun += values
            grad += slopes
        return fun, grad

    def _at_once(self, points: Any, sloped: bool) -> tuple[list[Any], list[Any]]:
        # An overflow at the first point is the user's to see. Nor is the shape of a failure known.
        lenient = self.unbounded and self.calls > 0
        call = Call(self._parcel, sloped, self.residuals, lenient)
        inputs = [points.T] if self.vectorized else list(points)
        fun, grad = [], []
        outputs = list(self._map(call, inputs))
        if len(outputs) != len(inputs):
            raise ValueError(
                f"workers gave {len(outputs)} results for {len(inputs)} points. It must work as "
                "map(function, points) does."
            )
        for x, answer in zip(inputs, outputs, strict=True):
            output, gradient, limits = answer or self._failure()
            self.returns_jax = isinstance(output, jax.Array)
            values = self._read(output, x)
            if jnp.issubdtype(values.dtype, jnp.floating):
                self.eps = max(self.eps, float(jnp.finfo(values.dtype).eps))
            values = values.astype(float)
            fun.append(values if limits is None else np.hstack([values, np.atleast_2d(limits)]))
            grad.append(
                _jacobians(gradient, output, x)
                if self.residuals
                else _gradients(gradient, x)[:, None]
            )
        self.calls += len(points)
        return fun, grad

    def _failure(self) -> tuple[Any, Any, Any]:
        limits = self.constraints and np.full(self.constraints.kinds.total, np.nan)
        return np.full(self._shape or (), np.nan), None, limits

    def _read(self, output: Any, x: np.ndarray) -> np.ndarray:
        """Return a row for each point."""
        if not self.residuals:
            return _values(output, x)[:, None]
        values = _residuals(output, x)
        self._shape = self._shape or values.shape[1:]
        if values.shape[1:] != self._shape:
            raise ValueError(
                f"fun gave {values.shape[1]} real residuals, but {self._shape[0]} at first. Their "
                "number and type must not depend on x. Give NaN for each if a point fails."
            )
        return values


def _residuals(output: Any, x: np.ndarray) -> np.ndarray:
    """Return the residuals, with a row for a point, or for each column of several.

    A complex residual becomes two.
    """
    values = np.asarray(unmasked(output))
    if values.dtype.kind not in "biufcV" or not values.size:
        raise ValueError(
            f"With residuals=True, fun must return an array of numbers, not {output!r}."
        )
    if x.ndim > 1 and values.shape[-1:] != x.shape[1:]:
        raise ValueError(
            f"With vectorized=True, fun gets points as the columns of shape {x.shape}, and must "
            f"return a column of residuals for each, not shape {values.shape}."
        )
    return as_real(values.reshape(-1, x[0].size).T, axis=1)


def _jacobians(given: Any, output: Any, x: np.ndarray) -> np.ndarray:
    """Return the Jacobians with the shape (points, residuals, n), from that of the `output` with an
    axis for x.
    """
    shape = (np.size(output) // x[0].size, *x.shape)
    given = given.toarray() if hasattr(given, "toarray") else given
    matrix = np.full(shape, np.nan) if given is None else np.asarray(unmasked(given))
    if matrix.size != np.prod(shape) or (len(x) > 1 and matrix.shape[-x.ndim :] != x.shape):
        raise ValueError(
            f"The Jacobian has shape {matrix.shape}. It must have a row for each residual and a "
            f"column for each variable: {shape}."
        )
    matrix = np.moveaxis(matrix.reshape(shape[0], len(x), -1), -1, 0)
    return as_real(matrix, axis=1, residuals=output)


def _values(output: Any, x: np.ndarray) -> np.ndarray:
    """Return one number for a point, or for each column of several."""
    several = x.ndim == 1 and isinstance(output, tuple | list) and len(output) != 1
    values = np.asarray(None if several else unmasked(output))
    if values.size == x[0].size and values.dtype.kind in "biufV":
        return values.ravel()
    if x.ndim > 1:
        raise ValueError(
            f"With vectorized=True, fun gets points as the columns of shape {x.shape}, and must "
            f"return real numbers of shape {x.shape[1:]}, not {values.shape}. Is axis=0 missing?"
        )
    raise ValueError(
        f"fun must return one real number, not {output!r}. If it returns the gradient "
        "too, pass jac=True, and for a fit, residuals=True. For several objectives, use "
        "swa_jax.run."
    )


def _gradients(gradient: Any, x: np.ndarray) -> np.ndarray:
    gradient = np.full(x.shape, np.nan) if gradient is None else np.asarray(unmasked(gradient))
    fits = gradient.size == x.size if x.ndim == 1 else gradient.shape == x.shape
    if not fits or gradient.dtype == object:
        raise ValueError(
            f"The gradient has shape {gradient.shape}, but x has shape {x.shape}. "
            "Return one number for each variable."
        )
    return gradient.reshape(len(x), -1).T


def _copied(output: Any) -> Any:
    """Return a copy of the output. An objective may fill and return the same array each time."""
    if type(output) in (tuple, list):
        return type(output)(map(_copied, output))
    mutable = isinstance(output, np.ndarray) or hasattr(output, "toarray")
    return output.copy() if mutable else output
