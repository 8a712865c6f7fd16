"""Let an arm of seven joints follow a path, with one warm solve for each pose in a `lax.scan`.

With a file's path as its argument, it draws the motion there. That needs matplotlib.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import swa_jax as swa

# Each link's length in metres, the twist from its joint's axis to the next, and its joint's range.
LENGTHS = [0.34, 0, 0.4, 0, 0.4, 0, 0.126]
TWISTS = np.radians([-90, 90, 90, -90, -90, 90, 0])
LIMITS = np.radians([170, 120, 170, 120, 170, 120, 175])
HOME = np.array([0, 0.6, 0, -1.4, 0, 1.1, 0])  # The elbow and the wrist are well bent.
POSES = 300


def chain(angles: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return where the joints and the hand are, and the hand's axes as columns."""
    places, axes = [jnp.zeros(3, angles.dtype)], jnp.eye(3, dtype=angles.dtype)
    for angle, length, twist in zip(angles, LENGTHS, TWISTS, strict=True):
        places.append(places[-1] + length * axes[:, 2])
        x, y = _turned(axes[:, 0], axes[:, 1], jnp.cos(angle), jnp.sin(angle))
        y, z = _turned(y, axes[:, 2], float(np.cos(twist)), float(np.sin(twist)))
        axes = jnp.stack([x, y, z], axis=1)
    return jnp.stack(places), axes


def _turned(a: jax.Array, b: jax.Array, cos: object, sin: object) -> tuple[jax.Array, jax.Array]:
    return a * cos + b * sin, b * cos - a * sin


def miss(angles: jax.Array, place: jax.Array, axes: jax.Array) -> jax.Array:
    """Return the residuals. An axis that is off counts as much as its tip at 0.3 m would."""
    places, own = chain(angles)
    return jnp.concatenate([places[-1] - place, 0.3 * (own - axes)[:, ::2].ravel()])


def track(key: jax.Array, start: jax.Array, places: jax.Array, axes: jax.Array) -> swa.Result:
    """Return the solves that take the hand through these places, with its axes held."""

    def step(previous: jax.Array, place: jax.Array) -> tuple[jax.Array, swa.Result]:
        problem = swa.Problem(miss, -LIMITS, LIMITS, (place, axes), residuals=True)
        result = swa.run(key, problem, x0=previous, target=1e-8, max_evals=400)
        return result.x, result

    return jax.lax.scan(step, start, places)[1]


def main(picture: str | None = None) -> swa.Result:
    start, t = jnp.asarray(HOME), np.linspace(0, 2 * np.pi, POSES)
    joints, axes = chain(start)
    figure_of_eight = np.stack([0.08 * np.sin(2 * t), 0.3 * np.sin(t), 0.1 * (1 - np.cos(t))], 1)
    places = joints[-1:] + figure_of_eight
    results = jax.jit(track)(jax.random.key(0), start, places, axes)

    print(results.message)
    print(f"A pose took {results.num_evals.mean():.1f} evaluations on average.")
    print(f"No joint moved by more than {jnp.abs(jnp.diff(results.x, axis=0)).max():.3f} a step.")
    if picture is not None:
        draw(results, places, picture)
    return results


def draw(results: swa.Result, places: jax.Array, path: str) -> None:
    import matplotlib.pyplot as plt

    figure = plt.figure(figsize=(10, 3.4), layout="constrained")
    space, angles, costs = (
        figure.add_subplot(1, 3, i + 1, projection=kind)
        for i, kind in enumerate(["3d", None, None])
    )
    space.plot(*np.transpose(places), "r")
    for joints in jax.vmap(chain)(results.x[:: POSES // 6])[0]:
        space.plot(*np.transpose(joints), "o-", color="gray", markersize=3, alpha=0.7)
    space.set(title="The hand's path", aspect="equal", xticks=[], yticks=[], zticks=[])
    angles.plot(results.x)
    angles.set(title="The joints' angles", xlabel="Pose")
    costs.plot(results.num_evals, ".", markersize=3)
    costs.set(title="Evaluations", xlabel="Pose", ylim=0)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
