"""Robust losses, as SciPy defines them: the value is C^2 sum rho(z), with z = (r / C)^2.

A search sees the residuals r sqrt(rho(z) / z), whose sum of squares is that value. So it needs to
know nothing of a loss. All of this takes JAX's arrays or NumPy's.
"""

from typing import Any, NamedTuple

import numpy as np

from swa_jax._checks import is_traced
from swa_jax._problem.bounds import as_numbers


def _soft_l1(xp: Any, z: Any) -> tuple[Any, Any, Any]:
    root = xp.sqrt(1 + z)
    return 2 / (1 + root), 1 / root, 1 / root / (1 + z)


def _huber(xp: Any, z: Any) -> tuple[Any, Any, Any]:
    slope = 1 / xp.sqrt(xp.where(z > 1, z, 1))
    return slope * (2 - slope), slope, xp.where(z > 1, 0 * z, 1)


def _cauchy(xp: Any, z: Any) -> tuple[Any, Any, Any]:
    slope = 1 / (1 + z)
    return _over_z(xp, xp.log1p, z), slope, slope * (2 * slope - 1)


def _arctan(xp: Any, z: Any) -> tuple[Any, Any, Any]:
    slope = 1 / (1 + z * z)
    return _over_z(xp, xp.arctan, z), slope, slope * (4 * slope - 3)


def _over_z(xp: Any, rho: Any, z: Any) -> Any:
    """Return rho(z) / z, with finite derivatives at 0."""
    small = z < xp.finfo(z.dtype).eps
    z = xp.where(small, 1, z)
    return xp.where(small, 1, rho(z) / z)


# Each gives rho(z) / z, rho'(z), and rho'(z) + 2 z rho''(z).
_LOSSES = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy, "arctan": _arctan}


class Robust(NamedTuple):
    """What a loss makes of each residual r."""

    residuals: Any  # Those that a search sees,
    slopes: Any  # and their derivatives by r.
    influence: Any  # Half the derivative of the value by r, which is called psi,
    curvature: Any  # and the derivative of that.


class Loss(NamedTuple):
    name: str
    scale: Any

    def of(self, r: Any) -> Robust:
        xp = r.__array_namespace__()
        ratio, slope, curvature = _LOSSES[self.name](xp, (r / self.scale) ** 2)
        root = xp.sqrt(ratio)
        return Robust(r * root, slope / root, r * slope, curvature)


def check_loss(loss: Any, f_scale: Any, residuals: bool) -> tuple[str | None, Any]:
    """Return the name and the scale, or None for both if the loss is the plain square."""
    if not (loss is None or (isinstance(loss, str) and loss in ("linear", *_LOSSES))):
        raise ValueError(
            f"loss = {loss!r} is unknown. Use one of {', '.join(map(repr, _LOSSES))}, or leave it "
            "out for plain squares. For a loss of your own, let fun return its sum."
        )
    scale = as_numbers("f_scale", f_scale)
    if scale.ndim or not (is_traced(scale) or 0 < scale < np.inf):
        raise ValueError(
            f"f_scale must be one positive, finite number, not {f_scale}. It is the size beyond "
            "which a residual counts as an outlier. For several sizes, divide the residuals."
        )
    if loss in (None, "linear"):
        return None, None
    if not residuals:
        raise ValueError(
            f"loss = {loss!r} applies to residuals. Let fun return model - data, and set "
            "residuals=True."
        )
    return loss, scale if is_traced(scale) else float(scale)
