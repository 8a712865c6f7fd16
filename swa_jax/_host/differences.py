"""The steps of finite differences: long enough to clear the noise of the values, and no longer.

A dtype says little of that noise: a model may round to float32 inside, or hide its changes beside a
large constant. So it is measured; see `noise_line`. All of this is NumPy, in the method's units.
"""

from typing import Any, NamedTuple

import numpy as np

from swa_jax._problem.objective import Objective

# The most that a step may be, as a share of a distance over which a function may vary.
NEAR = 1e-2
ON_BOUND = 1e-4  # Of the usual step. On a bound there is no such distance to go by.
ROUNDINGS = 8  # Of x, in the shortest step. The objective's own rounding of x then matters little.
# A difference should clear its noise by the precision to these powers. An objective's slope
# vanishes at a minimum, so little can be asked of it. A covariance needs a Jacobian's digits.
OBJECTIVE, CONSTRAINT, RESIDUALS = -1 / 8, -1 / 4, -2 / 5
AMPLE = -1 / 4  # A step that is longer than it must be, by the precision to this power, is ample.


class Differences(NamedTuple):
    """What a run has learned of its values, and the evaluations that it makes beside the search."""

    precision: Any  # The noise over the change of the values across the variables' scales, or 0.
    noise: Any  # That of each group of values, or 0 if the dtype explains it.
    floor: Any  # (n,): the least step whose difference should clear the noise.
    site: Any  # (n,): where the noise was last measured,
    due: Any  # and the count of evaluations before which it is not measured again.
    retries: Any  # Measurements in a row whose points were too close to show any change.
    budget: Any  # Of the whole run.
    spare: Any  # The evaluations that are left for measuring noise.
    spent: Any  # On that, and on the check of the answer.
    checked: Any  # Whether that check has been made,
    trusted: Any  # and what has passed it: the error of each variable, and then each multiplier.

    @staticmethod
    def new(objective: Objective, budget: int, spare: int) -> "Differences":
        n, count, dtype = objective.size, objective.signature.kinds.total, objective.signature.dtype
        noise, unknown = (
            np.zeros(objective.num_objectives + count, dtype),
            np.full(n, np.inf, dtype),
        )
        zero, counts = np.int32(0), (np.int32(budget), np.int32(spare), np.int32(0))
        flags = np.False_, np.zeros(n + count, bool)
        return Differences(
            np.zeros((), dtype), noise, unknown, unknown, zero, zero, *counts, *flags
        )

    def eps(self, rounding: float) -> float:
        """Return the precision of the values, given that of their dtype."""
        return max(rounding, float(self.precision))

    def steps(self, x: np.ndarray, best: Any, objective: Objective, rounding: float) -> np.ndarray:
        """Return the length of a forward step in each variable, for these rows."""
        signature, eps, width = objective.signature, self.eps(rounding), _widths(x, objective)
        # These slopes do not vanish at a minimum, so their steps need not shrink there.
        least = 1 if signature.residuals else NEAR if signature.kinds.total else 0
        usual = eps**0.5 * scales(x, objective)
        shortest = self._shortest(x, usual, eps**0.5 * width, objective, rounding)
        step = _shortened(usual, x, np.atleast_2d(best), objective, eps, least)
        # A large x may be an offset and no scale, so only noise justifies the bias of a long step.
        step = np.minimum(step, np.maximum(eps**0.5, eps**AMPLE * shortest))
        return np.maximum(step, shortest)

    def _shortest(
        self,
        x: np.ndarray,
        usual: np.ndarray,
        most: np.ndarray,
        objective: Objective,
        rounding: float,
    ) -> np.ndarray:
        """Return the least step that clears the noise of the values, and that of x itself."""
        # With a logarithm, a step must also change its exponential.
        size = np.abs(x) if objective.logs is None else np.maximum(np.abs(x), objective.logs.mask)
        measured = np.where(np.isinf(self.floor), usual, np.minimum(self.floor, most))
        return np.maximum(measured, ROUNDINGS * rounding * size + np.finfo(x.dtype).tiny)

    def probes(self, x: np.ndarray, best: Any, objective: Objective, rounding: float) -> np.ndarray:
        """Return where to move each variable: forward, or backward where the box has more room."""
        box, integers, step = (
            objective.box,
            objective.integers,
            self.steps(x, best, objective, rounding),
        )
        step = step if integers is None else np.where(integers, np.ceil(step), step)
        forward = (x + step <= box.upper) | (box.upper - x >= x - box.lower)
        return np.clip(x + np.where(forward, step, -step), *box).astype(x.dtype)

    def noise_at(
        self, x: Any, values: Any, slopes: Any, objective: Objective, rounding: float
    ) -> np.ndarray:
        """Return the noise of each group of values, given their sizes and their slopes'."""
        # An objective that falls to 0 mostly keeps its digits. The others are differences of terms.
        cancels = _powers(objective) != OBJECTIVE
        return np.maximum(self.noise, rounding * (values + cancels * (slopes @ np.abs(x))))

    def after(
        self, x: Any, steps: Any, table: np.ndarray, objective: Objective, rounding: float
    ) -> "Differences":
        """Return it with the floor that one point's differences show.

        `table` holds its values, and then a row for each free variable.
        """
        moved, steps = objective.box.lower < objective.box.upper, np.abs(steps)
        changes = sizes(table[1:] - table[:1], objective).T
        if not (np.isfinite(changes).all() and steps[moved].all()):
            return self
        given = x[moved], sizes(table[0], objective), changes / steps[moved]
        noise = self.noise_at(*given, objective, rounding)[:, None]
        clearance = self.eps(rounding) ** _powers(objective)[:, None]
        # A constraint that does not change may ignore that variable, so any other decides.
        lack = np.where(changes > 0, clearance * noise / changes, 0).max(axis=0)
        lack = np.where(changes.any(axis=0), lack, clearance[0] ** 2)
        floor = np.array(self.floor)
        # Near a minimum, a difference grows as the square of its step.
        floor[moved] = steps[moved] * np.minimum(lack, np.sqrt(lack))
        return self._replace(floor=floor)


