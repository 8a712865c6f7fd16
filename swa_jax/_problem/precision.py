"""With x64 off, JAX narrows 64-bit data in silence. These checks refuse what that would destroy."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from swa_jax._checks import is_traced

REMEDY = (
    'Turn on x64 with jax.config.update("jax_enable_x64", True), or shift and scale the numbers '
    "in NumPy first."
)
# Rounding may move data by this share of its spread, and an axis whose steps it hides by less.
BLUR, AXIS_BLUR = 1e-2, 1e-4
_SINGLE, _ROUND_OFF = np.finfo(np.float32), 100 * np.finfo(np.float64).eps


def check_data(name: str, data: Any, stacked: bool = False) -> None:
    """If the data are `stacked`, each row is judged too, since it is all that its run gets."""
    if isinstance(data, jax.Array) or jax.config.jax_enable_x64:  # pyright: ignore[reportAttributeAccessIssue]
        return
    data = np.asarray(data)
    if harm := _harm(data[None]) or (stacked and data.ndim > 1 and _harm(data)):
        raise ValueError(f"With x64 off, JAX would narrow {name} to 32 bits, and {harm}. {REMEDY}")


def check_captured(constants: Sequence[Any], trace: Callable[[], Sequence[Any]]) -> None:
    """Check that no captured constant has been harmed by a narrower dtype.

    A trace holds its constants narrowed. If one looks harmed, `trace` gets them whole.
    """
    if jax.config.jax_enable_x64 or not any(map(_looks_harmed, constants)):  # pyright: ignore[reportAttributeAccessIssue]
        return
    whole = []
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"), jax.enable_x64():
        whole = trace()  # The user's code need not work in this mode.
    for constant in whole:
        check_data(f"an array of shape {np.shape(constant)} that fun reads", constant)


def _harm(data: np.ndarray) -> str | None:
    """Return what narrowing would do to any of a stack of arrays."""
    narrow = jax.dtypes.canonicalize_dtype(data.dtype) if data.dtype.kind in "iufc" else data.dtype
    if narrow == data.dtype or not data.size:
        return None
    if data.dtype.kind == "c":
        largest = np.abs(data).max(initial=0, where=np.isfinite(data))
        return _harm(np.asarray([largest]))
    with np.errstate(all="ignore"):
        kept = data.astype(narrow)
    if (lost := kept != data if narrow.kind in "iu" else np.isinf(kept) & np.isfinite(data)).any():
        return f"its value {data[lost][0]} does not fit in {narrow}"
    if narrow.kind in "iu":
        return None
    finite = np.isfinite(data)
    largest = np.abs(data).max(tuple(range(1, data.ndim)), initial=0, where=finite)
    if (vanishes := (largest > 0) & (largest < _SINGLE.tiny)).any():
        return f"its largest value, {largest[vanishes][0]:.3g}, would become 0"
    error = np.abs(np.subtract(kept, data, where=finite, out=np.zeros(data.shape)))
    if (blurred := _blurs(data, error)).any():
        return f"float32 cannot tell apart its values near {largest[blurred][0]:.6g}"
    return None


def _looks_harmed(constant: Any) -> bool:
    if isinstance(constant, jax.Array) or is_traced(constant):
        return False
    data = np.asarray(constant)
    if data.dtype.kind in "iu":
        return bool(np.abs(data.astype(float)).max(initial=0) > 2**24)
    if data.dtype != np.float32 or not data.size:
        return False
    if np.isinf(data).any() or np.abs(data).max() < _SINGLE.tiny:
        return True
    error = np.abs(np.spacing(data), dtype=float)
    return bool(_blurs(data[None].astype(float), error[None], least_spread=0)[0])


def _blurs(data: np.ndarray, error: np.ndarray, least_spread: float = _ROUND_OFF) -> np.ndarray:
    """Return the arrays of a stack in which such errors hide how the whole or a series varies."""
    series = [(data.reshape(len(data), -1), error.reshape(len(data), -1))]
    blurred = np.zeros(len(data), bool)
    if data.ndim > 2:  # The series of a table lie along its longest axis.
        axis, length = 1 + int(np.argmax(data.shape[1:])), max(data.shape[1:])
        series.append(tuple(np.moveaxis(a, axis, -1).reshape(-1, length) for a in (data, error)))  # pyright: ignore[reportArgumentType]
    for rows, errors in series:
        finite, count = np.isfinite(rows), rows.shape[1]
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            spread, steps = rows.std(axis=1, where=finite), np.diff(rows, axis=1)
            size, worst = (np.abs(a).max(axis=1, initial=0, where=finite) for a in (rows, errors))
            ordered = np.all(steps >= 0, axis=1) | np.all(steps <= 0, axis=1)
            merged = ordered & (worst * count > np.abs(rows[:, -1] - rows[:, 0]))
            hidden = worst > np.where(merged, AXIS_BLUR, BLUR) * spread
        # Two or three rows of a table may agree by chance.
        hidden &= (spread >= least_spread * size) & (count >= (2 if len(rows) == 1 else 4))
        blurred |= hidden.reshape(len(data), -1).any(axis=1)
    return blurred
