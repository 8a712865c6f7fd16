"""Robust losses, error bars and profiles, beside SciPy and lmfit."""

import argparse
import functools
from typing import Any

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
from scipy import optimize, stats

import swa_jax as swa
from benchmarks import common

TIMES, TRUTH, NOISE, SCALE = np.linspace(0, 8, 60), np.array([3, 0.6, 0.5]), 0.05, 0.1
LOSSES = "soft_l1", "huber", "cauchy", "arctan"
KEY = jax.random.key(0)


def decay(x: Any, xp: Any = jnp) -> Any:
    return x[0] * xp.exp(-x[1] * TIMES) + x[2]


def spoiled(seed: int) -> np.ndarray:
    """A tenth of the points have 40 times the noise."""
    rng = np.random.default_rng(seed)
    sizes = np.where(rng.permutation(len(TIMES)) < len(TIMES) // 10, 40 * NOISE, NOISE)
    return decay(TRUTH, np) + sizes * rng.standard_normal(len(TIMES))


def posed(data: np.ndarray, sigma: Any = 1.0, **options: Any) -> swa.Problem:
    def misfit(x: jax.Array, data: jax.Array, sigma: jax.Array) -> jax.Array:
        return (decay(x) - data) / sigma

    return swa.Problem(misfit, -1, 10, (data, sigma), shape=3, residuals=True, **options)


def losses() -> None:
    common.table("Loss", "x, beside `least_squares`", "Value, beside twice its cost", "Coverage")
    data, tight = np.stack([*map(spoiled, range(600))]), dict.fromkeys(("xtol", "ftol"), 1e-15)
    for loss in LOSSES:
        robust = {"loss": loss, "f_scale": SCALE}
        given = {"args": (data, None), "max_evals": 400, "progress": False}
        fits = swa.sweep(common.keys(len(data)), posed(data[0], **robust), **given)
        theirs = [
            optimize.least_squares(
                lambda x, y: decay(x, np) - y, TRUTH, args=(y,), gtol=1e-15, **robust, **tight
            )
            for y in data[:20]
        ]
        apart = [
            np.abs(own[:20] / np.array(other) - 1).max()
            for own, other in (
                (fits.x, [fit.x for fit in theirs]),
                (fits.fun, [2 * fit.cost for fit in theirs]),
            )
        ]
        covered = np.mean(np.abs(fits.x - TRUTH) <= 1.96 * fits.x_error, axis=0)
        shares = f"{100 * covered.min():.1f} to {100 * covered.max():.1f}%"
        common.row(f"`{loss}`", *(f"{each:.0e}" for each in apart), shares)

    sigma = NOISE * (1 + TIMES)
    data = decay(TRUTH, np) + sigma * np.random.default_rng(0).standard_normal(len(TIMES))
    own = swa.run(KEY, posed(data, sigma, absolute_sigma=True), max_evals=400)
    _, theirs = optimize.curve_fit(lambda _, *x: decay(x, np), TIMES, data, TRUTH, sigma, True)
    apart = np.abs(own.x_error / np.sqrt(np.diag(theirs)) - 1).max()
    print(f"\nWith absolute_sigma, the errors differ from curve_fit's by {apart:.0e}.")


def _sums(x: Any, xp: Any) -> Any:
    return x[0] * xp.exp(-x[1] * TIMES) + x[2] * xp.exp(-x[3] * TIMES)


# Each model with its true parameters and its noise.
MODELS = {
    "A line": (lambda x, xp: x[0] + x[1] * TIMES, [1, 0.5], 0.3),
    "A saturation": (lambda x, xp: x[0] * TIMES / (x[1] + TIMES), [4, 5], 0.4),
    "A decay": (decay, TRUTH, 0.3),
    "Two exponentials": (_sums, [3, 2, 2, 0.3], 0.05),
}


def profile(name: str) -> None:
    model, truth, noise = MODELS[name]
    data = model(np.array(truth), np) + noise * np.random.default_rng(0).standard_normal(len(TIMES))
    problem = swa.Problem(lambda x: model(x, jnp) - data, 0, 50, shape=len(truth), residuals=True)
    fit = swa.run(KEY, problem, max_evals=400)
    parameters = lmfit.create_params(**{f"x{i}": float(x) for i, x in enumerate(fit.x)})
    solver = lmfit.Minimizer(
        lambda p: model([each.value for each in p.values()], np) - data, parameters
    )
    jobs = {
        "ours": functools.partial(swa.profile, KEY, problem, fit),
        "lmfit": functools.partial(lmfit.conf_interval, solver, solver.minimize(), sigmas=[0.95]),
    }
    first, times, own = common.seconds(jobs["ours"]), common.alternate(jobs), jobs["ours"]()
    ends = np.array([[each[0][1], each[2][1]] for each in jobs["lmfit"]().values()]).T
    half = stats.t.ppf(0.975, len(TIMES) - len(truth)) * fit.x_error
    apart = [
        np.abs((np.array([own.lower, own.upper]) - fit.x) / other - 1).max()
        for other in (ends - fit.x, np.array([-half, half]))
    ]
    seconds = f"{first:.1f}", f"{times['ours']:.3f}", f"{times['lmfit'] / times['ours']:.1f}x"
    common.row(name, *(f"{100 * each:.2f}%" for each in apart), f"{own.num_evals:,}", *seconds)


def profiles() -> None:
    others = "Beside lmfit", "Beside Student's interval"
    common.table("Model", *others, "Evaluations", "First call, s", "Warm, s", "lmfit over ours")
    for name in MODELS:
        profile(name)


if __name__ == "__main__":
    parts = {"losses": losses, "profiles": profiles}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    common.header("scipy", "lmfit")
    parts[given.part]()
