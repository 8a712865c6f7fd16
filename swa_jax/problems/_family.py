"""The description of a test problem before its size and optimum are chosen."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array


class Family(NamedTuple):
    """`formula(position, z)` is least at z = 0, where z is the offset from the optimum.

    With m objectives the first m - 1 variables, in [0, 1], give the position along the front,
    and the others make up z. With one objective, `position` is empty.
    """

    formula: Callable[[Array, Array], Array]
    bounds: tuple[float, float]  # Of the variables in z.
    num_objectives: int = 1
    optimum: float = 0.0  # Where z = 0 in the published problem.
    dim: int = 10
    rotated: bool = False
    scalable: bool = False  # Whether it takes any number of objectives.
    # Maps uniform positions to ones that cover the front, where those alone do not.
    front_positions: Callable[[np.ndarray], np.ndarray] | None = None
