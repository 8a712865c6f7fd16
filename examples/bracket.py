"""The cheapest tie rods for a wall bracket, and what their stress limit costs.

A load hangs from the end of an arm. Tie rods, of a size from a catalogue, hold that end up from an
anchor on the wall. A higher anchor eases the rods, but makes them longer. The arm is a square bar
that must neither yield nor buckle.
"""

import jax
import jax.numpy as jnp

import swa_jax as swa

LOAD, REACH, MODULUS = 60e3, 2.0, 200e9  # N, m, Pa
# The threaded rods M8 to M30: their stressed areas in m^2, and made-up prices for a metre.
SIZES = 8, 10, 12, 16, 20, 24, 30
AREAS = 36.6e-6, 58e-6, 84.3e-6, 157e-6, 245e-6, 353e-6, 561e-6
PRICES = 3.1, 4.2, 5.9, 8.4, 15.5, 21.0, 37.0
FITTINGS, STEEL = 6.0, 12_000.0  # For each rod, and for a cubic metre of the arm.


def bracket(x: dict[str, jax.Array], limit: float) -> swa.Outcome:
    size, length = x["size"].astype(int), jnp.hypot(REACH, x["height"])
    pull, push = LOAD * length / x["height"], LOAD * REACH / x["height"]
    cost = x["rods"] * (jnp.array(PRICES)[size] * length + FITTINGS)
    cost += STEEL * REACH * x["side"] ** 2
    return swa.Outcome(
        cost,
        ineq={
            "rods": pull / (x["rods"] * jnp.array(AREAS)[size]) / 1e6 - limit,
            "arm": push / x["side"] ** 2 / 1e6 - limit,
            "buckling": 2 * push - jnp.pi**2 * MODULUS * x["side"] ** 4 / 12 / REACH**2,
        },
    )


def design(limit: float) -> swa.Result:
    """For a stress limit in MPa."""
    lower = {"size": 0, "rods": 1, "height": 0.2, "side": 0.01}
    upper = {"size": len(SIZES) - 1, "rods": 6, "height": 3, "side": 0.1}
    integer = {"size": True, "rods": True, "height": False, "side": False}
    problem = swa.Problem(bracket, lower, upper, (limit,), integer=integer)
    return swa.run(jax.random.key(0), problem, max_evals=3_000)


def main(limit: float = 160.0) -> tuple[swa.Result, jax.Array]:
    result = design(limit)
    x = result.x
    print(f"{x['rods']:.0f} rods M{SIZES[int(x['size'])]}, anchored {x['height']:.2f} m up")
    print(f"An arm of {1e3 * x['side']:.1f} mm. It all costs {result.fun:.2f}.")
    # The limit enters two constraints, each with a minus sign.
    slope = -(result.multipliers.ineq["rods"] + result.multipliers.ineq["arm"])
    print(f"One more MPa changes the cost by {slope:.3f}.")
    return result, slope


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
    # A derivative gives the same, and also tells how the design moves.
    _, (cost, x) = jax.jvp(lambda limit: ((r := design(limit)).fun, r.x), (160.0,), (1.0,))
    print(f"By differentiation: {cost:.3f}, and the anchor moves by {1e3 * x['height']:.1f} mm.")
