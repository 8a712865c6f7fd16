"""An objective in SciPy's style: called from Python, counted and checked."""

import contextlib
import multiprocessing
import os
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from swa_jax._checks import unmasked, whole_number
from swa_jax._scipy.constraints import Constraints


class Call(NamedTuple):
    """One call of `fun`, the constraints and, if it is needed, `jac`. It can be pickled."""

    fun: Callable[..., Any]
    jac: Any
    args: tuple[Any, ...]
    sloped: bool
    constraints: Constraints | None

    def __call__(self, x: np.ndarray) -> tuple[Any, Any, Any]:
        return *self._objective(x), self.constraints and self.constraints.values(x)

    def _objective(self, x: np.ndarray) -> tuple[Any, Any]:
        output = self.fun(x.copy(), *self.args)
        if self.jac is True:
            if not isinstance(output, tuple | list) or len(output) != 2:
                raise TypeError(
                    f"With jac=True, fun must return (value, gradient), not {output!r}."
                )
            return output[0], output[1]
        wanted = self.sloped and self.jac and np.isfinite(_values(output, x)).any()
        return output, self.jac(x.copy(), *self.args) if wanted else None


class PlainObjective:
    """`fun(x, *args)` on NumPy vectors. `jac` is a function, True, or None for differences."""

    def __init__(
        self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], vectorized: bool
    ) -> None:
        if jac is False or (isinstance(jac, str) and jac == "2-point"):
            jac = None
        if not (jac is None or jac is True or callable(jac)):
            raise ValueError(
                f"jac must be a function, True if fun returns the gradient too, or None for "
                f"forward differences, not {jac!r}."
            )
        self.fun, self.jac, self.args, self.vectorized = fun, jac, args, vectorized
        self.map: Callable[..., Any] = map
        self.constraints: Constraints | None = None
        self.calls = 0
        self.returns_jax = False
        self.eps = float(np.finfo(float).eps)

    @property
    def values(self) -> tuple[int, ...]:
        return () if self.constraints is None else (1 + self.constraints.kinds.total,)

    def __call__(self, points: np.ndarray, sloped: bool) -> tuple[np.ndarray, np.ndarray]:
        """The values of a stack of points, and their gradients if `jac` gives them.

        With constraints, a point's values are the objective's and then theirs.
        """
        call = Call(self.fun, self.jac, self.args, sloped, self.constraints)
        inputs = [points.T] * bool(len(points)) if self.vectorized else list(points)
        fun, grad = [np.zeros((0, *self.values))], [points[:0]]
        outputs = list(self.map(call, inputs)) if inputs else []
        if len(outputs) != len(inputs):
            raise ValueError(
                f"workers gave {len(outputs)} results for {len(inputs)} points. It must work as "
                "map(function, points) does."
            )
        for x, (output, gradient, limits) in zip(inputs, outputs, strict=True):
            self.returns_jax = isinstance(output, jax.Array)
            values = _values(output, x)
            if jnp.issubdtype(values.dtype, jnp.floating):
                self.eps = max(self.eps, float(jnp.finfo(values.dtype).eps))
            values = values.astype(float)
            fun.append(
                values if limits is None else np.column_stack([values, np.atleast_2d(limits)])
            )
            grad.append(_gradients(gradient, x))
        self.calls += len(points)
        return np.concatenate(fun), np.concatenate(grad)


def _values(output: Any, x: np.ndarray) -> np.ndarray:
    """One number for a point, or for each column of several."""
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
        "too, pass jac=True. For several objectives, use swa_jax.run."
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


@contextlib.contextmanager
def shared_among(workers: Any, plain: PlainObjective, constraints: Any) -> Iterator[None]:
    """Have the objective's calls made by a `map`, or by so many processes; -1 for one per core."""
    if not callable(workers) and (workers := whole_number("workers", workers, least=-1)) == 0:
        raise ValueError("workers must be a count of at least 1, -1 for all cores, or a map.")
    if workers != 1 and plain.vectorized:
        warnings.warn("workers overrides vectorized, as in SciPy.", stacklevel=5)
        plain.vectorized = False
    if callable(workers) or workers == 1:
        plain.map = workers if callable(workers) else map
        yield
        return
    try:
        pickle.dumps((plain.fun, plain.jac, plain.args, constraints))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            f"workers={workers} sends fun, args and any constraints to other processes, but they "
            f"cannot be pickled: {error}. Define the functions at the top of a module, or pass "
            "the map of a thread pool."
        ) from error
    # A fork of a process in which JAX runs threads can hang.
    context = multiprocessing.get_context("spawn" if sys.platform == "win32" else "forkserver")
    pool = ProcessPoolExecutor(os.cpu_count() if workers == -1 else workers, context)
    plain.map = pool.map
    try:
        yield
    finally:
        pool.shutdown(cancel_futures=True)
