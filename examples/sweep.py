"""Follow the global minimum of a tilted washboard as the tilt grows, on every device there is.

With a path as its argument, it keeps a checkpoint there: kill it, and run it again.
"""

import sys

import jax
import jax.numpy as jnp

import swa_jax as swa

TILTS = jnp.linspace(-2, 2, 200)


def washboard(x: jax.Array, tilt: jax.Array) -> jax.Array:
    return jnp.sum(x**2 / 2 - jnp.cos(2 * jnp.pi * x) - tilt * x)


def main(checkpoint: str | None = None) -> swa.Result:
    results = swa.sweep(
        jax.random.split(jax.random.key(0), len(TILTS)),
        swa.Problem(washboard, -4, 4, shape=5),
        args=(TILTS,),
        batch_size=50,
        mesh=jax.make_mesh((jax.device_count(),), ("runs",)),
        checkpoint=checkpoint,
        max_evals=4_000,  # Near a jump, two wells differ by only a few thousandths.
    )
    wells = results.x[:, 0].round()
    print("The minimum jumps to the next well at tilts", TILTS[1:][wells[1:] != wells[:-1]])
    return results


if __name__ == "__main__":
    main(*sys.argv[1:])
