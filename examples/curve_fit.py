"""Fit two tones to noisy samples. The misfit has a local minimum at every wrong frequency."""

import jax
import jax.numpy as jnp

import swa_jax as swa

TRUTH = {"amplitude": [1.0, 0.6], "frequency": [7.3, 18.9], "phase": [0.4, -1.1]}


def model(tones: dict[str, jax.Array], t: jax.Array) -> jax.Array:
    def tone(amplitude: jax.Array, frequency: jax.Array, phase: jax.Array) -> jax.Array:
        return amplitude * jnp.sin(2 * jnp.pi * frequency * t + phase)

    return jax.vmap(tone)(tones["amplitude"], tones["frequency"], tones["phase"]).sum(axis=0)


def residuals(tones: dict[str, jax.Array], t: jax.Array, y: jax.Array) -> jax.Array:
    return model(tones, t) - y


def main() -> swa.Result:
    noise_key, key = jax.random.split(jax.random.key(0))
    t = jnp.linspace(0, 1, 200)
    y = model({name: jnp.array(values) for name, values in TRUTH.items()}, t)
    y += 0.1 * jax.random.normal(noise_key, t.shape)

    # The variables are a dict, as the bounds are. The data go in args.
    lower = {"amplitude": 0, "frequency": 1, "phase": -4}
    upper = {"amplitude": 2, "frequency": 30, "phase": 4}
    result = swa.run(key, swa.Problem(residuals, lower, upper, (t, y), shape=2, residuals=True))
    print(result)
    return result


if __name__ == "__main__":
    main()
