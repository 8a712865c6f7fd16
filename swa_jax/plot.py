"""Pictures of results. They need matplotlib, which the `plot` extra installs.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from typing import Any

import jax
import numpy as np

from swa_jax._api.profile import Profile
from swa_jax._checks import whole_number
from swa_jax._problem.objective import flatten
from swa_jax._problem.problem import Problem
from swa_jax._run import printing
from swa_jax._run.result import Result
from swa_jax._xla.modes import own_modes

__all__ = ["convergence", "front", "landscape", "profile"]

_GREY = "0.65"
_WIDEST_RANGE = 1e-200  # Of a symlog scale, which overflows if its margins exceed a float's range.


def convergence(
    result: Result, *, optimum: Any = None, label: str | None = None, ax: Any = None
) -> Any:
    """Plot the best value against evaluations.

    A batch shows its median, middle half and whole range.

    Args:
        result: Of one run or a batch, made with `history=True`. With several objectives, each
            gets a curve of its lowest value.
        optimum: The true minimum, or one for each run, to show the error on a logarithmic scale.
            If an error is 0 or less, the scale is linear near 0.
        label: A name for the legend.
        ax: The axes to draw on.
    """
    history = _check(result).history
    if history is None:
        raise ValueError("This result has no history. Pass history=True to run or sweep.")
    counts = np.reshape(history.num_evals, (-1, np.shape(history.num_evals)[-1]))
    values = np.asarray(history.fun, float).reshape(*counts.shape, -1)
    if optimum is not None:
        values = values - np.reshape(optimum, (-1, 1, values.shape[-1]))
    grid = np.unique(np.geomspace(max(counts[:, 0].max(), 1), max(counts.max(), 1), 400).round())
    curves = np.stack(
        [v[np.searchsorted(c, grid, side="right") - 1] for c, v in zip(counts, values, strict=True)]
    )
    # A run with no finite value yet ranks last.
    curves = np.where(np.isfinite(curves), curves, np.inf)

    ax = _axes(ax)
    levels = np.quantile(curves, [0, 0.25, 0.5, 0.75, 1], axis=0, method="nearest")
    for j, (low, lower, median, upper, high) in enumerate(np.moveaxis(levels, -1, 0)):
        name = label if values.shape[-1] == 1 else f"{label or ''} $f_{{{j + 1}}}$".strip()
        (line,) = ax.step(grid, median, where="post", label=name)
        for band in [(low, high), (lower, upper)] * (len(curves) > 1):
            ax.fill_between(grid, *band, step="post", color=line.get_color(), alpha=0.17, lw=0)
    ax.set(xscale="log", xlabel="Evaluations")
    _scale_values(ax, errors=optimum is not None)
    ax.set_ylabel("Best value" if optimum is None else "Error of the best value")
    return _with_legend(ax)


def _scale_values(ax: Any, errors: bool) -> None:
    """Choose a vertical scale on which all that the axes hold, from any call, is at its true place.

    It is logarithmic for `errors` and for values that are never negative. To show 0 or less, it
    turns linear below the decade of the smallest positive value.
    """
    lowest, least_positive = ax.dataLim.ymin, ax.dataLim.minposy
    if np.isinf(least_positive) or (lowest < 0 and not errors):
        ax.set_yscale("linear")
    elif lowest > 0:
        ax.set_yscale("log")
    else:
        least = max(least_positive, ax.dataLim.ymax * _WIDEST_RANGE)
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
    ax.autoscale_view()  # The margins were those of the scale before.


def front(
    result: Result, *, reference: Any = None, label: str | None = None, ax: Any = None
) -> Any:
    """Plot the rows over the archive: in a plane, in space, or above that on parallel coordinates.

    Args:
        result: Of one run with several objectives.
        reference: Points of the true front, of shape `(R, m)`. They take the archive's place.
        label: A name for the rows in the legend.
        ax: The axes to draw on. For three objectives they need `projection="3d"`.
    """
    if _check(result, single=True).weights is None:
        raise ValueError("This result has one objective. Use plot.convergence or plot.landscape.")
    rows = np.asarray(result.fun, float)
    m, behind = rows.shape[1], "Archive" if reference is None else "True front"
    others = np.asarray(result.archive.fun if reference is None else reference, float)
    if others.shape[1:] != (m,):
        raise ValueError(f"reference has shape {others.shape}. Give shape (points, {m}).")
    others = others[np.isfinite(others).all(axis=1)]
    names, label = [f"$f_{{{j + 1}}}$" for j in range(m)], label or "Rows"

    ax = _axes(ax, {"projection": "3d", "computed_zorder": False} if m == 3 else {})
    if m > 3:
        _parallel(ax, names, {behind: others, label: rows})
        return ax
    if m == 3 and ax.name != "3d":
        raise ValueError('Three objectives need axes made with projection="3d".')
    ax.scatter(*others.T, s=4, color=_GREY, lw=0, label=behind)
    ax.scatter(*rows.T, s=18, lw=0, label=label, **({"depthshade": False} if m == 3 else {}))
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names, strict=False)))
    if m == 3:
        ax.view_init(elev=25, azim=40)
        ax.set_box_aspect(None, zoom=0.9)
    return _with_legend(ax)


def _parallel(ax: Any, names: list[str], sets: dict[str, np.ndarray]) -> None:
    """Draw on parallel coordinates.

    Each objective has its own scale, written at the ends of its axis.
    """
    points = np.concatenate(list(sets.values()))
    low, high = np.fmin.reduce(points), np.fmax.reduce(points)
    styles = {"color": _GREY, "lw": 0.5, "alpha": 0.5}, {"color": "C0", "lw": 0.9, "alpha": 0.7}
    for (label, each), style in zip(sets.items(), styles, strict=True):
        for line in ax.plot(((each - low) / np.where(high > low, high - low, 1)).T, **style)[:1]:
            line.set_label(label)
    for j in range(len(names)):
        ax.plot([j, j], [0, 1], color="black", lw=0.8)
        least = low[j] if abs(low[j]) > 1e-4 * (high[j] - low[j]) else 0
        ax.text(j, -0.02, f"{least:.3g}", ha="center", va="top")
        ax.text(j, 1.02, f"{high[j]:.3g}", ha="center", va="bottom")
    ax.set_xticks(range(len(names)), names)
    ax.set(yticks=[], ylim=(-0.08, 1.2), frame_on=False)
    ax.legend(loc="upper center", ncols=2, frameon=False)


def landscape(
    problem: Problem, result: Result | None = None, *, resolution: int = 200, ax: Any = None
) -> Any:
    """Plot the objective over a box of two variables, with the minima that were found.

    It is blank where an inequality is violated.

    Args:
        problem: One objective of two variables.
        result: Of one run or a batch. Its archive is marked, and its best point starred.
        resolution: Grid points along each side. The objective is computed at each.
        ax: The axes to draw on.
    """
    objective, side = flatten(problem), whole_number("resolution", resolution, least=2)
    if (objective.size, objective.num_objectives) != (2, 1):
        raise ValueError(
            f"A landscape needs 2 variables and 1 objective, not {objective.size} and "
            f"{objective.num_objectives}. Plot a Problem that fixes the others inside its fun."
        )
    if objective.infinite is not None:
        raise ValueError(
            "A landscape needs finite bounds. Plot a Problem with the box to be shown."
        )
    x, y = np.meshgrid(*np.linspace(objective.box.lower, objective.box.upper, side).T)
    grid = np.stack([x, y], axis=-1).astype(objective.signature.dtype)
    whole = grid if objective.integers is None else np.where(objective.integers, grid.round(), grid)
    with own_modes():
        values = np.atleast_3d(np.asarray(jax.lax.map(jax.vmap(objective.value), whole), float))
    allowed = np.all(values[..., 1 : 1 + objective.signature.kinds.ineq] <= 0, axis=-1)
    values = np.ma.masked_invalid(np.where(allowed, values[..., 0], np.nan))
    x, y = np.moveaxis(objective.outward(grid), -1, 0)

    ax = _axes(ax)
    if objective.logs is not None:
        ax.set(
            **{
                f"{name}scale": "log"
                for name, on in zip("xy", objective.logs.mask, strict=True)
                if on
            }
        )
    # Levels at quantiles show the valleys, however steep the walls are.
    levels = (
        np.unique(np.quantile(values.compressed(), np.linspace(0, 1, 25))) if values.count() else []
    )
    if len(levels) > 1:
        from matplotlib.colors import BoundaryNorm

        filled = ax.contourf(x, y, values, levels, norm=BoundaryNorm(levels, 256), cmap="viridis")
        ax.figure.colorbar(filled, ax=ax, label="Objective", format="%.3g")
    if result is not None:
        valid = np.ravel(_check(result).archive.valid)
        leaves = [np.reshape(leaf, (len(valid), -1)) for leaf in jax.tree.leaves(result.archive.x)]
        minima, fun = np.hstack(leaves)[valid], np.ravel(result.archive.fun)[valid]
        if minima.shape[1] != 2:
            raise ValueError(
                f"The result has {minima.shape[1]} variables. Give one of this problem."
            )
        marks = {"edgecolors": "black", "clip_on": False}
        ax.scatter(*minima.T, s=28, color="white", label="Minima", **marks)
        ax.scatter(
            *minima[np.argsort(fun)[:1]].T, s=220, color="red", marker="*", label="Best", **marks
        )
    ax.set(xlabel="$x_1$", ylabel="$x_2$")
    return _with_legend(ax)


def profile(profile: Profile, *, ax: Any = None) -> Any:
    """Plot the curve of each variable, with the threshold and the interval.

    It returns a row of axes.

    Args:
        profile: What `swa_jax.profile` has returned.
        ax: Axes for each variable, to draw on.
    """
    if not isinstance(profile, Profile) or np.ndim(profile.fun):
        raise TypeError(f"Expected one result of swa_jax.profile, not a {type(profile).__name__}.")
    names, threshold = printing.names(profile.x), float(profile.threshold)
    if ax is None:
        across = min(len(names), 4)
        down = -(-len(names) // across)
        figure = _pyplot().figure(layout="constrained", figsize=(3 * across, 2.6 * down))
        ax = [figure.add_subplot(down, across, i + 1) for i in range(len(names))]
    if len(axes := np.ravel(np.asarray(ax, object))) < len(names):
        raise ValueError(f"ax holds {len(axes)} axes. Give one for each of {len(names)} variables.")

    def flat(tree: Any, *last: int) -> np.ndarray:
        return np.concatenate([np.reshape(a, (-1, *last)) for a in jax.tree.leaves(tree)])

    length, least = jax.tree.leaves(profile.curve_x)[0].shape[-1], float(profile.best_fun)
    curves = flat(profile.curve_x, length), flat(profile.curve_fun, length)
    points = map(flat, (profile.x, profile.lower, profile.upper))
    for own, name, places, values, x, *ends in zip(axes, names, *curves, *points, strict=False):
        known = np.isfinite(values)
        own.plot(places[known], values[known], ".-")
        own.plot(x, profile.fun, "ko")
        own.axvspan(*np.clip(ends, np.nanmin(places), np.nanmax(places)), color="C0", alpha=0.12)
        own.set_xlabel(name)
        if least < threshold < np.inf:
            own.axhline(threshold, color=_GREY, ls="--")
            own.set_ylim(least - (threshold - least) / 10, threshold + (threshold - least) / 2)
    axes[0].set_ylabel("Least value")
    return axes


def _check(result: Any, single: bool = False) -> Result:
    if not isinstance(result, Result):
        raise TypeError(f"Expected the result of run or sweep, not a {type(result).__name__}.")
    if single and np.ndim(result.status):
        raise ValueError("This is a batch. Pick a run: jax.tree.map(lambda a: a[0], results).")
    return result


def _axes(ax: Any, options: dict[str, Any] | None = None) -> Any:
    if ax is not None:
        return ax
    return _pyplot().figure(layout="constrained").add_subplot(**options or {})


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or install swa-jax with its plot extra."
        ) from error
    return plt


def _with_legend(ax: Any) -> Any:
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax
