"""The two arms that sample the box instead of descending: the rain and the cloud."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._operators import cloud as clouds
from swa_jax._operators import noise
from swa_jax._operators import rain as raining
from swa_jax._operators.cloud import Cloud
from swa_jax._operators.descent import rounding
from swa_jax._operators.ledger import Ledger, repeat, when
from swa_jax._operators.minima import Minima
from swa_jax._operators.passes import alone, least, together, total
from swa_jax._operators.point import Landscape, Point, choose, comparable
from swa_jax._operators.rain import Rain

MIN_DROPS = 16
# The rain closes in on its bowl, but stays wide: a narrow shower sees only the ripples.
NARROWING, MIN_REACH = 0.85, 0.4
CLOUD_SIZE = 24  # Twice the usual size for CMA-ES in 10 variables, to see past small ripples.
CLOUD_WIDTH = 0.2
CLOUD_NEAR_BEST = 0.5  # The chance that a new cloud forms round the best point, and narrower.
CLOUD_HOPELESS = 0.05  # It is given up when its values span less than this share of its gap.


class Sky(NamedTuple):
    rain: Rain
    cloud: Cloud
    funnel: Array  # Whether the rain last saw a bowl.
    rivalry: Array  # The share of the minima that the cloud's last sample beat.


def start(centre: Array) -> Sky:
    cloud = clouds.gather(centre, CLOUD_WIDTH)
    return Sky(raining.storm(centre, 1), cloud, jnp.ones((), bool), jnp.zeros((), centre.dtype))


def batch_sizes(lanes: int) -> tuple[int, int]:
    """The number of points that the rain and the cloud evaluate at once."""
    return max(lanes, MIN_DROPS), max(lanes, CLOUD_SIZE)


def pour(
    seed: Array, sky: Sky, land: Landscape, ledger: Ledger, size: int, times: Array
) -> tuple[Sky, Ledger, tuple[Array, Array]]:
    """Let `times` showers fall. Also returns the bowl's bottom, and whether it is worth a visit."""

    def evaluate(points: Point, ledger: Ledger) -> tuple[Point, Ledger]:
        return jax.vmap(land.point)(points.x), ledger

    def shower(i: Array, rain: Rain, ledger: Ledger) -> tuple[Rain, Ledger]:
        x = raining.drops(rain, noise.fold(seed, i), size, land.box)
        # A loop of one turn stores the gradients. XLA would otherwise fuse a cheap objective into
        # each of the rain's sums, and compute it once for each.
        blank = Point(x, jnp.zeros_like(x[:, 0]), jnp.zeros_like(x))
        points, ledger = when(i < times, evaluate, blank, ledger)
        return raining.collect(rain, points, land.box), ledger.enter(points, size)

    rain, ledger = repeat(times, shower, sky.rain, ledger)
    bottom, sound = raining.fit(rain)
    news = sound & (times > 0)
    moved = rain._replace(centre=bottom, reach=jnp.maximum(rain.reach * NARROWING, MIN_REACH))
    funnel = jnp.where(times > 0, sound, sky.funnel)
    sky = sky._replace(rain=choose(news, moved, rain), funnel=funnel)
    return sky, ledger, (land.box.from_unit(bottom), news)


def blow(
    seed: Array, sky: Sky, table: Minima, land: Landscape, ledger: Ledger, size: int, times: Array
) -> tuple[Sky, Ledger]:
    """Let the cloud drift for `times` generations. With nothing left to gain, it forms anew."""

    def generation(
        i: Array, state: tuple[Cloud, Array], ledger: Ledger
    ) -> tuple[tuple[Cloud, Array], Ledger]:
        here = noise.fold(seed, i)
        u, z = clouds.sample(state[0], here, size)
        x = land.box.from_unit(u)
        fun = jax.vmap(land.value)(x)
        ledger = ledger.enter(Point(x, fun, jnp.full_like(x, jnp.nan)), size)
        cloud = clouds.drift(state[0], z, fun)

        low, depth = together(least(comparable(fun)), least(-comparable(fun)))
        alive = -depth - low > rounding(low, land.eps) + CLOUD_HOPELESS * (low - ledger.best.fun)
        alive &= (clouds.extent(cloud) > 10 * land.eps) & (clouds.extent(cloud) < 1)
        dice = noise.uniform(noise.bits(noise.fold(here, 0), (x.shape[1] + 2,)), x.dtype)
        near_best = clouds.gather(land.box.to_unit(ledger.best.x), CLOUD_WIDTH * 0.03 ** dice[1])
        anew = choose(dice[0] < CLOUD_NEAR_BEST, near_best, clouds.gather(dice[2:], CLOUD_WIDTH))
        return (choose(alive, cloud, anew), low), ledger

    inf = jnp.full_like(sky.rivalry, jnp.inf)
    (cloud, low), ledger = repeat(times, generation, (sky.cloud, inf), ledger)
    beaten = alone(total(jnp.isfinite(table.fun) & (table.fun > low))).astype(low.dtype)
    rivalry = jnp.where(times > 0, beaten / (table.filled + 1), sky.rivalry)
    return sky._replace(cloud=cloud, rivalry=rivalry), ledger
