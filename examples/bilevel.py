"""Learn a parameter through an inner problem that has many local minima.

A particle rests in the deepest well of a rippled trap. Where must the trap be centred for it to
rest at 2? A local inner solver stays in the well where it began, and so learns a wrong answer.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

import swa_jax as swa

WANTED = 2.0


def energy(x: jax.Array, centre: jax.Array) -> jax.Array:
    return (x - centre) ** 2 / 2 - jnp.cos(5 * (x - centre))


def global_rest(centre: jax.Array) -> jax.Array:
    return swa.run(jax.random.key(0), swa.Problem(energy, -6, 6, (centre,)), max_evals=500).x


def local_rest(centre: jax.Array) -> jax.Array:
    def descend(x: jax.Array, _: None) -> tuple[jax.Array, None]:
        return x - 0.03 * jax.grad(energy)(x, centre), None

    return jax.lax.scan(descend, jnp.full_like(centre, WANTED), length=100)[0]


def learn(rest: Callable[[jax.Array], jax.Array]) -> jax.Array:
    optimizer, centre = optax.sgd(0.2), jnp.array(-1.0)
    state = optimizer.init(centre)
    gradient = jax.jit(jax.grad(lambda centre: (rest(centre) - WANTED) ** 2))
    for _ in range(40):
        update, state = optimizer.update(gradient(centre), state)
        centre = optax.apply_updates(centre, update)
    return centre


def main() -> tuple[float, float]:
    ours, local = float(learn(global_rest)), float(learn(local_rest))
    print(f"The right centre is {WANTED}. With swa_jax: {ours:.4f}. With descent: {local:.4f}.")
    return ours, local


if __name__ == "__main__":
    main()
