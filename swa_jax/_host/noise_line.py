"""The noise of computed values, from points on a short line, as in Moré and Wild's ECnoise.

Along seven close points a smooth function is a cubic to within rounding, so what a cubic leaves is
noise. Two more, further off, show the slope and the curvature beside which it counts. The close
ones lie a little way from the point itself, which may be on a kink.
"""

import numpy as np

from swa_jax._host.differences import Differences, scales, sizes
from swa_jax._problem.objective import Objective

# Uneven gaps, since rounding errors at even ones can follow a pattern.
CLOSE = np.array([-15, -12, -7, 0, 3, 11, 15])
POINTS = len(CLOSE) + 2
# For each try, the unit of those gaps and the distance to their middle, as shares of the variables'
# scales. The first shows a hundred roundings of float32.
SPACINGS = (7e-7, 1e-2), (2e-5, 1e-2), (6e-4, 5e-2)
ORDINARY = 100  # Roundings of the dtype. For less noise than this, the usual steps are good enough.
WORST = 1e-3  # Noisier values would call for steps of more than 3% of a variable's scale.
GAP = 10  # The fewest points with gradients between two measurements.


def share_of(budget: int, price: int) -> int:
    """Return the evaluations to set aside. A short run can spare none, or few."""
    wanted = min(max(budget // 300, len(SPACINGS)), 8)
    return POINTS * min(wanted, max(budget - 3 * price, 0) // (4 * POINTS))


def is_due(known: Differences, x: np.ndarray, evals: int, objective: Objective) -> bool:
    """Return whether to measure at x: at the start, and now and then as the best point moves."""
    moved = np.any(np.abs(x - known.site) > SPACINGS[0][1] * scales(x, objective))
    return bool(known.spare >= POINTS and evals >= known.due and moved and reals(objective).any())


def reals(objective: Objective) -> np.ndarray:
    """Return a mask of the variables that can take a small step."""
    free = np.less(*objective.box)
    return free if objective.integers is None else free & ~objective.integers


def points(known: Differences, x: np.ndarray, objective: Objective) -> np.ndarray:
    """Return x, the close points and the far one. They lie on a line exactly, in their dtype."""
    (unit, distance), box = SPACINGS[known.retries], objective.box
    middle, scale = round(distance / unit), scales(x, objective)
    # The golden ratio gives each variable a share that is unlike the others'.
    shares = 0.5 + (0.618034 * np.arange(1, len(x) + 1)) % 1 / 2
    direction = np.where(box.upper - x >= x - box.lower, shares, -shares) * reals(objective)
    grain = np.spacing((np.abs(x) + 2 * distance * scale).astype(x.dtype)).astype(float)
    origin, stride = (np.trunc(each / grain) * grain for each in (x, unit * scale * direction))
    line = origin[None] + np.append(middle + CLOSE, 2 * middle)[:, None] * stride[None]
    return np.vstack([x, np.clip(np.where(stride != 0, line, x), *box)]).astype(x.dtype)


def measured(
    known: Differences,
    x: np.ndarray,
    values: np.ndarray,
    evals: int,
    objective: Objective,
    rounding: float,
) -> Differences:
    """Return what is known once there is a row of `values` for each of the `points`."""
    (unit, distance), values = SPACINGS[known.retries], values.reshape(POINTS, -1)
    known = known._replace(spare=known.spare - POINTS, spent=known.spent + POINTS)
    close, middle = values[1:-1], values[1 + len(CLOSE) // 2]
    with np.errstate(all="ignore"):
        basis = np.linalg.qr(np.vander(CLOSE / CLOSE[-1], 4), mode="complete")[0]
        rest = basis[:, 4:].T @ (close - middle[None])
        noise = sizes(np.sqrt(np.mean(rest**2, axis=0)), objective)
        slope = sizes(values[-1] - values[0], objective) / (2 * distance)
        bend = (sizes(values[-1] - 2 * middle + values[0], objective) - 5 * noise) / distance**2
        # A feature that is narrower than the line shows its curvature among the close points.
        close_bend = sizes(close[0] - 2 * middle + close[-1], objective) - 10 * noise
        change = np.maximum(np.maximum(slope, bend), close_bend / (CLOSE[-1] * unit) ** 2)
        # A constraint that is large is far from its limit, so its own rounding does not matter.
        own = np.arange(len(noise)) < objective.num_objectives
        excess = noise > ORDINARY * rounding * np.maximum(change, ~own * sizes(middle, objective))
        precision = np.minimum(np.where(excess, noise / change, 0).max(), WORST)
        repeats = np.sum(sizes(np.diff(close, axis=0), objective) == 0, axis=0) > len(CLOSE) // 2

    if np.any(repeats & ((own & (objective.price > 1)) | (slope > 0))) and known.retries + 1 < len(
        SPACINGS
    ):
        return known._replace(retries=known.retries + 1)
    if np.isfinite(values).all():
        noise = np.where(excess, noise, 0).astype(x.dtype)
        floor = known.floor if precision <= known.precision else np.full_like(x, np.inf)
        known = known._replace(precision=np.asarray(precision, x.dtype), noise=noise, floor=floor)
    wait = max(GAP * objective.price, evals * (1 if known.precision else 3))
    due = np.int32(min(evals + wait, known.budget))
    return known._replace(site=x, due=due, retries=known.retries * bool(known.precision))
