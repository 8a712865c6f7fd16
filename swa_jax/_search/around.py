"""The base of the methods that serve as `Adaptive` for several objectives or for noise."""

import dataclasses

from swa_jax._core.task import Task
from swa_jax._search.adaptive import Adaptive
from swa_jax._search.preset import Preset
from swa_jax._search.protocol import Method


@dataclasses.dataclass(frozen=True)
class AroundAdaptive(Method):
    """It gives some of its rounds to the search for one objective; see `embedded`."""

    inner: Adaptive
    takes = Adaptive.takes

    @property
    def preset(self) -> Preset:
        return self.inner.preset

    @property
    def hosted(self) -> bool:
        return self.inner.hosted

    @property
    def code_name(self) -> str:
        return f"{type(self).__name__} {self.inner.num_streams} {self.inner.code_name}"

    def describe(self) -> str:
        return self.inner.describe()

    def round_ticks(self, task: Task) -> int:
        return self.inner.round_ticks(task)

    def step_ticks(self, task: Task) -> int:
        return self.inner.step_ticks(task)
