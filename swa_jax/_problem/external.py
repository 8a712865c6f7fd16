"""The stand-in for an objective that the user evaluates."""

import dataclasses

from swa_jax._checks import check_flag, names_its_options, whole_number


@names_its_options
@dataclasses.dataclass(frozen=True, kw_only=True)
class External:
    """Give this to `Problem` in place of `fun`, and drive the run with `ask` and `tell`.

    Args:
        objectives: The number of values that each point has.
        ineq: The number of further values that must be at most 0.
        eq: The number that must be 0. With either, `tell` takes `Outcome`s.
        gradients: Whether you will tell gradients too. If not, `ask` includes the points that
            finite differences need.
    """

    objectives: int = 1
    ineq: int = 0
    eq: int = 0
    gradients: bool = True

    def __post_init__(self) -> None:
        for name, least in (("objectives", 1), ("ineq", 0), ("eq", 0)):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least=least))
        check_flag("gradients", self.gradients)
