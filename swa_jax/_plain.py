"""An objective in SciPy's style: counted, checked, and given a gradient if it has none."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class PlainObjective:
    """`fun(x, *args)` on NumPy vectors. `jac` is a function, True, or None for differences."""

    def __init__(
        self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], lower: Any, upper: Any
    ) -> None:
        if jac is False or (isinstance(jac, str) and jac == "2-point"):
            jac = None
        if not (jac is None or jac is True or callable(jac)):
            raise ValueError(
                f"jac must be a function, True if fun returns the gradient too, or None for "
                f"forward differences, not {jac!r}."
            )
        self.fun, self.args, self.lower, self.upper = fun, args, lower, upper
        self.jac: Any = jac
        self.calls = 0
        self.returns_jax = False
        self._eps = np.finfo(float).eps
        self._last: tuple[bytes, Any] = b"", None

    @property
    def cost(self) -> int:
        """The most calls of `fun` for one point and its gradient."""
        return 1 + (int(np.sum(self.lower < self.upper)) if self.jac is None else 0)

    def __call__(self, x: np.ndarray, sloped: bool) -> tuple[float, Any]:
        if x.tobytes() != self._last[0]:
            self._last = x.tobytes(), self._call(x)
        value, gradient = self._last[1]
        if not sloped or not np.isfinite(value):
            return value, 0
        if self.jac is None:
            return value, self._differences(x, value)
        gradient = np.asarray(gradient if self.jac is True else self.jac(x.copy(), *self.args))
        if gradient.size != x.size or gradient.dtype == object:
            raise ValueError(
                f"The gradient has shape {gradient.shape}, but x has shape {x.shape}. "
                "Return one number for each variable."
            )
        return value, gradient.ravel()

    def _call(self, x: np.ndarray) -> tuple[float, Any]:
        output, gradient = self.fun(x.copy(), *self.args), None
        self.calls += 1
        if self.jac is True:
            if not isinstance(output, tuple | list) or len(output) != 2:
                raise TypeError(
                    f"With jac=True, fun must return (value, gradient), not {output!r}."
                )
            output, gradient = output
        self.returns_jax = isinstance(output, jax.Array)
        several = isinstance(output, tuple | list) and len(output) != 1
        value = np.asarray(None if several else output)
        if value.size != 1 or value.dtype.kind not in "biufV":
            raise ValueError(
                f"fun must return one real number, not {output!r}. If it returns the gradient "
                "too, pass jac=True. For several objectives, use swa_jax.run."
            )
        if jnp.issubdtype(value.dtype, jnp.floating):
            self._eps = max(self._eps, float(jnp.finfo(value.dtype).eps))
        return float(value.item()), gradient

    def _differences(self, x: np.ndarray, value: float) -> np.ndarray:
        """Forward, or backward where that has more room, so that no point leaves the box."""
        step = self._eps**0.5 * np.maximum(np.abs(x), np.minimum(self.upper - self.lower, 1))
        forward = (x + step <= self.upper) | (self.upper - x >= x - self.lower)
        moved = np.clip(x + np.where(forward, step, -step), self.lower, self.upper)
        gradient, probe = np.zeros_like(x), x.copy()
        for i in np.flatnonzero(moved != x):
            probe[i] = moved[i]
            gradient[i] = (self._call(probe)[0] - value) / float(moved[i] - x[i])
            probe[i] = x[i]
        return gradient
