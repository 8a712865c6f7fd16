"""What does the gradient of a solve cost, in time and memory, beside the solve?"""

import common
import jax
import jax.numpy as jnp

import swa_jax as swa

CASES = [(100, 20_000), (100, 200_000), (50_000, 2_000)]  # Dimension and budget.


def chain(x: jax.Array, centre: jax.Array) -> jax.Array:
    """Mild ripples and a coupling of neighbors, so that the Hessian is not diagonal."""
    z = x - centre
    return jnp.sum(z**2 + (1 - jnp.cos(2 * jnp.pi * z)) / 25) + jnp.sum(jnp.diff(z) ** 2)


def measure(n: int, budget: int) -> None:
    def loss(centre: jax.Array) -> jax.Array:
        problem = swa.Problem(chain, -5, 5, (centre,), shape=n)
        return jnp.sum(swa.run(jax.random.key(0), problem, max_evals=budget).x ** 2)

    centre = jax.random.uniform(jax.random.key(1), (n,), minval=-4, maxval=4)
    solve, grad = (jax.jit(f).lower(centre).compile() for f in (loss, jax.grad(loss)))
    times = common.alternate({"solve": lambda: solve(centre), "grad": lambda: grad(centre)}, 3)
    sizes = (f"{f.memory_analysis().temp_size_in_bytes / 1e6:.1f}" for f in (solve, grad))
    error = jnp.max(jnp.abs(grad(centre) - 2 * centre))
    common.row(
        f"{n:,}", f"{budget:,}", f"{times['grad'] / times['solve']:.2f}x", *sizes, f"{error:.0e}"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    common.header()
    common.table("n", "Budget", "Time of grad", "Solve, MB", "Grad, MB", "Error")
    for case in CASES:
        measure(*case)
