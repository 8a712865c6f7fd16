"""Robust losses, as SciPy defines them: the value is C^2 sum rho(z), with z = (r / C)^2.

A search sees the residuals r sqrt(rho(z) / z), whose sum of squares is that value. So it needs to
know nothing of a loss. All of this takes JAX's arrays or NumPy's.

z is never formed, since it overflows long before the value does. It is (v / u)^2, where u and v are
C and r as shares of the larger of the two. `growth` is 1 / sqrt(u), which is in range even where u
underflows.
"""

from typing import Any, NamedTuple

import numpy as np

from swa_jax._checks import is_traced
from swa_jax._problem.bounds import as_numbers


def _soft_l1(xp: Any, u: Any, v: Any, growth: Any) -> tuple[Any, Any, Any]:
    root = xp.sqrt(u * u + v * v)
    return growth * xp.sqrt(2 / (u + root)), 1 / root, (u / root) ** 3


def _huber(xp: Any, u: Any, v: Any, growth: Any) -> tuple[Any, Any, Any]:
    return growth * xp.sqrt(2 - u), xp.ones_like(u), xp.where(u < 1, 0, u)


def _cauchy(xp: Any, u: Any, v: Any, growth: Any) -> tuple[Any, Any, Any]:
    rho, share = xp.log1p((u * v) ** 2) + 4 * xp.log(growth), u / (u * u + v * v)
    return _root_over_v(xp, rho, v), share, u * share * (2 * u * share - 1)


def _arctan(xp: Any, u: Any, v: Any, growth: Any) -> tuple[Any, Any, Any]:
    rho, share = xp.arctan2(v * v, u * u), u**3 / (u**4 + v**4)
    return _root_over_v(xp, rho, v), share, u * share * (4 * u * share - 3)


def _root_over_v(xp: Any, rho: Any, v: Any) -> Any:
    """Return sqrt(rho) / |v|, with finite derivatives at 0."""
    small = v * v < xp.finfo(v.dtype).eps
    return xp.sqrt(xp.where(small, 1, rho) / xp.where(small, 1, v * v))


# Each gives sqrt(rho(z)) / |v|, rho'(z) / u, and rho'(z) + 2 z rho''(z).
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
        xp, scale = r.__array_namespace__(), self.scale
        outlier = xp.abs(r) > scale
        larger = xp.where(outlier, xp.abs(r), scale)
        clipped = xp.where(outlier, xp.sign(r) * scale, r)
        u = xp.where(outlier, scale / larger, 1)
        growth = xp.where(outlier, xp.sqrt(larger) / scale**0.5, 1)
        root, share, curvature = _LOSSES[self.name](xp, u, clipped / scale, growth)
        # An infinite residual is a failure of the model, which even a bounded loss must pass on.
        residuals = xp.where(xp.isfinite(r), clipped * root, r)
        return Robust(residuals, share / root, clipped * share, curvature)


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
