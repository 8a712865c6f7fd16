"""The calls of a batch, shared among workers and cut short by the clock."""

import contextlib
import math
import multiprocessing
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from swa_jax._checks import whole_number
from swa_jax._numerics import cores

Map = Callable[..., Any]


@contextlib.contextmanager
def as_map(workers: Any, sent: Any) -> Iterator[Map]:
    """Give a `map`, or one for so many processes; -1 for one per core. They need what is `sent`."""
    if not callable(workers) and (workers := whole_number("workers", workers, least=-1)) == 0:
        raise ValueError("workers must be a count of at least 1, -1 for all cores, or a map.")
    if callable(workers) or workers == 1:
        yield workers if callable(workers) else map
        return
    try:
        pickle.dumps(sent)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            f"workers={workers} sends fun, args and any constraints to other processes, but they "
            f"cannot be pickled: {error}. Define the functions at the top of a module, or pass "
            "the map of a thread pool."
        ) from error
    # A fork of a process in which JAX runs threads can hang. A fork server is no cure, since it may
    # import the user's script, and with that start JAX, before it forks.
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(cores.available() if workers == -1 else workers, context)
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)


class Clock:
    """Cuts a batch into parts that should end before the deadline, so that no call is lost."""

    def __init__(self, deadline: float) -> None:
        self._deadline, self._pace = deadline, math.inf  # Seconds for a point, in the last part.

    def parts(self, points: Any, singly: bool) -> Iterator[Sequence[Any]]:
        """Yield them in turn until the time is up. The very first point is never refused."""
        while len(points):
            start, first = time.perf_counter(), math.isinf(self._pace)
            if (left := self._deadline - start) <= 0 and not first:
                return
            size = len(points) if math.isinf(left) else 1 if singly else left / self._pace / 2
            size = int(min(max(size, 1), len(points)))
            part, points = points[:size], points[size:]
            yield part
            self._pace = max(time.perf_counter() - start, 1e-9) / size
