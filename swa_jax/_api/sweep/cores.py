"""One CPU device gives a small run a single core, so a sweep calls it from several threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import Any

from jax.sharding import Mesh

from swa_jax._api.sweep.runs import Runs
from swa_jax._driver.code import with_settings
from swa_jax._machine.cores import available
from swa_jax._xla.modes import own_modes

MOST_THREADS = 32  # OpenBLAS has buffers for a limited number of callers.


def threads(runs: Runs, mesh: Mesh) -> int:
    """Return how many threads may solve runs at once.

    Code outside XLA gets one: a callback may not be safe in threads, and LAPACK can hang.
    """
    if mesh.size > 1 or mesh.devices[0].platform != "cpu" or runs.first.method.has_user_code:
        return 1
    count = min(available(), MOST_THREADS, runs.count)
    # It takes a trace of the objective to know whether it calls out.
    return count if count > 1 and not runs.first.objective.program.calls_out else 1


def in_threads(
    function: Callable[[Any], Any], items: Sequence[Any], count: int, stop: Event | None = None
) -> list[Any]:
    """Map the function over the items in so many threads.

    After an error or Ctrl-C, no further item is begun, and `stop` tells those that have.
    """
    if count == 1:
        return list(map(function, items))
    with ThreadPoolExecutor(count, "swa-jax-sweep") as pool:
        try:
            return list(pool.map(with_settings(own_modes()(function)), items))
        except BaseException:
            if stop is not None:
                stop.set()
            raise
