"""Design a cantilever that is both light and stiff: a Pareto front of two objectives.

The beam is steel, and has five segments whose heights are chosen.
"""

import jax
import jax.numpy as jnp

import swa_jax as swa

LENGTH, WIDTH, LOAD = 1.0, 0.04, 1e3  # In m, m and N.
DENSITY, MODULUS = 7_850.0, 210e9


def mass_and_sag(heights: jax.Array) -> list[jax.Array]:
    """In kg and in mm."""
    from_tip = jnp.linspace(LENGTH, 0, len(heights) + 1)
    stiffness = MODULUS * WIDTH * heights**3 / 12
    sag = LOAD / 3 * jnp.sum(-jnp.diff(from_tip**3) / stiffness)
    return [DENSITY * WIDTH * LENGTH * heights.mean(), 1e3 * sag]


def main() -> swa.Result:
    problem = swa.Problem(mass_and_sag, 0.02, 0.1, shape=5)
    result = swa.run(jax.random.key(0), problem, weights=12, max_evals=3_000)
    print("  kg     mm  heights from the wall to the tip, in mm")
    for (mass, sag), heights in zip(result.fun, result.x, strict=True):
        print(f"{mass:4.1f} {sag:6.2f} ", *(f"{1e3 * height:3.0f}" for height in heights))
    return result


if __name__ == "__main__":
    main()
