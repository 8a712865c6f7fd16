"""A batch as the exact points that someone outside JAX must evaluate, and their answers."""

from typing import Any

import numpy as np

from swa_jax._methods.points import Box


class Questions:
    """The wanted rows of a batch. With `differences`, each is followed by its probes."""

    def __init__(self, x: Any, wanted: Any, box: Box, eps: float, differences: bool) -> None:
        self._batch, self._wanted = np.asarray(x), np.asarray(wanted)
        self._differences, self._free = differences, np.flatnonzero(box.lower < box.upper)
        self.points = x = self._batch[self._wanted]
        if differences:
            moved, each = _moved(x, box, eps)[:, self._free], np.arange(len(self._free))
            self._steps = moved - x[:, self._free]
            points = np.repeat(x[:, None], 1 + len(each), axis=1)
            points[:, 1 + each, self._free] = moved
            self.points = points.reshape(-1, x.shape[1])

    def answers(self, fun: np.ndarray, grad: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Values (k,) or (k, m) and any gradients of the points, as those of the whole batch."""
        (size, n), dtype, m = self._batch.shape, self._batch.dtype, fun.shape[1:]
        values, slopes = np.full((size, *m), np.nan, dtype), np.full((size, *m, n), np.nan, dtype)
        with np.errstate(all="ignore"):
            if self._differences:
                table = np.moveaxis(fun.reshape(len(self._steps), 1 + len(self._free), *m), 1, -1)
                fun, grad = table[..., 0], np.zeros((len(table), *m, n))
                steps = self._steps[:, None] if m else self._steps
                grad[..., self._free] = (table[..., 1:] - table[..., :1]) / steps
            values[self._wanted] = fun
            if grad is not None:
                slopes[self._wanted] = grad
        return values, slopes


def _moved(x: np.ndarray, box: Box, eps: float) -> np.ndarray:
    """Forward, or backward where that has more room, so that no point leaves the box."""
    step = eps**0.5 * np.maximum(np.abs(x), np.minimum(box.width, 1))
    forward = (x + step <= box.upper) | (box.upper - x >= x - box.lower)
    return np.clip(x + np.where(forward, step, -step), box.lower, box.upper)
