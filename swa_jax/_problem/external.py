"""The stand-in for an objective that the user evaluates."""

import dataclasses

from swa_jax._checks import check_flag, names_its_options, whole_number


@names_its_options
@dataclasses.dataclass(frozen=True, kw_only=True)
class External:
    """Give this to `Problem` in place of `fun`, and drive the run with `ask` and `tell`.

    Args:
        objectives: The number of values that each point has.
        gradients: Whether you will tell gradients too. If not, `ask` includes the points that
            finite differences need.
    """

    objectives: int = 1
    gradients: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "objectives", whole_number("objectives", self.objectives, least=1))
        check_flag("gradients", self.gradients)
