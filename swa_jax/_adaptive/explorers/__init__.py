"""What `Adaptive` runs beside the streams, each in its own file. `EXPLORERS` lists them."""

from swa_jax._adaptive.explorers.coordinates import Coordinates
from swa_jax._adaptive.explorers.evolution import Evolution
from swa_jax._adaptive.explorers.explorer import Explorer
from swa_jax._adaptive.explorers.funnel import Funnel
from swa_jax._adaptive.explorers.regression import Regression

EXPLORERS: dict[str, type[Explorer]] = {
    "regression": Regression,
    "evolution": Evolution,
    "coordinates": Coordinates,
    "funnel": Funnel,
}
