"""Fit the four rates of a Lotka-Volterra model to counts of prey and predators.

A wrong period puts the model out of step with the data, so the misfit has many local minima.
It needs diffrax: pip install ".[examples]".
"""

import diffrax
import jax
import jax.numpy as jnp

import swa_jax as swa

TRUTH = 1.5, 1.0, 3.0, 1.0
LOWER, UPPER = 0.1, 5.0
SOLVED = 1e-6


def growth(t: jax.Array, y: jax.Array, rates: jax.Array) -> jax.Array:
    (prey, predators), (birth, predation, death, conversion) = y, rates
    return jnp.stack(
        [prey * (birth - predation * predators), predators * (conversion * prey - death)]
    )


def simulate(rates: jax.Array) -> jax.Array:
    """A simulation that fails gives infinite counts, which the search steps around."""
    return diffrax.diffeqsolve(
        diffrax.ODETerm(growth),
        diffrax.Tsit5(),
        t0=0.0,
        t1=10.0,
        dt0=0.1,
        y0=jnp.ones(2),
        args=rates,
        saveat=diffrax.SaveAt(ts=jnp.linspace(0, 10, 40)),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
        max_steps=1_024,
        throw=False,
    ).ys


def misfit(rates: jax.Array, counts: jax.Array) -> jax.Array:
    return jnp.mean((simulate(rates) - counts) ** 2)


def make_problem() -> swa.Problem:
    return swa.Problem(misfit, LOWER, UPPER, (simulate(jnp.array(TRUTH)),), shape=4)


def main() -> swa.Result:
    result = swa.run(jax.random.key(0), make_problem(), target=SOLVED)
    print(f"Rates {result.x.round(3)} after {result.num_evals} simulations. The truth is {TRUTH}.")
    return result


if __name__ == "__main__":
    main()