def sizes(values: np.ndarray, objective: Objective) -> np.ndarray:
    """Return the size of each group along the last axis. All residuals form one group."""
    if not objective.signature.residuals:
        return np.abs(values)
    residuals, limits = np.split(values, [values.shape[-1] - objective.signature.kinds.total], -1)
    return np.concatenate([np.linalg.norm(residuals, axis=-1, keepdims=True), np.abs(limits)], -1)


def scales(x: np.ndarray, objective: Objective) -> np.ndarray:
    """Return the distance over which each variable is taken to change the values markedly."""
    return np.minimum(_widths(x, objective), np.maximum(np.abs(x), 1))


def _widths(x: np.ndarray, objective: Objective) -> np.ndarray:
    width = (objective.box.around(x) if objective.wide else objective.box).width
    return np.where(width > 0, width, 1)


def _powers(objective: Objective) -> np.ndarray:
    own = RESIDUALS if objective.signature.residuals else OBJECTIVE
    return np.repeat([own, CONSTRAINT], [objective.num_objectives, objective.signature.kinds.total])


def _shortened(
    usual: np.ndarray, x: np.ndarray, best: Any, objective: Objective, eps: float, least: float
) -> np.ndarray:
    """Return the usual step, shortened wherever there is a sign that the function varies faster.

    One sign is a point near 0 or a bound, where logarithms, roots and ratios are singular. Another
    is a descent that has closed in on the best point, whose error must fall with its steps, though
    not below the `least` share of the usual one.
    """
    box, width = objective.box, _widths(x, objective)
    edge = np.minimum(np.abs(x), np.minimum(x - box.lower, box.upper - x))
    apart = np.abs(x[:, None] - best[None]).min(axis=1)
    stride = np.max(apart / width, axis=1, keepdims=True)

    step = np.maximum(np.minimum(NEAR * apart, NEAR * edge), eps**0.5 * edge)
    step = np.fmin(np.where(edge > 0, step, ON_BOUND * usual), usual)
    closing = np.maximum(10 * NEAR * stride * width, least * usual)
    return np.where(stride > 0, np.minimum(step, closing), step)
