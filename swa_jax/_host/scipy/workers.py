"""The calls of a batch, shared among workers and cut short by the clock."""

import contextlib
import gc
import math
import multiprocessing
import pickle
import random
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from swa_jax._checks import whole_number
from swa_jax._machine import cores

Map = Callable[..., Any]


class Parcel:
    """What all the calls of a run share. Another process keeps the first copy that reaches it.

    So state in the `contents`, such as a random generator, advances there from call to call.
    """

    def __init__(self, contents: Any, noisy: bool = False) -> None:
        self.contents, self._noisy, self._name = contents, noisy, uuid.uuid4().hex
        self._file: Path | None = None

    def store(self, folder: Path) -> None:
        """Write the contents to a file, whose name is then all that a call has to send."""
        self._file = folder / self._name
        with self._file.open("wb") as file:
            pickle.dump(self.contents, file)

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self._name, self._file or self.contents, self._noisy)


_kept: dict[str, Parcel] = {}  # In a worker, the parcel of the latest run, by its name.


def _received(name: str, sent: Any, noisy: bool) -> Parcel:
    """Return this process's copy of a parcel, given its contents or their file."""
    if (parcel := _kept.get(name)) is None:
        parcel = Parcel(pickle.loads(sent.read_bytes()) if isinstance(sent, Path) else sent)
        _kept.clear()
        _kept[name] = parcel
        if noisy:
            _reseed()
    return parcel


def _reseed() -> None:
    """Seed afresh all of NumPy's and Python's random generators in this process.

    Each worker has a copy of them, or has made its own from the same seed, so all would draw the
    same samples. Only the garbage collector knows of those in closures and in modules.
    """
    for each in gc.get_objects():
        if issubclass(type(each), np.random.BitGenerator):
            each.state = type(each)().state
        elif issubclass(type(each), random.Random):
            each.seed()


@contextlib.contextmanager
def as_map(workers: Any, parcel: Parcel) -> Iterator[Map]:
    """Give a `map`, or one for so many processes; -1 for one per core. They need the `parcel`."""
    if not callable(workers) and (workers := whole_number("workers", workers, least=-1)) == 0:
        raise ValueError("workers must be a count of at least 1, -1 for all cores, or a map.")
    if callable(workers) or workers == 1:
        yield workers if callable(workers) else map
        return
    # A pool's initializer would need no file, but large arguments for it hang the parent if a
    # worker dies as it starts, as it does for a script that lacks the guard on `__main__`.
    with tempfile.TemporaryDirectory(prefix="swa-jax-") as folder:
        try:
            parcel.store(Path(folder))
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(
                f"workers={workers} sends fun, args and any constraints to other processes, but "
                f"they cannot be pickled: {error}. Define the functions at the top of a module, or "
                "pass the map of a thread pool."
            ) from error
        # A fork of a process in which JAX runs threads can hang. A fork server is no cure, since it
        # may import the user's script, and with that start JAX, before it forks.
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
