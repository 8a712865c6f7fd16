"""Find the most stable cluster of 13 Lennard-Jones atoms: an icosahedron, of energy -44.326801."""

import jax
import jax.numpy as jnp

import swa_jax as swa


def energy(positions: jax.Array) -> jax.Array:
    i, j = jnp.triu_indices(len(positions), 1)
    sixth = jnp.sum((positions[i] - positions[j]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(sixth**2 - sixth)


def main() -> swa.Result:
    problem = swa.Problem(energy, -1.5, 1.5, shape=(13, 3))
    result = swa.run(jax.random.key(0), problem, max_evals=10_000, progress=True)
    radii = jnp.linalg.norm(result.x - result.x.mean(axis=0, keepdims=True), axis=1)
    print(f"Energy {result.fun:.4f}. Distances from the centre: {jnp.sort(radii).round(2)}")
    return result


if __name__ == "__main__":
    main()
