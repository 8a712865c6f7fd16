"""The two rains: a storm over most of the box, and showers round the best point.

The storm lasts, and learns the metric. A shower is brief, and sees funnels that are too narrow for
the storm. In each round only one of them falls.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from swa_jax._methods.adaptive import metric as metrics
from swa_jax._methods.adaptive import rain as raining
from swa_jax._methods.adaptive.metric import Metric
from swa_jax._methods.adaptive.rain import Rain
from swa_jax._numerics import noise
from swa_jax._numerics.arrays import choose

# The storm closes in on its bowl, but stays wide, so as to see more than the ripples.
NARROWING, MIN_REACH = 0.85, 0.4
# A change of metric needs this many drops per variable, and each further one so many times more.
EVIDENCE, CAUTION = 3.0, 1.3
# A shower reaches between so many times the last descent from a bowl: a few ripples. Without a
# fresh measure of those, it reaches between these shares of the box.
RIPPLES, REACHES = (6.0, 18.0), (0.01, 0.3)
# It ends when its bottom is known to this share of its spread, or else after about so many drops
# per variable.
PRECISION, MOST_DROPS = 0.1, 30.0


class Sky(NamedTuple):
    falling: Rain
    waiting: Rain
    local: Array  # The one that is falling is the shower.
    metric: Metric | None
    ripple: Array  # How far a variable moved in the last descent from a bowl that paid.

    @property
    def storm(self) -> Rain:
        return choose(self.local, self.waiting, self.falling)


def clear(centre: Array) -> Sky:
    n, rain = len(centre), raining.begin(centre, 1)
    metric = None if rain.steepness is None else metrics.plain(n, centre.dtype)
    return Sky(rain, rain, jnp.zeros((), bool), metric, rain.fallen)


def turn(seed: Array, sky: Sky, local: Array, paid: Array, best: Array) -> Sky:
    """The sky for a new round. `best` is in the unit box, and `paid` says that a bowl led to it."""
    storm, shower = choose(sky.local, (sky.waiting, sky.falling), (sky.falling, sky.waiting))
    share, fallen, most = raining.explained(shower), shower.fallen, MOST_DROPS * (len(best) + 3)
    told = (fallen * share * PRECISION**2 > 1 - share) | (fallen > most) | ~shower.sound
    away = jnp.sqrt(jnp.mean((best - shower.centre) ** 2)) > shower.reach
    low, high = (jnp.where(paid, a * sky.ripple, b) for a, b in zip(RIPPLES, REACHES, strict=True))
    dice = noise.dice(seed, (), best.dtype)
    reach = jnp.minimum(low ** (1 - dice) * high**dice, REACHES[1])
    unfit = paid & ((shower.reach < low) | (shower.reach > high))
    over = told | unfit | away | (shower.reach > REACHES[1])
    shower = choose(over, raining.begin(best, reach), shower)
    return Sky(*choose(local, (shower, storm), (storm, shower)), local, sky.metric, sky.ripple)


def close_in(sky: Sky) -> Sky:
    """Move the rain over the bottom of its bowl, if it shows one."""
    rain = sky.falling
    bottom, sound = raining.fit(rain, sky.metric)
    reach = jnp.clip(rain.reach * NARROWING, MIN_REACH, rain.reach)
    rain = choose(sound, rain._replace(centre=bottom, reach=reach), rain)
    return sky._replace(falling=rain._replace(sound=sound))


def measured(sky: Sky, now: Array, travel: Array) -> Sky:
    """If `now`, note how far a descent went from the bottom of a bowl, in the unit box."""
    travel = travel if sky.metric is None else sky.metric.inward(travel[None])
    return sky._replace(ripple=jnp.where(now, jnp.sqrt(jnp.mean(travel**2)), sky.ripple))


def is_skew(sky: Sky) -> Array:
    """Whether the storm has shown a funnel that is far from round in the present metric.

    Correlated gradients alone are not enough: those of colliding atoms tell nothing of any minimum.
    """
    assert sky.metric is not None
    rain, changes = sky.falling, sky.metric.changes.astype(sky.ripple.dtype)
    enough = rain.fallen > EVIDENCE * (len(rain.centre) + 7) * CAUTION**changes
    misleads = metrics.misleads(*raining.covariances(rain), rain.fallen)
    return ~sky.local & rain.sound & enough & misleads


def reshaped(sky: Sky) -> Sky:
    """Both rains begin anew, in the metric that the storm has shown."""
    assert sky.metric is not None
    metric = metrics.learn(sky.metric, *raining.covariances(sky.falling))
    old = sky.falling  # Its gauge of the landscape serves others, and must not lapse.
    storm = raining.begin(old.centre, MIN_REACH)
    storm = storm._replace(sound=old.sound, unit=old.unit, level=old.level)
    return sky._replace(falling=storm, waiting=storm, metric=metric)
