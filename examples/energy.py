"""Train an energy model with optax, through its own global minimum.

A network gives an energy to each pair of a condition and an answer, and the model's answer to a
condition is the one of least energy. With a path as its argument, this draws the result there.
That needs matplotlib.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import swa_jax as swa

BATCH, STEPS, LIMIT, DAMPING = 32, 150, 2.0, 0.1
OPTIMIZER = optax.adam(3e-3)

Layers = list[tuple[jax.Array, jax.Array]]


def new_layers() -> Layers:
    rng, shapes = np.random.default_rng(0), [(4, 64), (64, 64), (64, 1)]
    layers = [(rng.normal(size=(a, b)) / a**0.5, np.zeros(b)) for a, b in shapes]
    return jax.tree.map(lambda array: jnp.asarray(array, jnp.float32), layers)


def energy(
    answer: jax.Array, layers: Layers, condition: jax.Array, activation: Callable = jax.nn.relu
) -> jax.Array:
    """The bowl gives it curvature, of which a network of ReLUs has none."""
    hidden = jnp.concatenate([answer, condition])
    for weights, biases in layers[:-1]:
        hidden = activation(hidden @ weights + biases)
    weights, biases = layers[-1]
    return (hidden @ weights + biases)[0] + jnp.sum(answer**2) / 2


def predict(
    key: jax.Array, layers: Layers, condition: jax.Array, energy: Callable = energy
) -> jax.Array:
    problem = swa.Problem(energy, jnp.float32(-LIMIT), LIMIT, (layers, condition), shape=2)
    return swa.run(key, problem, max_evals=200, damping=DAMPING).x


def wanted(conditions: jax.Array) -> jax.Array:
    """Return the answers that it is to learn."""
    a, b = conditions.T
    return jnp.stack([jnp.sin(2 * a), a * b], axis=-1)


def train_step(
    carry: tuple[Layers, Any], key: jax.Array, predict: Callable = predict
) -> tuple[tuple[Layers, Any], jax.Array]:
    """Take one step of Adam on a fresh batch. Also returns the loss before it."""
    (layers, moments), (for_data, for_search) = carry, jax.random.split(key)
    conditions = jax.random.uniform(for_data, (BATCH, 2), jnp.float32, -1, 1)

    def loss(layers: Layers) -> jax.Array:
        keys = jax.random.split(for_search, BATCH)
        answers = jax.vmap(predict, (0, None, 0))(keys, layers, conditions)
        return jnp.mean(jnp.sum((answers - wanted(conditions)) ** 2, axis=1))

    value, gradient = jax.value_and_grad(loss)(layers)
    updates, moments = OPTIMIZER.update(gradient, moments)
    return (optax.apply_updates(layers, updates), moments), value


def main(picture: str | None = None) -> jax.Array:
    """Return the loss at each step."""
    first, keys = new_layers(), jax.random.split(jax.random.key(0), STEPS)
    (layers, _), losses = jax.lax.scan(train_step, (first, OPTIMIZER.init(first)), keys)
    print(f"The loss fell from {losses[0]:.3f} to {losses[-10:].mean():.3f}.")
    if picture is not None:
        draw(first, layers, losses, picture)
    return losses


def draw(first: Layers, last: Layers, losses: jax.Array, path: str) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
    axes[0].semilogy(losses)
    axes[0].set(title="Loss", xlabel="Step of Adam")
    condition, side = jnp.float32([0.7, -0.8]), np.linspace(-LIMIT, LIMIT, 120, dtype="float32")
    grid, solve = np.stack(np.meshgrid(side, side), axis=-1), jax.jit(predict)
    for ax, layers, when in zip(axes[1:], (first, last), ("before", "after"), strict=True):
        landscape = functools.partial(energy, layers=layers, condition=condition)
        ax.contourf(side, side, jax.vmap(jax.vmap(landscape))(grid), 20)
        ax.plot(*wanted(condition), "w+", markersize=14, label="wanted")
        ax.plot(*solve(jax.random.key(0), layers, condition), "r.", label="minimum")
        ax.set(title=f"One condition's energy, {when}", aspect="equal")
    axes[1].legend(facecolor="gray", labelcolor="white")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
