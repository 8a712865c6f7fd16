"""What `profile` reports."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from swa_jax._checks import is_traced
from swa_jax._run import printing

RESOLVED = 32  # The threshold must lie so many roundings of the value above the minimum.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Profile:
    """The intervals of all variables, and the curves that they come from. It is a pytree.

    Attributes:
        lower: The lower end of each interval, shaped like `x`. It is -inf if the curve is still
            below the threshold at the variable's bound, and NaN if it is unknown; see `message`.
        upper: The same for the upper end.
        x: The point that was profiled,
        fun: and the objective there.
        level: The confidence level.
        threshold: The value at which a curve leaves its interval.
        curve_x: The values at which each variable was held, shaped like `x` with one more axis at
            the end. They are in ascending order, followed by NaN.
        curve_fun: The least value that was found at each. It is inf where none was feasible.
        found_better: Whether a clearly lower value than `fun` was met. The intervals then do not
            hold: run again from `best_x`, and profile that result.
        best_x: That better point, or else `x`,
        best_fun: and its value.
        num_evals: The number of points at which the objective was computed.
    """

    lower: Any
    upper: Any
    x: Any
    fun: Array
    level: Array
    threshold: Array
    curve_x: Any
    curve_fun: Any
    found_better: Array
    best_x: Any
    best_fun: Array
    num_evals: Array

    @property
    def message(self) -> str:
        """What it has shown, in words."""
        if np.any(self.found_better):
            return (
                f"The profile met a better minimum, {np.min(self.best_fun):.8g}, so its intervals "
                "do not hold. Run again with x0=best_x, and profile that result."
            )
        ends, fun = ends_of(self), np.asarray(self.fun)
        if unknown := np.isnan(ends).sum():
            if np.any(self.threshold - fun <= RESOLVED * np.finfo(fun.dtype).eps * np.abs(fun)):
                return (
                    f"{unknown} end(s) are unknown, since the rise to the threshold is lost in the "
                    "rounding of the objective. Use float64, or take constants out of its terms."
                )
            return (
                f"{unknown} end(s) are unknown, since their curves are too rough for a crossing to "
                "be found. Raise max_evals, narrow the bounds, or use float64."
            )
        sides = np.isinf(ends).sum()
        return f"The data leave {sides} side(s) open." if sides else "Every interval is closed."

    def __repr__(self) -> str:
        if is_traced(self) or getattr(self.fun, "shape", None) != ():
            return f"Profile(lower={self.lower!r}, upper={self.upper!r}, ...)"
        columns = {"value": self.x, "lower": self.lower, "upper": self.upper}
        table = printing.table({title: (tree, ".6g") for title, tree in columns.items()})
        return f"Profile at {100 * float(self.level):.4g}%. {self.message}\n{table}"


def ends_of(profile: Profile) -> np.ndarray:
    """Return all the ends of its intervals as one vector."""
    return np.concatenate(list(map(np.ravel, jax.tree.leaves((profile.lower, profile.upper)))))
