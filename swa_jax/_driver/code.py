"""Compiled code in memory: what is kept, and the threads that compile it."""

import functools
import gc
import os
import threading
import time
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import numpy as np

from swa_jax._machine import cores, memory

MAX_ENTRIES = 128
IN_USE = 6  # One run needs no more entries than this, so the newest stay however short room is.

T = TypeVar("T")

_entries: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.RLock()
_begun: "weakref.WeakSet[Future[Any]]" = weakref.WeakSet()
_waited = threading.local()


def remembered(key: Hashable, make: Callable[[], T]) -> T:
    """Return the entry for this key, which is made if it is not among those used lately."""
    with _lock:
        if key not in _entries:
            _make_room()
            _entries[key] = make()
        _entries.move_to_end(key)
        return _entries[key]


def _make_room() -> None:
    while len(_entries) >= MAX_ENTRIES:
        _entries.popitem(last=False)
    while len(_entries) > IN_USE and memory.short_of_mappings():
        for _ in range((len(_entries) - IN_USE + 1) // 2):
            _entries.popitem(last=False)
        gc.collect()


def form(tree: Any) -> tuple[Any, ...]:
    """Return all that compiled code depends on: the structure, the shapes and the dtypes."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)


def jitted(function: Callable[..., T], *example: Any, **options: Any) -> Callable[..., T]:
    """Return `jax.jit` of the function with these compiler options, for calls like the example.

    Its code is freed with its entry.
    """

    def make() -> Callable[..., T]:
        # JAX keys its caches on the function object, so each entry gets its own.
        own = functools.wraps(function)(lambda *args: function(*args))
        return jax.jit(own, compiler_options=options or None)

    return remembered((function, form(example), *options.items()), make)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return this process's pool of threads. A forked process has none of its parent's threads."""
    return ThreadPoolExecutor(min(cores.available(), 8), "swa-jax-compile")


def with_settings(job: Callable[..., T]) -> Callable[..., T]:
    """Return the job with the caller's settings of JAX, for use in another thread."""
    x64 = jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]

    def wrapped(*args: Any) -> T:
        with jax.enable_x64(x64):
            return job(*args)

    return wrapped


def in_background(job: Callable[[], T]) -> Future[T]:
    _begun.add(future := _pool(os.getpid()).submit(with_settings(job)))
    return future


def wait_for_background() -> None:
    wait(list(_begun))


class compiling:
    """Counts the time that this thread spends on getting code, rather than on running it."""

    @staticmethod
    def seconds() -> float:
        return getattr(_waited, "seconds", 0.0)

    def __enter__(self) -> None:
        self._origin = time.perf_counter() - self.seconds()

    def __exit__(self, *_: Any) -> None:
        _waited.seconds = time.perf_counter() - self._origin
