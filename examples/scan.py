"""Map the perfusion and the diffusion of a synthetic MRI scan, with one global fit for each voxel.

With a path as its argument, it draws the maps there. That needs matplotlib.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import swa_jax as swa

SIDE, NOISE = 160, 0.004
# How strongly each image is weighted for diffusion, in ms / µm².
B = 1e-3 * np.array([0, 5, 10, 20, 30, 40, 60, 80, 100, 150, 200, 300, 400, 600, 800, 1000])
LOWER = {"signal": 0.0, "fraction": 0.0, "fast": 5.0, "slow": 0.0}
UPPER = {"signal": 3.0, "fraction": 0.6, "fast": 200.0, "slow": 3.0}


def model(x: dict[str, jax.Array]) -> jax.Array:
    """Blood in small vessels is a `fraction` of the signal, and loses it `fast`."""
    blood, tissue = jnp.exp(-B * x["fast"]), jnp.exp(-B * x["slow"])
    return x["signal"] * (x["fraction"] * blood + (1 - x["fraction"]) * tissue)


def phantom() -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the mask of an oval organ with a rim and two lesions, and its voxels' parameters."""
    v, u = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    radius = np.hypot(u / 0.98, v / 0.9)
    rim, tumour, cyst = (
        radius > 0.8,
        np.hypot(u + 0.3, v + 0.2) < 0.22,
        np.hypot(u - 0.35, v - 0.3) < 0.17,
    )
    maps = {
        "signal": 1.2 + 0.3 * u,
        "fraction": np.select([tumour, cyst, rim], [0.38, 0.06, 0.25], 0.15 + 0.04 * v),
        "fast": np.where(rim, 70.0, 35.0),
        "slow": np.select([tumour, cyst, rim], [0.6, 2.4, 1.6], 1.1 + 0.2 * u),
    }
    return radius < 1, {name: each[radius < 1] for name, each in maps.items()}


def main(picture: str | None = None) -> tuple[swa.Result, dict[str, np.ndarray], jax.Array]:
    """Return the fits, the true parameters, and the sum of squares that those leave."""
    mask, truth = phantom()
    exact = jax.vmap(model)(truth)
    noise = NOISE * jax.random.normal(jax.random.key(0), exact.shape, exact.dtype)

    problem = swa.Problem(lambda x, voxel: model(x) - voxel, LOWER, UPPER, residuals=True)
    keys = jax.random.split(jax.random.key(1), len(exact))
    fits = swa.sweep(keys, problem, args=(exact + noise,), max_evals=400, confirmations=6)

    print(fits.message)
    print(f"A voxel took {fits.num_evals.mean():.0f} evaluations on average.")
    if picture is not None:
        draw(mask, truth, fits, picture)
    return fits, truth, jnp.sum(noise**2, axis=1)


def draw(mask: np.ndarray, truth: dict[str, np.ndarray], fits: swa.Result, path: str) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 3, figsize=(9, 5), layout="constrained")
    errors = np.sqrt(np.diagonal(fits.covariance, axis1=1, axis2=2))
    labels = {"fraction": "Perfusion fraction", "slow": "Diffusion (µm²/ms)"}
    for row, (name, label) in zip(axes, labels.items(), strict=True):
        error = errors[
            :, sorted(LOWER).index(name)
        ]  # A dict is flattened in the order of its keys.
        panels = {label: truth[name], "Fitted": fits.x[name], "Standard error": error}
        for ax, (title, values) in zip(row, panels.items(), strict=True):
            image = np.full(mask.shape, np.nan)
            image[mask] = values
            top = np.quantile(error, 0.99) if values is error else 1.1 * truth[name].max()
            figure.colorbar(ax.imshow(image, vmin=0, vmax=top), shrink=0.85)
            ax.set_title(title)
            ax.set_axis_off()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
