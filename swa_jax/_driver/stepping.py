"""A run that Python advances, whichever kind of method it has."""

from typing import Any

from swa_jax._core.task import Method
from swa_jax._driver.lone import LoneRun
from swa_jax._driver.stepwise import PhasedRun
from swa_jax._problem.objective import Objective
from swa_jax._run.options import Options
from swa_jax._run.state import State
from swa_jax._search.protocol import Engine

Stepper = LoneRun | PhasedRun


def begin(
    words: Any, objective: Objective, method: Method, options: Options, device: Any
) -> Stepper:
    """Return a run that is about to evaluate its starts. `words` are the data of its key."""
    return _kind(method).begin(words, objective, method, options, device)


def resume(state: State, objective: Objective, method: Method, device: Any) -> Stepper:
    return _kind(method).resume(state, objective, method, device)


def _kind(method: Method) -> Any:
    return LoneRun if isinstance(method, Engine) else PhasedRun
