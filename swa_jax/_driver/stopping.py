"""What watches a run from Python: the clock, the user's callback and the progress bar."""

import math
import numbers
import time
from collections.abc import Callable
from typing import Any

from swa_jax._checks import check_flag, is_traced
from swa_jax._driver.display import CHUNK_SECONDS, Bar
from swa_jax._run.state import State


class Watch:
    """Its clock starts when it is made."""

    def __init__(
        self, callback: Any = None, max_seconds: Any = None, progress: Any = False
    ) -> None:
        self.start = self._shown = time.perf_counter()
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be a function of the result so far, not {callback!r}.")
        self.callback, self.progress = callback, check_flag("progress", progress)
        given = {"callback": callback, "max_seconds": max_seconds}
        self.needs_python = [name for name, value in given.items() if value is not None]
        if is_traced(max_seconds):
            self.refuse_trace()
        seconds = math.inf if max_seconds is None else max_seconds
        seconds = seconds.item() if getattr(seconds, "shape", None) == () else seconds  # pyright: ignore[reportAttributeAccessIssue]
        if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real):
            raise TypeError(f"max_seconds must be a number of seconds, not {max_seconds!r}.")
        if not float(seconds) >= 0:
            raise ValueError(f"max_seconds must be at least 0, not {seconds}. None sets no limit.")
        self.deadline, self._bar = self.start + float(seconds), Bar("eval")

    def refuse_trace(self) -> None:
        if self.needs_python:
            raise TypeError(
                f"{' and '.join(self.needs_python)} cannot be used under jit, vmap or grad, where "
                "a run is one compiled call that never returns to Python. Limit it with "
                "max_evals, target or patience, or call run from Python."
            )

    def out_of_time(self, state: Callable[[], State]) -> bool:
        """Return whether the time is up, between two batches. It also moves the bar."""
        now = time.perf_counter()
        if self.progress and now > self._shown + CHUNK_SECONDS:
            self.show(state())
            self._shown = now
        return now >= self.deadline

    def stops(self, state: Callable[[], State], result: Callable[[], Any]) -> bool:
        """Return whether the clock or the callback stops the run, between two steps."""
        if self.out_of_time(state):
            return True
        try:
            return self.callback is not None and bool(self.callback(result()))
        except StopIteration:  # As in SciPy.
            return True

    def show(self, state: State) -> None:
        if self.progress:
            self._bar.report(state.num_evals, state._progress.max_evals, state._progress.best.value)

    def close(self) -> None:
        self._bar.close()
